// The writes, zeroes and trims that a server has answered but that no flush has covered yet. The
// relay keeps them so that it can restore them, which means sending them again, if the server may
// have lost its write cache. They are held in memory only. For one thread.
#pragma once

#include <cstdint>
#include <deque>
#include <optional>

#include "server/protocol/nbd_request.h"

namespace dormouse {

// How much memory a request counts for. A request without data counts too, so that the number of
// such requests is bounded.
inline uint64_t held_bytes_of(const NbdRequest& request) {
  return 256 + (request.data ? request.data->size() : 0);
}

class UnflushedWrites {
 public:
  bool empty() const { return writes_.empty(); }
  size_t count() const { return writes_.size(); }
  uint64_t held_bytes() const { return held_bytes_; }

  // Writes must be added in the order in which the server answered them.
  void add(NbdRequest write) {
    held_bytes_ += held_bytes_of(write);
    writes_.push_back(std::move(write));
  }
  // How many writes have ever been added. A flush that is sent now covers that many.
  uint64_t total_added() const { return total_retired_ + writes_.size(); }
  // Forgets the writes that had been added when total_added() returned `covered`.
  void retire(uint64_t covered) {
    for (; total_retired_ < covered; ++total_retired_) {
      held_bytes_ -= held_bytes_of(writes_.front());
      writes_.pop_front();
    }
  }

  // Starts from the oldest write, even if a restore is already under way.
  void begin_restore() { restored_ = 0; }
  void end_restore() { restored_.reset(); }
  bool restoring() const { return restored_.has_value(); }
  // Returns null once every write has been sent again. Both calls require restoring().
  const NbdRequest* next_to_restore() const {
    return restored_.value() < writes_.size() ? &writes_[restored_.value()] : nullptr;
  }
  void note_restored() { ++restored_.value(); }

 private:
  std::deque<NbdRequest> writes_;
  uint64_t held_bytes_ = 0;
  uint64_t total_retired_ = 0;
  std::optional<size_t> restored_;  // during a restore, how many writes have been sent again
};

}  // namespace dormouse
