// Acts on those of the peer's requests that concern this node's role. The threads of the peer's
// connections call it, through PeerService, without holding the role lock.
#pragma once

#include "replication/role/peer_service.h"
#include "replication/role/role_lock.h"
#include "replication/role/transitions.h"

namespace dormouse {

class PeerHandler final : public PeerService::Handler {
 public:
  PeerHandler(const PairStateStore& pair_state, RoleLock& role_lock, PeerReports& reports,
              const Sessions& sessions, Transitions& transitions,
              std::function<void()> wake_supervisor)
      : pair_state_(pair_state),
        role_lock_(role_lock),
        reports_(reports),
        sessions_(sessions),
        transitions_(transitions),
        wake_supervisor_(std::move(wake_supervisor)) {}

  void hear(const peer::Report& other) override;
  peer::Reply attach(uint64_t session, const peer::Report& active) override;
  Status switch_over() override { return transitions_.switch_over(*role_lock_.acquire()); }
  std::shared_ptr<StandbySession> standby_session() const override {
    return sessions_.as_standby();
  }

 private:
  const PairStateStore& pair_state_;
  RoleLock& role_lock_;
  PeerReports& reports_;
  const Sessions& sessions_;
  Transitions& transitions_;
  const std::function<void()> wake_supervisor_;
};

}  // namespace dormouse
