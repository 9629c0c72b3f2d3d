#include "cache/read/read_ahead.h"

namespace dormouse {
namespace {
constexpr uint64_t kPieceBytes = MiB;
constexpr size_t kMaxRecentMisses = 256;
constexpr size_t kMaxOfferedRuns = 4096;
}  // namespace

void ReadAhead::note_miss(Range range) {
  const Address piece = round_down(range.begin, kPieceBytes);
  std::erase_if(misses_, [&](const RecentMiss& miss) { return miss.address == piece; });
  misses_.push_front({piece, kPieceBytes});
  if (misses_.size() > kMaxRecentMisses) misses_.pop_back();
  if (offered_.run_count() > kMaxOfferedRuns) offered_ = {};
}

std::optional<Range> ReadAhead::next(uint64_t free_bytes) {
  // Read-ahead may fill half of an empty cache, but may replace only a 32nd of a full one.
  if (free_bytes < cache_bytes_ / 2 && loaded_bytes_ >= cache_bytes_ / 32) return std::nullopt;
  const auto narrower = [](const RecentMiss& a, const RecentMiss& b) {
    return a.window_bytes < b.window_bytes;
  };
  while (!misses_.empty()) {
    const auto miss = std::min_element(misses_.begin(), misses_.end(), narrower);
    const Ranges wanted = offered_.gaps(Range::sized(miss->address, 1).widen(miss->window_bytes));
    if (!wanted.empty()) {
      const Range piece = wanted.front().piece(wanted.front().begin, kPieceBytes);
      offered_.add(piece);
      return piece;
    }
    miss->window_bytes *= 2;
    if (miss->window_bytes > std::min(cache_bytes_ / 8, 512 * MiB)) misses_.erase(miss);
  }
  return std::nullopt;
}

void ReadAhead::note_asleep() {
  loaded_bytes_ = 0;
  offered_ = {};
}

}  // namespace dormouse
