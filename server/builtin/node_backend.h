// Serves a node's volumes to the built-in NBD server. server/nbd/backend.h has the rules for
// threads, and GatedPort says what is durable when a task completes.
#pragma once

#include "server/frontend/node_process.h"
#include "server/nbd/backend.h"

namespace dormouse {

class NodeBackend final : public NbdBackend {
 public:
  explicit NodeBackend(NodeProcess& process) : process_(process) {}

  std::unique_ptr<NbdSession> accept(int socket) override;
  void report_accept_failure(const Status& why) override {
    process_.admission().note_refusal_at_accept(why);
  }
  std::unique_ptr<NbdTask> make_task() override;
  bool requires_tls() const override { return process_.config().uses_tls(); }
  ServerCredentials::Pointer credentials_for_new_session() override {
    return process_.credentials().for_new_session();
  }

 private:
  NodeProcess& process_;
};

}  // namespace dormouse
