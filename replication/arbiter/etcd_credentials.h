#pragma once

#include "replication/arbiter/etcd_client.h"

namespace dormouse {

// What the files that the settings name held at one moment.
struct EtcdCredentials {
  std::string password;
  std::string authorities;
  std::string certificate;
  std::string key;

  bool operator==(const EtcdCredentials&) const = default;
};

// Errors name the key of the configuration.
Result<EtcdCredentials> read_etcd_credentials(const EtcdSettings& settings);
// Fails unless the client certificate, if there is one, can be used with its key.
Status check_etcd_certificate(const EtcdSettings& settings);

}  // namespace dormouse
