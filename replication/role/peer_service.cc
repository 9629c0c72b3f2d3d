#include "replication/role/peer_service.h"

#include "replication/link/messages.h"
#include "replication/session/peer_reads.h"

namespace dormouse {

PeerService::PeerService(PairContext& context, PairStateStore& pair_state, Handler& handler,
                         std::unique_ptr<Listener> listener)
    : context_(context),
      pair_state_(pair_state),
      handler_(handler),
      server_(context.runtime, std::move(listener),
              [this](auto& connection) { serve(connection); }) {}

void PeerService::serve(ConnectionServer::Connection& connection) {
  Runtime& runtime = context_.runtime;
  const PairSettings& settings = context_.settings;
  Channel& channel = *connection.channel;
  if (!greet_as_listener(runtime, channel, settings.credentials,
                         runtime.now() + 2 * settings.timeout)
           .ok())
    return;
  connection.trusted = true;

  Conversation conversation{connection.channel};
  for (;;) {
    // A session closes its own connections. Any other connection needs a deadline, or it would
    // stay open for ever after the peer had died silently.
    const Duration patience =
        conversation.disk_check ? 2 * kDiskRequestLimit : 2 * settings.timeout;
    peer::Request request;
    if (!receive_message(channel, request, conversation.session ? kNever : runtime.now() + patience)
             .ok())
      break;
    Result<peer::Reply> answered = answer(conversation, request);
    if (request.has_open_stream()) return;
    peer::Reply reply = answered.ok() ? std::move(*answered) : peer::Reply();
    if (!answered.ok()) {
      reply.set_error(answered.status().message());
      reply.set_unreadable(answered.status().is(Fault::corrupt));
    }
    if (!send_message(channel, reply, runtime.now() + settings.slow_timeout).ok()) break;
  }
  if (conversation.session)
    conversation.session->closer().close(fail(Fault::io, "connection closed"));
}

Result<peer::Reply> PeerService::answer(Conversation& conversation, const peer::Request& request) {
  peer::Reply reply;
  if (request.has_probe()) {
    handler_.hear(request.probe());
    *reply.mutable_report() = fitted_to(pair_state_.report(), request.probe());
    return reply;
  }
  if (request.has_switch_over()) {
    TRY(handler_.switch_over());
    return reply;
  }
  if (request.has_begin_disk_check()) {
    const peer::Report own = fitted_to(pair_state_.report(), request.begin_disk_check());
    TRY(check_compatible(own, request.begin_disk_check()));
    if (own.active()) return fail(Fault::refused, "node \"{}\" is active too", own.name());
    conversation.disk_check.emplace(own, request.begin_disk_check());
    return reply;
  }
  if (request.session() == 0 && conversation.disk_check)
    return answer_read(context_, *conversation.disk_check, request);
  if (request.has_attach()) reply = handler_.attach(request.session(), request.attach());

  if (!conversation.session) {
    const std::shared_ptr<StandbySession> current = handler_.standby_session();
    if (current && current->session() == request.session()) {
      conversation.session = current;
      current->closer().watch(conversation.channel);
    }
  }
  if (request.has_attach()) return reply;
  if (!conversation.session) return fail(Fault::refused, "the session has ended");
  if (!request.has_open_stream()) return conversation.session->answer(request);
  conversation.session->run_stream(conversation.channel, request.open_stream());
  return reply;
}

}  // namespace dormouse
