// The small part of etcd's key-value interface that a pair needs. Any thread may call. Every call
// blocks, for a bounded time. A swap that returns true has been committed by a majority of etcd's
// members.
#pragma once

#include <vector>

#include "cache/base/runtime.h"
#include "replication/link/channel.h"

namespace dormouse {

struct EtcdUrl {
  Endpoint address;
  bool tls = false;

  std::string text() const { return (tls ? "https://" : "http://") + address.text(); }
};

struct EtcdSettings {
  std::vector<EtcdUrl> endpoints;
  std::string ca_file;
  std::string cert_file;
  std::string key_file;
  std::string user;
  std::string password_file;
};

class EtcdClient {
 public:
  virtual ~EtcdClient() = default;

  struct Value {
    std::string bytes;
    uint64_t revision = 0;  // 0 if there is no such key
  };
  // The read is linearizable. It tries every endpoint, beginning with the one that answered last.
  virtual Result<Value> get(const std::string& key) = 0;
  // Returns false if the key is no longer at `revision`. After an error the swap may still happen,
  // so the client never repeats it: the caller reads again to learn the outcome.
  virtual Result<bool> compare_and_swap(const std::string& key, uint64_t revision,
                                        const std::string& bytes) = 0;
  // Fails if a swap of this key would fail, as when etcd is full or the user may only read, and
  // also if the endpoints belong to different clusters. The check changes nothing and takes none of
  // etcd's quota, but costs etcd a write to its log.
  virtual Status check_writable(const std::string& key) = 0;
};

// An endpoint is given `least_timeout` to answer at first, and longer if etcd proves to be slow.
// The password and the certificates are read again when they change. The client opens no connection
// and starts no thread before its first request, so the process may fork until then.
Result<std::unique_ptr<EtcdClient>> make_etcd_client(const EtcdSettings& settings,
                                                     Duration least_timeout);

}  // namespace dormouse
