#pragma once

#include <vector>

#include "cache/base/runtime.h"

namespace dormouse {

struct EtcdSettings {
  std::vector<std::string> endpoints;  // http://host:port or https://host:port
  std::string ca_file;
  std::string cert_file;
  std::string key_file;
  std::string user;
  std::string password_file;
};

// The little of etcd's key-value interface that a pair needs. Thread-safe. Every call ends in a
// bounded time.
class EtcdClient {
 public:
  virtual ~EtcdClient() = default;

  struct Value {
    std::string bytes;
    uint64_t revision = 0;  // 0 if there is no such key
  };
  // Linearizable. Tries every endpoint, beginning with the last that answered.
  virtual Result<Value> get(const std::string& key) = 0;
  // False if the key is no longer at `revision`. After an error the swap may still happen, so it is
  // never repeated: the caller reads again to learn the outcome.
  virtual Result<bool> compare_and_swap(const std::string& key, uint64_t revision,
                                        const std::string& bytes) = 0;
  // Fails if a swap of this key would, as when etcd is full or the user may only read. Changes
  // nothing, and takes none of etcd's space, but costs etcd a write to its log. Also fails if the
  // endpoints belong to different clusters.
  virtual Status check_writable(const std::string& key) = 0;
};

// An endpoint has `least_patience` to answer at first, and more if etcd proves to be slow. The
// password and the certificates are read again when they change. Nothing is opened and no thread is
// started before the first call, so the process may fork until then.
Result<std::unique_ptr<EtcdClient>> make_etcd_client(const EtcdSettings& settings,
                                                     Duration least_patience);

}  // namespace dormouse
