// The memory for the requests of one loop's connections. Only that loop's thread uses the pool, so
// taking a buffer needs no lock, and buffers are used again, so it seldom needs an allocation.
//
// Each connection has an account, and the accounts of one volume form a share. An account gets a
// buffer only if
//
//     held by the account + held by its share + the buffer  <=  weight * what would be left free
//
// The more a connection or a volume holds, the sooner it is refused. So neither a client that reads
// no replies nor a hung disk can take everything, and yet a lone client may use much of the pool.
// Smaller buffers have a greater weight, so that small requests go on while large ones wait.
//
// Waiting cannot deadlock: no buffer's return depends on getting another buffer.
#pragma once

#include <array>
#include <deque>
#include <functional>
#include <map>
#include <optional>
#include <vector>

#include "cache/base/bytes.h"

namespace dormouse {

class BufferPool {
  // Small, medium and large buffers each have a weight and a queue of their own.
  static constexpr size_t kLanes = 3;
  struct Share;

 public:
  class Account {
   public:
    // After a refusal, wake_waiters() calls `on_room` once it is worth asking again. `on_room` may
    // not use the pool.
    Account(BufferPool& pool, uint32_t share, std::function<void()> on_room);
    // A buffer that has not been given back is lost to the pool.
    ~Account();
    Account(const Account&) = delete;
    Account& operator=(const Account&) = delete;

    // The buffer may be larger than `bytes`, which must not exceed max_buffer_bytes().
    std::optional<Buffer> take(size_t bytes);
    void give_back(Buffer buffer);
    // True if another account is starving, and this account's buffers could help it.
    bool is_in_the_way() const;

   private:
    friend class BufferPool;
    // `promised_bytes` are about to be taken by other accounts of the share.
    bool may_take(size_t bytes, size_t promised_bytes) const;

    BufferPool& pool_;
    Share& share_;
    const std::function<void()> on_room_;
    size_t held_bytes_ = 0;
    std::array<size_t, kLanes> wanted_bytes_{};  // 0 unless the account is in that lane's queue
    std::array<bool, kLanes> has_turn_{};        // it may pass the queue, once
  };

  // The capacity must be a power of two.
  explicit BufferPool(size_t capacity_bytes);

  // A buffer of this size can be had even while one other volume holds all that it may.
  size_t max_buffer_bytes() const { return capacity_bytes_ / 8; }
  size_t held_bytes() const { return held_bytes_; }
  // Gives waiting accounts their turn, in the order in which they were refused.
  void wake_waiters();
  // True if an account is starving, which means that it holds nothing and still has to wait.
  bool has_starving() const;
  // Returns the buffers that are not in use to the allocator.
  void trim() { shrink_spares_to(0); }

 private:
  struct Lane {
    std::deque<Account*> waiting;
    bool starving = false;  // while this is set, newcomers join the queue
  };
  struct Share {
    bool has_starving() const;

    size_t held_bytes = 0;
    std::array<Lane, kLanes> lanes;
  };

  void wake_lane(Lane& lane, size_t index);
  Buffer allocate(size_t bytes);
  void shrink_spares_to(size_t bytes);
  std::vector<Buffer>& spares_of(size_t bytes);

  const size_t capacity_bytes_;
  size_t held_bytes_ = 0;
  size_t spare_bytes_ = 0;  // held and spare bytes together stay within the capacity
  size_t waiting_count_ = 0;
  std::map<uint32_t, Share> shares_;
  std::vector<std::vector<Buffer>> spares_;  // by the logarithm of their size
};

}  // namespace dormouse
