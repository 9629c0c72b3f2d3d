#pragma once

#include "replication/link/connection_server.h"
#include "replication/session/standby_session.h"

namespace dormouse {

// Answers the peer's connections. It authenticates them and routes their requests; who may lead
// this node is for its owner to say.
class PeerService {
 public:
  class Owner {
   public:
    virtual ~Owner() = default;
    virtual void hear(const peer::Report& other) = 0;
    // The reply carries this node's report, whether or not it follows.
    virtual peer::Reply follow(uint64_t session, const peer::Report& active) = 0;
    // Hands over to the standby.
    virtual Status give_way() = 0;
    virtual std::shared_ptr<StandbySession> follower() const = 0;
  };

  PeerService(PairContext& context, PairStateStore& pair_state, Owner& owner,
              std::unique_ptr<Listener> listener);
  void start() { server_.start(); }
  void stop() { server_.stop(); }

 private:
  struct Conversation {
    std::shared_ptr<Channel> channel;
    std::optional<Translation> disk_check;
    std::shared_ptr<StandbySession> follower;
  };
  void serve(ConnectionServer::Connection& connection);
  Result<peer::Reply> answer(Conversation& conversation, const peer::Request& request);

  PairContext& context_;
  PairStateStore& pair_state_;
  Owner& owner_;
  ConnectionServer server_;
};

}  // namespace dormouse
