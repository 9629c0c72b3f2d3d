#include "server/node/hooks.h"

namespace dormouse {
namespace {
constexpr Duration kHookLimit = 30s;
}

Hooks::Hooks(Runtime& runtime, const Config& config)
    : runtime_(runtime),
      node_name_(config.name),
      on_promote_(config.on_promote),
      on_demote_(config.on_demote),
      worker_(runtime) {}

void Hooks::start() {
  worker_.start("dm-hooks", [this] {
    run_queued();
    return 1h;
  });
}

void Hooks::role_changed(bool serving) {
  const Lock lock(mutex_);
  // The queue keeps the latest change, and the change before it, whose hook may have something to
  // undo.
  if (queue_.size() == 2) queue_.pop_front();
  queue_.push_back(serving);
  serving_ = serving;
  worker_.wake();
}

bool Hooks::retry() {
  if (problems().empty()) return false;
  const Lock lock(mutex_);
  if (queue_.empty()) queue_.push_back(serving_);
  worker_.wake();
  return true;
}

void Hooks::stop() {
  worker_.stop();
  run_queued();
}

void Hooks::run_queued() {
  for (;;) {
    bool serving = false;
    {
      const Lock lock(mutex_);
      if (queue_.empty()) return;
      serving = queue_.front();
      queue_.pop_front();
    }
    const Status outcome = run(serving);
    if (outcome.ok()) {
      problems_.set({});
      continue;
    }
    runtime_.warn("{}", outcome.message());
    problems_.set({{"hook-failed", outcome.message() + "; `dormouse reload` runs it again"}});
  }
}

Status Hooks::run(bool serving) const {
  Command command = serving ? on_promote_ : on_demote_;
  if (command.empty()) return {};
  command.insert(command.begin(), {"env", "DORMOUSE_NODE=" + node_name_,
                                   serving ? "DORMOUSE_EVENT=promote" : "DORMOUSE_EVENT=demote"});
  return run_command(command, kHookLimit)
      .status()
      .within(serving ? "node.on_promote failed" : "node.on_demote failed");
}

}  // namespace dormouse
