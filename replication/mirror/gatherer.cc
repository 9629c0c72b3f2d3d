#include "replication/mirror/gatherer.h"

#include <algorithm>

#include "cache/base/polling.h"

namespace dormouse {
namespace {
constexpr uint64_t kMostWantedRecords = 16;
constexpr Duration kLongestGathering = 20ms;
}  // namespace

void Gatherer::note_arrival(uint64_t sequence) {
  {
    const Lock lock(mutex_);
    arrived_ = std::max(arrived_, sequence);
    if (arrived_ < awaited_) return;
    awaited_ = UINT64_MAX;
  }
  enough_->notify_one();
}

bool Gatherer::has_batch(uint64_t sent) const {
  const Lock lock(mutex_);
  return arrived_ >= sent + wanted_records_;
}

void Gatherer::await_batch(uint64_t sent) {
  const Lock lock(mutex_);
  while (arrived_ < sent + wanted_records_) {
    if (runtime_.now() >= deadline_) {
      wanted_records_ = std::max<uint64_t>((std::max(arrived_, sent) - sent) * 3 / 4, 1);
      break;
    }
    awaited_ = sent + wanted_records_;
    enough_->wait_until(mutex_, deadline_);
  }
  awaited_ = UINT64_MAX;
}

void Gatherer::note_round_trip(Instant began, uint64_t sent) {
  const Instant now = runtime_.now();
  const Lock lock(mutex_);
  round_trip_ += (std::min(now - began, kLongestGathering) - round_trip_) / 8;
  deadline_ = now + std::min(3 * round_trip_, kLongestGathering);
  wanted_records_ = std::clamp<uint64_t>(
      arrived_ > sent ? wanted_records_ + 1 : wanted_records_ - 1, 1, kMostWantedRecords);
  worth_polling_ = wanted_records_ == 1 && round_trip_ < kPollLimit;
}

}  // namespace dormouse
