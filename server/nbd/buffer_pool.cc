#include "server/nbd/buffer_pool.h"

#include <algorithm>
#include <bit>
#include <utility>

#include "cache/base/result.h"

namespace dormouse {
namespace {

size_t lane_of(size_t bytes) {
  if (bytes <= 16 * KiB) return 0;
  return bytes <= 128 * KiB ? 1 : 2;
}

// With these weights, one share can fill three quarters, two thirds and one half of the pool.
size_t weight_of(size_t bytes) { return 3 - lane_of(bytes); }

}  // namespace

BufferPool::Account::Account(BufferPool& pool, uint32_t share, std::function<void()> on_room)
    : pool_(pool), share_(pool.shares_[share]), on_room_(std::move(on_room)) {}

BufferPool::Account::~Account() {
  for (Lane& lane : share_.lanes) {
    pool_.waiting_count_ -= std::erase(lane.waiting, this);
    if (lane.waiting.empty()) lane.starving = false;
  }
}

bool BufferPool::Account::may_take(size_t bytes, size_t promised_bytes) const {
  const size_t free_bytes = pool_.capacity_bytes_ - pool_.held_bytes_;
  const size_t added = promised_bytes + bytes;
  return added <= free_bytes &&
         held_bytes_ + share_.held_bytes + added <= weight_of(bytes) * (free_bytes - added);
}

std::optional<Buffer> BufferPool::Account::take(size_t bytes) {
  CHECK(bytes <= pool_.max_buffer_bytes());
  bytes = std::bit_ceil(std::max(bytes, kPageBytes));
  const size_t index = lane_of(bytes);
  Lane& lane = share_.lanes.at(index);
  const bool has_turn = std::exchange(has_turn_.at(index), false);
  if ((has_turn || !lane.starving) && may_take(bytes, 0)) {
    held_bytes_ += bytes;
    share_.held_bytes += bytes;
    return pool_.allocate(bytes);
  }
  if (wanted_bytes_.at(index) == 0) {
    wanted_bytes_.at(index) = bytes;
    // If another account has taken the room since this one was woken, this one keeps its place.
    has_turn ? lane.waiting.push_front(this) : lane.waiting.push_back(this);
    ++pool_.waiting_count_;
  }
  lane.starving |= held_bytes_ == 0;
  return std::nullopt;
}

void BufferPool::Account::give_back(Buffer buffer) {
  const size_t bytes = buffer.size();
  held_bytes_ -= bytes;
  share_.held_bytes -= bytes;
  pool_.held_bytes_ -= bytes;
  pool_.spare_bytes_ += bytes;
  pool_.spares_of(bytes).push_back(std::move(buffer));
}

bool BufferPool::Account::is_in_the_way() const {
  if (held_bytes_ == 0) return false;
  // A share that starves while it holds buffers has itself to blame, or its disk.
  return std::ranges::any_of(pool_.shares_, [&](const auto& entry) {
    const Share& share = entry.second;
    return share.has_starving() && (&share == &share_ || share.held_bytes == 0);
  });
}

bool BufferPool::Share::has_starving() const { return std::ranges::any_of(lanes, &Lane::starving); }

BufferPool::BufferPool(size_t capacity_bytes)
    : capacity_bytes_(capacity_bytes), spares_(std::bit_width(capacity_bytes)) {
  CHECK(std::has_single_bit(capacity_bytes));
}

bool BufferPool::has_starving() const {
  return waiting_count_ > 0 && std::ranges::any_of(shares_, [](const auto& entry) {
           return entry.second.has_starving();
         });
}

void BufferPool::wake_waiters() {
  if (waiting_count_ == 0) return;
  for (auto& [number, share] : shares_) {
    for (size_t index = 0; index < kLanes; ++index) wake_lane(share.lanes.at(index), index);
  }
}

// Only as many accounts are woken as there is room for, so that a thousand do not rush for one
// buffer.
void BufferPool::wake_lane(Lane& lane, size_t index) {
  size_t promised_bytes = 0;
  for (size_t left = lane.waiting.size(); left > 0; --left) {
    Account& account = *lane.waiting.front();
    size_t& wanted_bytes = account.wanted_bytes_.at(index);
    const bool fits = account.may_take(wanted_bytes, promised_bytes);
    lane.starving = !fits && account.held_bytes_ == 0;
    if (lane.starving) return;
    lane.waiting.pop_front();
    if (fits) {
      promised_bytes += std::exchange(wanted_bytes, 0);
      --waiting_count_;
      account.has_turn_.at(index) = true;
      account.on_room_();
    } else {
      lane.waiting.push_back(&account);  // its own buffers hold it back, and must not hold others
    }
  }
}

std::vector<Buffer>& BufferPool::spares_of(size_t bytes) {
  return spares_[static_cast<size_t>(std::countr_zero(bytes))];
}

Buffer BufferPool::allocate(size_t bytes) {
  held_bytes_ += bytes;
  std::vector<Buffer>& spares = spares_of(bytes);
  if (spares.empty()) {
    shrink_spares_to(capacity_bytes_ - held_bytes_);
    return Buffer(bytes);
  }
  Buffer buffer = std::move(spares.back());
  spares.pop_back();
  spare_bytes_ -= bytes;
  return buffer;
}

void BufferPool::shrink_spares_to(size_t bytes) {
  for (std::vector<Buffer>& spares : spares_) {
    for (; spare_bytes_ > bytes && !spares.empty(); spares.pop_back())
      spare_bytes_ -= spares.back().size();
  }
}

}  // namespace dormouse
