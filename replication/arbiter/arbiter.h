// The arbiter is the third party that decides which node of a pair may serve. It holds one record
// for each pair and changes the record only by compare-and-swap, so if both nodes try to take over
// from the same record, only one succeeds. In production the arbiter is etcd.
//
// Any thread may call. Every call blocks, for a bounded time. A swap that returns true is durable.
#pragma once

#include "proto/peer.pb.h"
#include "replication/arbiter/etcd_client.h"

namespace dormouse {

class Arbiter {
 public:
  virtual ~Arbiter() = default;

  struct Entry {
    peer::PairRecord record;  // empty if there is none
    uint64_t revision = 0;
  };
  // The read is linearizable: it sees every swap that succeeded before the call.
  virtual Result<Entry> read(uint64_t pair_id) = 0;
  // Returns false if the entry is no longer at `revision`. After an error the swap may have
  // happened, or may still happen, so the caller must read to find out.
  virtual Result<bool> compare_and_swap(uint64_t pair_id, uint64_t revision,
                                        const peer::PairRecord& next) = 0;
  // Fails if a swap would be refused, and changes nothing.
  virtual Status check_writable(uint64_t pair_id) = 0;
};

Result<std::unique_ptr<Arbiter>> make_etcd_arbiter(const EtcdSettings& settings,
                                                   Duration request_limit);

}  // namespace dormouse
