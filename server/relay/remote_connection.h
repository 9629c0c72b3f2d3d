// One libnbd connection to a remote server. No call blocks: the owner polls interest() and passes
// the events to advance(). A connection that has failed stays dead. For one thread.
#pragma once

#include <libnbd.h>
#include <poll.h>

#include <memory>
#include <string>

#include "cache/base/runtime.h"
#include "server/protocol/nbd_request.h"
#include "server/relay/export_info.h"
#include "server/relay/remote_server.h"

namespace dormouse {

class RemoteConnection {
 public:
  enum class Purpose { probe, serve };  // a probe only asks about the export
  enum class State { connecting, asking, ready, dead };

  // Starts to connect. A failure shows as the state `dead`. `server` must outlive the connection.
  static std::unique_ptr<RemoteConnection> dial(RemoteServer& server, Purpose purpose,
                                                GatewayTag tag, Instant now);
  ~RemoteConnection();

  pollfd interest() const;
  void advance(short events);
  // While packets are held, requests gather in the socket so that they leave in fewer packets.
  void hold_packets(bool hold);

  // Calls `visit` with the request's range, in as many parts as the server's limits require.
  template <class Visit>
  void for_each_part(const NbdRequest& request, Visit visit) const {
    const uint64_t largest = request.data ? info_.max_transfer_bytes : info_.max_command_bytes;
    if (request.range.size() <= largest || request.kind == NbdRequest::Kind::block_status ||
        request.kind == NbdRequest::Kind::flush)
      return visit(request.range);
    for (const Range part : Pieces(request.range, largest)) visit(part);
  }
  // Sends the command for `part` of the request's range. Returns EINPROGRESS if libnbd will call
  // `completion`, and otherwise the command's outcome as an errno value or 0. Requires the state
  // `ready`. The request's buffers must live until the completion, or until this object's end.
  int start_command(const NbdRequest& request, Range part, nbd_completion_callback completion);

  // With certificates, TLS changes its keys after 2^24 records, which breaks a busy connection to
  // nbdkit 1.32 and can abort that server. So a connection is replaced before then.
  enum class Renewal { not_due, due, overdue };
  Renewal renewal() const;

  State state() const { return state_; }
  // Says why the connection is dead.
  const std::string& problem() const { return problem_; }
  // True if the connection is dead because the server's certificate is not trusted.
  bool failed_verification() const;
  const ExportInfo& info() const { return info_; }
  Instant dialed_at() const { return dialed_at_; }

 private:
  RemoteConnection(const NbdUri& uri, Purpose purpose, GatewayTag tag, Instant now)
      : uri_(uri), purpose_(purpose), tag_(tag), dialed_at_(now) {}
  nbd_handle* handle() const { return handle_.get(); }
  void count_traffic(uint64_t bytes);
  void ask();
  void read_info();
  void die(std::string why = last_nbd_failure().message());

  const NbdUri& uri_;
  const Purpose purpose_;
  const GatewayTag tag_;
  const Instant dialed_at_;
  State state_ = State::connecting;
  bool holding_ = false;
  uint64_t tls_records_ = 0;  // an upper bound on the records sent in either direction
  std::string problem_;
  ExportInfo info_;
  std::unique_ptr<nbd_handle, decltype(&nbd_close)> handle_{nbd_create(), nbd_close};
};

}  // namespace dormouse
