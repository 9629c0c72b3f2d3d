#include "replication/session/peer_client.h"

#include "replication/link/messages.h"

namespace dormouse {

Result<std::shared_ptr<Channel>> PeerClient::dial() {
  TRY(closer_.status());
  const Instant deadline = context_.runtime.now() + dial_limit_;
  TRY_ASSIGN(auto channel, context_.network.dial(context_.settings.peer, deadline));
  closer_.watch(channel);
  TRY(greet_as_dialer(context_.runtime, *channel, context_.settings.credentials, deadline));
  return channel;
}

Result<std::shared_ptr<Channel>> PeerClient::open(peer::Request request) {
  request.set_session(session_);
  TRY_ASSIGN(auto channel, dial());
  TRY(send_message(*channel, request, context_.runtime.now() + dial_limit_));
  return channel;
}

Result<peer::Reply> PeerClient::converse(const peer::Request& request, Duration limit,
                                         const std::function<void()>& meanwhile) {
  std::shared_ptr<Channel> channel;
  {
    const Lock lock(mutex_);
    if (!idle_.empty()) {
      channel = std::move(idle_.back());
      idle_.pop_back();
    }
  }
  if (!channel) {
    TRY_ASSIGN(channel, dial());
  }
  TRY(send_message(*channel, request, context_.runtime.now() + limit));
  if (meanwhile) meanwhile();
  peer::Reply reply;
  TRY(receive_message(*channel, reply, context_.runtime.now() + limit));
  const Lock lock(mutex_);
  idle_.push_back(std::move(channel));
  return reply;
}

Result<peer::Reply> PeerClient::call(peer::Request request, Duration limit,
                                     const std::function<void()>& meanwhile) {
  request.set_session(session_);
  Result<peer::Reply> reply = converse(request, limit, meanwhile);
  if (reply.ok() && (reply->error().empty() || reply->has_report())) return reply;
  if (reply.ok() && reply->unreadable())
    return fail(Fault::corrupt, "on the peer: {}", reply->error());
  closer_.close(reply.ok() ? fail(Fault::io, "on the peer: {}", reply->error()) : reply.status());
  return closer_.status();
}

Result<peer::Report> probe_peer(PairContext& context, const peer::Report& own, Duration limit) {
  Closer closer(context.runtime);
  peer::Request request;
  *request.mutable_probe() = own;
  TRY_ASSIGN(const peer::Reply reply, PeerClient(context, closer, 0, limit).call(request, limit));
  return reply.report();
}

}  // namespace dormouse
