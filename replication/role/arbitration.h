#pragma once

#include "replication/session/ledger.h"

namespace dormouse {

// This node's dealings with the arbiter. Thread-safe.
class Arbitration {
 public:
  Arbitration(Arbiter* arbiter, Ledger& ledger) : arbiter_(arbiter), ledger_(ledger) {}

  // Wins a new epoch with this node as its only member. Fault::refused if the arbiter has left this
  // node out; any other failure leaves the outcome unknown.
  Result<peer::Membership> claim();
  // Reads the record and, if this node is active, brings it up to date.
  Result<peer::Membership> consult();

  uint64_t highest_epoch_seen() const { return highest_epoch_seen_; }
  // The record, when last read, would not have let this node take over.
  bool excludes_us() const { return excludes_us_; }
  // Of the latest call.
  Status health() const { return health_.get(); }

 private:
  Result<Arbiter::Entry> read();

  Arbiter* const arbiter_;
  Ledger& ledger_;
  std::atomic<uint64_t> highest_epoch_seen_ = 0;
  std::atomic<bool> excludes_us_ = false;
  Shared<Status> health_;
};

}  // namespace dormouse
