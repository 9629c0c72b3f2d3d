// Holds the explanations that the other parts of a Pair leave for `dormouse status`. No decision
// about the role depends on them. Any thread may call it, and no call waits.
#pragma once

#include <atomic>

#include "replication/role/role_machine.h"

namespace dormouse {

class StatusBoard {
 public:
  explicit StatusBoard(Runtime& runtime) : runtime_(runtime) {}

  // The reason says why the node is not serving, and what an operator can do about it.
  std::string reason() const { return reason_.get(); }
  void set_reason(std::string reason) { reason_.set(std::move(reason)); }

  std::string peer_name() const { return peer_name_.get(); }
  void set_peer_name(std::string name) { peer_name_.set(std::move(name)); }

  Status peer_problem() const { return peer_problem_.get(); }
  void set_peer_problem(const Status& problem) { peer_problem_.set(problem); }
  // Sets the problem and also logs it, unless it is unchanged or the node is stopping.
  void report_peer_problem(const RoleMachine& role, const Status& problem) {
    const bool changed = peer_problem_.exchange(problem).message() != problem.message();
    if (changed && !problem.ok() && !role.leaving()) runtime_.warn("peer: {}", problem.message());
  }

  // This shows the progress of the disk check in `dormouse promote --initial`.
  std::atomic<uint64_t>& disk_check_bytes_left() { return disk_check_bytes_left_; }
  uint64_t disk_check_bytes_left() const { return disk_check_bytes_left_; }

 private:
  Runtime& runtime_;
  Shared<std::string> reason_;
  Shared<std::string> peer_name_;
  Shared<Status> peer_problem_;
  std::atomic<uint64_t> disk_check_bytes_left_ = 0;
};

}  // namespace dormouse
