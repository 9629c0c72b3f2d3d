// liburcu's "bulletproof" flavour, which needs no registration of nbdkit's threads.
#pragma once

namespace dormouse {

// While one exists, nothing that this thread can reach through an RCU pointer is freed. Do not
// block inside one.
class RcuReadSection {
 public:
  RcuReadSection();
  ~RcuReadSection();
  RcuReadSection(const RcuReadSection&) = delete;
  RcuReadSection& operator=(const RcuReadSection&) = delete;
};

// Returns once every read section that had begun has ended.
void wait_for_rcu_readers();

}  // namespace dormouse
