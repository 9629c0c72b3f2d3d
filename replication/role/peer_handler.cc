#include "replication/role/peer_handler.h"

#include "replication/session/generations.h"

namespace dormouse {

void PeerHandler::hear(const peer::Report& other) {
  // During a session, a report from another process comes from a clone or from a restarted peer,
  // and is ignored. If the peer has restarted, the session will end and the peer will be probed.
  if (const auto partner = sessions_.partner(); partner && partner->run() != other.run()) return;
  reports_.keep_heard(other);
  // A waiting node probes at every step. If every probe woke the other node, two waiting nodes
  // would keep each other busy.
  const peer::Report own = pair_state_.report();
  if (own.active() || is_rolled_back(own, other) || offers_handover(other, own)) wake_supervisor_();
}

peer::Reply PeerHandler::attach(uint64_t session, const peer::Report& active) {
  const auto role = role_lock_.acquire();
  Result<peer::Report> own = transitions_.become_standby(*role, session, active);
  peer::Reply reply;
  *reply.mutable_report() = own.ok() ? *own : fitted_to(pair_state_.report(), active);
  if (!own.ok()) {
    reply.set_error(own.status().message());
    hear(active);
  }
  return reply;
}

}  // namespace dormouse
