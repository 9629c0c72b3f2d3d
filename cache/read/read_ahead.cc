#include "cache/read/read_ahead.h"

namespace dormouse {
namespace {
constexpr uint64_t kPieceBytes = MiB;
constexpr size_t kMaxSeeds = 256;
constexpr size_t kMaxOfferedRuns = 4096;
}  // namespace

void ReadAhead::note_miss(Range range) {
  const Address piece = round_down(range.begin, kPieceBytes);
  std::erase_if(seeds_, [&](const Seed& seed) { return seed.address == piece; });
  seeds_.push_front({piece, kPieceBytes});
  if (seeds_.size() > kMaxSeeds) seeds_.pop_back();
  if (offered_.run_count() > kMaxOfferedRuns) offered_ = {};
}

std::optional<Range> ReadAhead::next(uint64_t free_bytes) {
  // Guesses may use half of an empty cache, but push out little of a full one.
  if (free_bytes < cache_bytes_ / 2 && loaded_bytes_ >= cache_bytes_ / 32) return std::nullopt;
  const auto narrower = [](const Seed& a, const Seed& b) {
    return a.window_bytes < b.window_bytes;
  };
  while (!seeds_.empty()) {
    const auto seed = std::min_element(seeds_.begin(), seeds_.end(), narrower);
    const Ranges wanted = offered_.gaps(Range::sized(seed->address, 1).widen(seed->window_bytes));
    if (!wanted.empty()) {
      const Range piece = wanted.front().piece(wanted.front().begin, kPieceBytes);
      offered_.add(piece);
      return piece;
    }
    seed->window_bytes *= 2;
    if (seed->window_bytes > std::min(cache_bytes_ / 8, 512 * MiB)) seeds_.erase(seed);
  }
  return std::nullopt;
}

void ReadAhead::note_asleep() {
  loaded_bytes_ = 0;
  offered_ = {};
}

}  // namespace dormouse
