#include "cache/base/range_lock.h"

namespace dormouse {

RangeLock::RangeLock(Runtime& runtime) {
  for (Shard& shard : shards_) shard.released = runtime.make_condition();
}

uint64_t RangeLock::shard_mask(Range range) {
  const Range regions = range.widen(MiB);
  const uint64_t count = regions.size() / MiB;
  if (count >= kShards) return UINT64_MAX;
  return std::rotl((uint64_t{1} << count) - 1, static_cast<int>(regions.begin / MiB % kShards));
}

// Shards are entered in ascending order, so waits cannot form a cycle.
RangeLock::Guard::Guard(RangeLock& table, Range range, Mode mode, bool may_wait)
    : table_(table), range_(range), mode_(mode) {
  for (uint64_t mask = shard_mask(range_); mask != 0; mask &= mask - 1) {
    const auto shard = static_cast<size_t>(std::countr_zero(mask));
    if (!table_.shards_[shard].enter(*this, may_wait)) {
      release();
      break;
    }
    shards_ |= uint64_t{1} << shard;
  }
}

RangeLock::Guard::~Guard() { release(); }

void RangeLock::Guard::release() {
  for (; shards_ != 0; shards_ &= shards_ - 1)
    table_.shards_[static_cast<size_t>(std::countr_zero(shards_))].leave(*this);
}

bool RangeLock::unless_written(Range range, const std::function<bool()>& action) {
  CHECK(std::has_single_bit(shard_mask(range)));
  Shard& shard = shards_[static_cast<size_t>(std::countr_zero(shard_mask(range)))];
  const Lock lock(shard.mutex);
  const auto writes = [&](const Guard* guard) {
    return guard->mode_ == Mode::exclusive && guard->range_.overlaps(range);
  };
  return std::none_of(shard.queue.begin(), shard.queue.end(), writes) && action();
}

bool RangeLock::Shard::blocked(const Guard& guard) const {
  for (const Guard* earlier : queue) {
    if (earlier == &guard) break;
    const bool both_shared = earlier->mode_ == Mode::shared && guard.mode_ == Mode::shared;
    if (!both_shared && earlier->range_.overlaps(guard.range_)) return true;
  }
  return false;
}

bool RangeLock::Shard::enter(const Guard& guard, bool may_wait) {
  const Lock lock(mutex);
  if (!may_wait && blocked(guard)) return false;
  queue.push_back(&guard);
  while (blocked(guard)) released->wait(mutex);
  return true;
}

void RangeLock::Shard::leave(const Guard& guard) {
  const Lock lock(mutex);
  std::erase(queue, &guard);
  if (!queue.empty()) released->notify_all();
}

}  // namespace dormouse
