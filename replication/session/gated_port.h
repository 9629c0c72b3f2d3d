// The IoPort of one client, which the gate admitted in `term`. Beyond what the engine's own port
// promises, a write that completes is on the standby too if that is a member, and on the disks if
// the volume's mode says so. Once the term has ended, every request fails with Fault::not_serving.
// Any number of threads may use a port at once.
#pragma once

#include "replication/session/dispatcher.h"

namespace dormouse {

class GatedPort final : public IoPort {
 public:
  GatedPort(Gate& gate, Dispatcher& dispatcher, Term term)
      : gate_(gate), dispatcher_(dispatcher), term_(term) {}
  void submit(const IoRequest& request, IoCompletion& completion) override {
    dispatcher_.submit(term_, request, completion);
  }
  void unplug() override { dispatcher_.unplug(); }
  void unplug_and_poll() override { dispatcher_.unplug_and_poll(); }
  Status execute(const IoRequest& request) override { return gate_.execute(term_, request); }
  Term term() const { return term_; }

 private:
  Gate& gate_;
  Dispatcher& dispatcher_;
  const Term term_;
};

}  // namespace dormouse
