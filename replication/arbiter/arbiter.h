#pragma once

#include "proto/peer.pb.h"
#include "replication/arbiter/etcd_client.h"

namespace dormouse {

// Holds one record for each pair, and changes it only by compare-and-swap. Thread-safe. Every call
// ends in a bounded time.
class Arbiter {
 public:
  virtual ~Arbiter() = default;

  struct Entry {
    peer::PairRecord record;  // empty if there is none
    uint64_t revision = 0;
  };
  // Linearizable.
  virtual Result<Entry> read(uint64_t pair_id) = 0;
  // False if the entry is no longer at `revision`. After an error the swap may still happen.
  virtual Result<bool> compare_and_swap(uint64_t pair_id, uint64_t revision,
                                        const peer::PairRecord& next) = 0;
  // Fails if a swap would be refused. Changes nothing.
  virtual Status check_writable(uint64_t pair_id) = 0;
};

Result<std::unique_ptr<Arbiter>> make_etcd_arbiter(const EtcdSettings& settings,
                                                   Duration request_limit);

}  // namespace dormouse
