// Read-copy-update lets readers walk a structure without locks while a writer unlinks its nodes.
// This wraps the "bulletproof" flavour of liburcu, which any thread may use without registering.
// That matters because nbdkit makes the threads.
#pragma once

namespace dormouse {

// While a section exists, nothing that its thread can reach through an RCU pointer is freed. The
// thread must not block inside it.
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
