#pragma once

#include "tests/support/cluster.h"

namespace dormouse::testing {

// Draws the faults and the operator's chores of one run. Use it from the main fiber.
class Saboteur {
 public:
  explicit Saboteur(Cluster& cluster) : cluster_(cluster), random_(cluster.random()) {}

  // A fault that may overlap any other.
  void strike();
  // A restore or a clone. These return only when the node or etcd that went back in time has met a
  // witness, since nothing can be promised while none is within reach.
  void travel_in_time();
  // What an operator may be doing meanwhile.
  void do_a_chore();
  // Mends some of the faults, or all.
  void heal(bool everything);
  // Heals until the nodes serve, in sync.
  Status recover();
  // The same, until every disk works too.
  Status await_disks();

 private:
  void fault();
  void fail_a_disk(size_t node);
  void cut_power(size_t node);
  void restore_node();
  void boot_clone();
  void restore_etcd();
  bool calm_down();
  void in_background(std::function<Status()> command);

  Cluster& cluster_;
  Random& random_;
  bool armed_ = false;
  std::array<std::optional<Cluster::Backup>, 2> backups_;
  FakeEtcd::Backup etcd_backup_;  // empty at first, so restoring it wipes etcd
  std::vector<std::unique_ptr<Thread>> operators_;
};

}  // namespace dormouse::testing
