#pragma once

#include <map>

#include "cache/base/range.h"
#include "cache/base/result.h"

namespace dormouse::testing {

// What each sector may hold, given only what clients were told. Sectors start as zeroes. Requests
// to one sector must not overlap in time. Not thread-safe.
class Oracle {
 public:
  using Tick = uint64_t;

  // `data` is empty for zeroes. A write that is never acknowledged may or may not have happened.
  Tick begin_write(Range range, Bytes data);
  void acknowledge_write(Range range, Tick write, bool durable);
  Tick begin_flush() { return ++now_; }
  void acknowledge_flush(Tick flush) { flushed_ = std::max(flushed_, flush); }
  // Every sector may now hold its flushed value, or any later one.
  void forgive_unflushed();

  // `range` is whole sectors, but for a volume's end.
  Status check(Range range, Bytes found) const;

  static constexpr uint64_t kSectorBytes = 512;
  // An unanswered write may have reached a shared disk, under part of a sector that the survivor
  // holds. Each byte is then one that the sector may hold, but not all from one write.
  bool allows_mixed_sectors = false;

 private:
  static constexpr Tick kLive = UINT64_MAX;
  struct Value {
    std::string bytes;
    Tick written;
    Tick replaced = kLive;
  };
  static bool is_mix_of(const std::vector<Value>& values, Bytes found);

  std::map<Address, std::vector<Value>> sectors_;
  Tick now_ = 0;
  Tick flushed_ = 0;
};

}  // namespace dormouse::testing
