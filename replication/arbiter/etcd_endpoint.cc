#include "replication/arbiter/etcd_endpoint.h"

#include <arpa/inet.h>

namespace dormouse {
namespace {

constexpr Duration kLookupPollInterval = 5ms;

bool is_numeric_host(const std::string& host) {
  in_addr ipv4{};
  return host.find(':') != std::string::npos || inet_aton(host.c_str(), &ipv4) != 0;
}

}  // namespace

EtcdEndpoint::EtcdEndpoint(EtcdUrl url, const EtcdSettings& settings)
    : url_(std::move(url)), settings_(settings) {
  if (!is_numeric_host(url_.address.host))
    lookup_ = std::make_unique<HostLookup>(url_.address.host);
}

EtcdEndpoint::Session EtcdEndpoint::take_session(
    const std::shared_ptr<const EtcdCredentials>& credentials) {
  Session outdated;  // closes its connection after the lock is released
  const Lock lock(mutex_);
  if (kept_.credentials != credentials) outdated = std::exchange(kept_, {credentials});
  return {credentials, kept_.protocol, kept_.token, std::move(kept_.connection)};
}

void EtcdEndpoint::keep_session(Session session) {
  const Lock lock(mutex_);
  if (kept_.credentials == session.credentials) std::swap(kept_, session);
}

Result<std::optional<HttpServer>> EtcdEndpoint::server(EtcdProtocol protocol) {
  HttpServer server{.url = url_.text(),
                    .http2 = protocol == EtcdProtocol::grpc,
                    .ca_file = settings_.ca_file,
                    .cert_file = settings_.cert_file,
                    .key_file = settings_.key_file};
  if (lookup_ == nullptr) return server;
  TRY_ASSIGN(const HostLookup::Addresses addresses, lookup_->addresses());
  if (addresses.empty()) return std::optional<HttpServer>();
  for (const std::string& address : addresses)
    server.resolve += (server.resolve.empty() ? url_.address.text() + ":" : ",") + address;
  return server;
}

EtcdAttempt::EtcdAttempt(HttpLoop& loop, EtcdEndpoint& endpoint,
                         const std::shared_ptr<const EtcdCredentials>& credentials,
                         EtcdRequest request, Limits limits)
    : loop_(loop),
      endpoint_(endpoint),
      request_(std::move(request)),
      limits_(limits),
      session_(endpoint.take_session(credentials)),
      step_began_(std::chrono::steady_clock::now()) {
  // A swap uses a new connection, because a kept one may have died unnoticed and a lost swap cannot
  // be sent again. A dummy swap does the same, so that it notices a certificate that has expired
  // since the last connection.
  if (request_.kind != EtcdRequest::Kind::get) session_.connection.reset();
  on_kept_connection_ = session_.connection != nullptr;
}

bool EtcdAttempt::needs_login() const {
  return !endpoint_.settings_.user.empty() && !session_.token;
}

Instant EtcdAttempt::deadline() const {
  const bool commits = needs_login() || request_.kind != EtcdRequest::Kind::get;
  const bool awaits_commit = posted_ && commits && session_.connection->response().sent;
  return step_began_ + (awaits_commit ? limits_.commit : limits_.read);
}

Instant EtcdAttempt::due_at() const {
  if (!posted_) return std::chrono::steady_clock::now() + kLookupPollInterval;
  return session_.connection->finished() ? step_began_ : deadline();
}

EtcdAttempt::Outcome EtcdAttempt::advance() {
  if (posted_) {
    may_have_run_ = !needs_login() && session_.connection->response().sent;
    if (session_.connection->finished()) {
      if (Outcome outcome = receive()) return outcome;
    }
  }
  if (!posted_) {
    if (Outcome outcome = send()) return outcome;
  }
  if (std::chrono::steady_clock::now() < deadline()) return std::nullopt;
  return give_up({Fault::timeout, posted_ ? "no answer in time; check that it runs and has a quorum"
                                          : "no answer in time from the name server"});
}

EtcdAttempt::Outcome EtcdAttempt::send() {
  if (session_.connection == nullptr) {
    Result<std::optional<HttpServer>> found = endpoint_.server(session_.protocol);
    if (!found.ok()) return give_up(found.status());
    const std::optional<HttpServer>& server = *found;
    if (!server) return std::nullopt;
    session_.connection = std::make_unique<HttpConnection>(*server);
  }
  const EtcdRequest login{EtcdRequest::Kind::authenticate, endpoint_.settings_.user,
                          session_.credentials->password};
  session_.connection->post(loop_,
                            encode_etcd_request(session_.protocol, needs_login() ? login : request_,
                                                session_.token.value_or("")));
  posted_ = true;
  step_began_ = std::chrono::steady_clock::now();
  return std::nullopt;
}

EtcdAttempt::Outcome EtcdAttempt::receive() {
  const Instant now = std::chrono::steady_clock::now();
  latency_ = now - std::exchange(step_began_, now);
  posted_ = false;
  const bool was_login = needs_login();
  Result<EtcdReply> reply = decode_etcd_reply(
      session_.protocol, was_login ? EtcdRequest::Kind::authenticate : request_.kind,
      session_.connection->response());
  if (!reply.ok()) return recover(reply.status());

  const std::optional<std::string> error = reply->error;
  if (was_login) {
    if (error && !is_etcd_authentication_off(*error)) return conclude(explain_etcd_error(*error));
    session_.token = reply->value;
    logged_in_ = true;
  } else if (!error) {
    return conclude(std::move(reply));
  } else if (is_etcd_token_error(*error) && session_.token && !logged_in_) {
    may_have_run_ = false;
    session_.token.reset();
  } else {
    return conclude(explain_etcd_error(*error));
  }
  // A proxy may close the connection after each answer.
  if (request_.kind != EtcdRequest::Kind::get) session_.connection.reset();
  on_kept_connection_ = session_.connection != nullptr;
  return std::nullopt;
}

// Handles a response that is not etcd's. The kept connection may be stale, or the protocol may be
// the wrong one, and each of those is tried once more.
EtcdAttempt::Outcome EtcdAttempt::recover(const Status& failure) {
  const bool reached = session_.connection->response().sent;
  session_.connection.reset();
  if (request_.kind == EtcdRequest::Kind::swap) return give_up(failure);
  if (std::exchange(on_kept_connection_, false)) return std::nullopt;
  if (!first_protocol_failure_.ok()) {
    // Both protocols have failed. The JSON gateway's failure is the one to report, since any HTTP
    // server can answer that protocol and say what is wrong.
    return give_up(session_.protocol == EtcdProtocol::grpc ? first_protocol_failure_ : failure);
  }
  if (!reached) return give_up(failure);
  first_protocol_failure_ = failure;
  session_.protocol =
      session_.protocol == EtcdProtocol::grpc ? EtcdProtocol::json_gateway : EtcdProtocol::grpc;
  return std::nullopt;
}

EtcdAttempt::Outcome EtcdAttempt::conclude(Result<EtcdReply> outcome) {
  endpoint_.keep_session(std::move(session_));
  return outcome;
}

EtcdAttempt::Outcome EtcdAttempt::give_up(const Status& failure) {
  session_.connection.reset();
  if (endpoint_.lookup_ != nullptr) endpoint_.lookup_->expire();
  return Result<EtcdReply>(failure);
}

}  // namespace dormouse
