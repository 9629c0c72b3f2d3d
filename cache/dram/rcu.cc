#include "cache/dram/rcu.h"

#include <urcu/urcu-bp.h>

// ThreadSanitizer cannot see liburcu's barriers, so it is told what a grace period guarantees.
#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#define ANNOTATE(edge) __tsan_##edge(reinterpret_cast<void*>(&wait_for_rcu_readers))
#else
#define ANNOTATE(edge)
#endif

namespace dormouse {

RcuReadSection::RcuReadSection() { urcu_bp_read_lock(); }

RcuReadSection::~RcuReadSection() {
  ANNOTATE(release);
  urcu_bp_read_unlock();
}

void wait_for_rcu_readers() {
  urcu_bp_synchronize_rcu();
  ANNOTATE(acquire);
}

}  // namespace dormouse
