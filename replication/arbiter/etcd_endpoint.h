// One of etcd's client URLs, and the course of one request to it.
#pragma once

#include "replication/arbiter/etcd_credentials.h"
#include "replication/arbiter/etcd_protocol.h"
#include "replication/link/host_lookup.h"

namespace dormouse {

// What is kept between requests to an endpoint. Thread-safe.
class EtcdEndpoint {
 public:
  // `settings` must outlive it.
  static Result<std::unique_ptr<EtcdEndpoint>> make(const std::string& url,
                                                    const EtcdSettings& settings);
  const std::string& url() const { return url_; }

 private:
  friend class EtcdAttempt;

  // A request takes this and gives it back if etcd answers, so no two share a connection.
  struct Session {
    std::shared_ptr<const EtcdCredentials> credentials;  // that the rest was made with
    EtcdProtocol protocol = EtcdProtocol::grpc;
    std::optional<std::string> token;  // empty if etcd has authentication off
    std::unique_ptr<HttpConnection> connection;
  };

  EtcdEndpoint(std::string url, const EtcdSettings& settings)
      : url_(std::move(url)), settings_(settings) {}
  Session take_session(const std::shared_ptr<const EtcdCredentials>& credentials);
  void keep_session(Session session);
  // Nothing while the name is being looked up.
  Result<std::optional<HttpServer>> server(EtcdProtocol protocol);

  const std::string url_;
  const EtcdSettings& settings_;
  std::unique_ptr<HostLookup> lookup_;  // null if the host is an address
  Mutex mutex_;
  Session kept_ GUARDED_BY(mutex_);
};

// One request to one endpoint, with whatever it needs first: an address, a connection, the right
// protocol, a token. No step is taken more than twice, and each has a time limit. It never waits,
// so one thread can run several.
class EtcdAttempt {
 public:
  struct Limits {
    Duration read;    // for a lookup, or a get
    Duration commit;  // for whatever etcd must write to its disks, which includes a login
  };

  EtcdAttempt(HttpLoop& loop, EtcdEndpoint& endpoint,
              const std::shared_ptr<const EtcdCredentials>& credentials, EtcdRequest request,
              Limits limits);

  // Call it after each run of the loop. Gives the outcome once, and is then spent.
  std::optional<Result<EtcdReply>> advance();
  // When `advance` is due even if the loop sees nothing happen.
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
