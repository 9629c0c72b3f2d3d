#pragma once

#include "proto/peer.pb.h"
#include "replication/arbiter/etcd_client.h"

namespace dormouse {

// Holds one Membership for each pair, and changes it only by compare-and-swap. Thread-safe. A call
// gives each endpoint a limited time, not counting the lookup of its name.
class Arbiter {
 public:
  virtual ~Arbiter() = default;

  struct Entry {
    peer::Membership membership;  // epoch 0 if there is none
    uint64_t revision = 0;
  };
  // Linearizable.
  virtual Result<Entry> read(uint64_t pair_id) = 0;
  // False if the entry is no longer at `revision`. After an error the swap may still happen.
  virtual Result<bool> compare_and_swap(uint64_t pair_id, uint64_t revision,
                                        const peer::Membership& next) = 0;
};

Result<std::unique_ptr<Arbiter>> make_etcd_arbiter(const EtcdSettings& settings,
                                                   Duration request_limit);

}  // namespace dormouse
