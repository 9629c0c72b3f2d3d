// Answers the peer's connections, each on a thread of its own. It authenticates a connection, and
// then passes each request either to the current StandbySession or, if the request concerns this
// node's role, to the Handler. One thread calls start() and stop().
#pragma once

#include "replication/link/connection_server.h"
#include "replication/session/standby_session.h"

namespace dormouse {

class PeerService {
 public:
  class Handler {
   public:
    virtual ~Handler() = default;
    // The peer has sent its report in a probe.
    virtual void hear(const peer::Report& other) = 0;
    // The peer asks this node to be its standby. The reply carries this node's report, even if the
    // node refuses.
    virtual peer::Reply attach(uint64_t session, const peer::Report& active) = 0;
    // The standby asks this node for a switchover.
    virtual Status switch_over() = 0;
    virtual std::shared_ptr<StandbySession> standby_session() const = 0;
  };

  PeerService(PairContext& context, PairStateStore& pair_state, Handler& handler,
              std::unique_ptr<Listener> listener);
  void start() { server_.start(); }
  void stop() { server_.stop(); }

 private:
  struct Conversation {
    std::shared_ptr<Channel> channel;
    std::optional<Translation> disk_check;  // set if the peer is checking our disks
    std::shared_ptr<StandbySession> session;
  };
  void serve(ConnectionServer::Connection& connection);
  Result<peer::Reply> answer(Conversation& conversation, const peer::Request& request);

  PairContext& context_;
  PairStateStore& pair_state_;
  Handler& handler_;
  ConnectionServer server_;
};

}  // namespace dormouse
