// The parts of the etcd client that deal with a single endpoint. EtcdEndpoint keeps what lasts
// between requests, and EtcdAttempt runs one request.
#pragma once

#include "replication/arbiter/etcd_credentials.h"
#include "replication/arbiter/etcd_protocol.h"
#include "replication/link/host_lookup.h"

namespace dormouse {

// The connection, protocol and login token that are kept between requests to an endpoint. Any
// thread may use it.
class EtcdEndpoint {
 public:
  // `settings` must outlive the endpoint.
  EtcdEndpoint(EtcdUrl url, const EtcdSettings& settings);
  std::string url() const { return url_.text(); }

 private:
  friend class EtcdAttempt;

  // A request takes the session, and gives it back only if etcd answers. So two requests never
  // share a connection.
  struct Session {
    std::shared_ptr<const EtcdCredentials> credentials;  // those of the token and the connection
    EtcdProtocol protocol = EtcdProtocol::grpc;
    std::optional<std::string> token;  // after a login; "" if etcd has authentication off
    std::unique_ptr<HttpConnection> connection;
  };

  Session take_session(const std::shared_ptr<const EtcdCredentials>& credentials);
  void keep_session(Session session);
  // Returns nothing while the host name is being looked up.
  Result<std::optional<HttpServer>> server(EtcdProtocol protocol);

  const EtcdUrl url_;
  const EtcdSettings& settings_;
  std::unique_ptr<HostLookup> lookup_;  // null if the host is an address
  Mutex mutex_;
  Session kept_ GUARDED_BY(mutex_);
};

// One request to one endpoint, with whatever the request needs first: an address, a connection, the
// right protocol and a token. No step is taken more than twice, and each step has a time limit. An
// attempt belongs to one thread and never waits, so that thread can run several attempts side by
// side.
class EtcdAttempt {
 public:
  struct Limits {
    Duration read;    // for a lookup, or a get
    Duration commit;  // for whatever etcd must write to its disks, which includes a login
  };

  EtcdAttempt(HttpLoop& loop, EtcdEndpoint& endpoint,
              const std::shared_ptr<const EtcdCredentials>& credentials, EtcdRequest request,
              Limits limits);

  // Call this after each run of the loop. It returns the outcome once, and must not be called again
  // after that.
  std::optional<Result<EtcdReply>> advance();
  // The time at which advance() must be called even if the loop sees nothing happen.
  Instant due_at() const;

  // Whether etcd may have carried out the request.
  bool may_have_run() const { return may_have_run_; }
  // How long the last step took.
  Duration latency() const { return latency_; }

 private:
  using Outcome = std::optional<Result<EtcdReply>>;

  bool needs_login() const;
  Instant deadline() const;
  Outcome send();
  Outcome receive();
  Outcome recover(const Status& failure);
  Outcome conclude(Result<EtcdReply> outcome);
  Outcome give_up(const Status& failure);

  HttpLoop& loop_;
  EtcdEndpoint& endpoint_;
  const EtcdRequest request_;
  const Limits limits_;
  EtcdEndpoint::Session session_;
  Instant step_began_;
  Duration latency_{};
  bool posted_ = false;
  bool on_kept_connection_ = false;
  bool logged_in_ = false;
  bool may_have_run_ = false;
  Status first_protocol_failure_;
};

}  // namespace dormouse
