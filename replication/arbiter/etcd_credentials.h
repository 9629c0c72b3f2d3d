// Reads the files that hold the password and the certificates for etcd. Any thread may call these
// functions, which block on the file system.
#pragma once

#include "replication/arbiter/etcd_client.h"

namespace dormouse {

// The contents of those files at one moment.
struct EtcdCredentials {
  std::string password;
  std::string authorities;
  std::string certificate;
  std::string key;

  bool operator==(const EtcdCredentials&) const = default;
};

// An error names the configuration key of the file at fault.
Result<EtcdCredentials> read_etcd_credentials(const EtcdSettings& settings);
// Fails unless the client certificate, if there is one, can be used with its key.
Status check_etcd_certificate(const EtcdSettings& settings);

}  // namespace dormouse
