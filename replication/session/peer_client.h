// Sends requests to the peer and waits for the replies. Any thread may call a PeerClient. Each
// request in progress has a connection to itself, and idle connections are used again. Every
// failure closes the Closer, except Fault::corrupt, which means only that the peer cannot read a
// range.
#pragma once

#include "replication/link/closer.h"
#include "replication/session/context.h"

namespace dormouse {

// Requests carry at most this much data.
constexpr uint64_t kCopyPieceBytes = MiB;
// A peer's disk may have to spin up first.
constexpr Duration kDiskRequestLimit = 90s;
// Long work has no limit. The heartbeats show if the peer dies meanwhile.
constexpr Duration kNoLimit = 24h * 365;

class PeerClient {
 public:
  // `session` is 0 for requests outside a session.
  PeerClient(PairContext& context, Closer& closer, uint64_t session, Duration dial_limit)
      : context_(context), closer_(closer), session_(session), dial_limit_(dial_limit) {}

  // `meanwhile` runs after the request is sent. A reply that carries a report is returned even if
  // it is an error.
  Result<peer::Reply> call(peer::Request request, Duration limit,
                           const std::function<void()>& meanwhile = {});
  // Sends the request on a new connection, and returns that connection. A failure here does not
  // close the Closer.
  Result<std::shared_ptr<Channel>> open(peer::Request request);

 private:
  Result<std::shared_ptr<Channel>> dial();
  Result<peer::Reply> converse(const peer::Request& request, Duration limit,
                               const std::function<void()>& meanwhile);

  PairContext& context_;
  Closer& closer_;
  const uint64_t session_;
  const Duration dial_limit_;
  Mutex mutex_;
  std::vector<std::shared_ptr<Channel>> idle_ GUARDED_BY(mutex_);
};

// Sends the peer this node's report, and returns the peer's report.
Result<peer::Report> probe_peer(PairContext& context, const peer::Report& own, Duration limit);

}  // namespace dormouse
