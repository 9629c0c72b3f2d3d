#pragma once

#include "tests/support/cluster.h"

namespace dormouse::testing {

// Clients that each own some sectors of every volume, and send random requests, with any
// alignment, to whichever node takes them.
class Workload {
 public:
  Workload(Cluster& cluster, size_t clients, Duration think_time,
           uint64_t requests_each = UINT64_MAX);
  ~Workload() { stop(); }
  void stop();
  // Waits until the clients have sent all their requests.
  void finish() { threads_.clear(); }
  // The first wrong read, or error that a client should never have seen.
  Status verdict() const { return verdict_; }
  uint64_t acknowledged_writes() const { return acknowledged_writes_; }

 private:
  void send_one(size_t client, size_t clients);

  Cluster& cluster_;
  bool stopping_ = false;
  Status verdict_;
  uint64_t acknowledged_writes_ = 0;
  std::vector<std::unique_ptr<Thread>> threads_;
};

}  // namespace dormouse::testing
