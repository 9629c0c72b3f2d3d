#pragma once

#include "tests/support/cluster.h"

namespace dormouse::testing {

// Draws the faults and the operator's chores of one run. Use it from the main fiber.
class Saboteur {
 public:
  explicit Saboteur(Cluster& cluster) : cluster_(cluster), random_(cluster.random()) {}

  // Causes one fault, which may overlap any other.
  void strike();
  // Restores a node or etcd from a backup, or boots a clone. It returns only once whatever was
  // rolled back has met a witness, since nothing can be promised while no witness is in reach.
  void travel_in_time();
  // Starts one of the commands that an operator may run while the faults go on.
  void do_a_chore();
  // Repairs every fault, or a random choice of them.
  void heal(bool everything);
  // Heals until the nodes serve, in sync.
  Status recover();
  // Heals until every disk works too.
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
