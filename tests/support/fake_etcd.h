#pragma once

#include <array>

#include "replication/arbiter/arbiter.h"

namespace dormouse::testing {

// An arbiter for simulations, on one Scheduler. It holds the record of one pair.
class FakeEtcd {
 public:
  explicit FakeEtcd(Runtime& runtime) : runtime_(runtime) {}
  // It works for as long as `alive` says so.
  std::unique_ptr<Arbiter> client(Runtime& process, size_t machine, std::function<bool()> alive);

  std::array<bool, 2> reachable{true, true};
  // Swaps then time out, and happen later or never.
  bool unreliable = false;
  bool full = false;
  // Each answer takes this much longer.
  Duration delay{};
  // Each machine then has a cluster of its own.
  bool split = false;

  using Backup = std::array<Arbiter::Entry, 2>;
  Backup back_up() const { return entries_; }
  // Swaps that were still on their way are lost.
  void restore(const Backup& backup);
  // Until the last late swap has happened and the nodes have had time to notice.
  Duration time_until_quiet() const { return std::max(quiet_at_ - runtime_.now(), Duration()); }

 private:
  class Client;

  Runtime& runtime_;
  Backup entries_;
  uint64_t restores_ = 0;
  Instant quiet_at_;
  std::vector<std::unique_ptr<Thread>> late_swaps_;
};

}  // namespace dormouse::testing
