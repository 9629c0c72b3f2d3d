// An NBD client that follows a volume from node to node. After a lost connection the relay finds
// the active node and sends the unanswered requests again. It also keeps answered writes until a
// flush covers them, and restores them if the nodes may have lost them. If data may have been lost
// that the relay cannot restore, it fails every request from then on.
//
// A write is durable once a flush that was submitted after the write's completion has succeeded.
//
// One thread uses a relay, in a loop of send_queued(), watch(), poll(2) for at most
// poll_timeout_milliseconds(), and advance(). Only poll_once() blocks.
#pragma once

#include <deque>
#include <map>

#include "cache/base/range.h"
#include "server/protocol/nbd_request.h"
#include "server/relay/prober.h"
#include "server/relay/sent_request.h"
#include "server/relay/unflushed_writes.h"

namespace dormouse {

class Relay {
 public:
  // The bound on pending and unflushed data together. The relay flushes by itself to stay below it.
  static constexpr uint64_t kMaxHeldBytes = 64 * MiB;

  Relay(Runtime& runtime, RelayOptions options);

  void send_queued();
  void watch(std::vector<pollfd>& watched) const;
  // Stays the same for as long as watch() lists the same sockets. It is empty while the relay is
  // probing or connecting, when the sockets may change in any round.
  std::optional<uint64_t> sockets_version() const;
  int poll_timeout_milliseconds() const;
  // Calls the `done` of requests that have finished.
  void advance(std::span<const pollfd> watched);
  // Runs one round of the loop, for a caller that has nothing else to poll.
  void poll_once();

  // Describes the export. It is empty until the first connection has been accepted.
  const std::optional<ExportInfo>& info() const { return info_; }
  // Asks the node whether the volume has grown. Returns a ticket for size_checked().
  Instant check_size();
  // True once info() has the answer, or once the relay has stopped waiting for it.
  bool size_checked(Instant ticket) const;
  bool has_room() const {
    return pending_bytes_ + unflushed_.held_bytes() < kMaxHeldBytes &&
           queued_.size() + sent_.size() < 1024;
  }
  void submit(NbdRequest request);
  // Forgets the unflushed writes, so that they are never restored. Requires that no request is
  // pending.
  void abandon_unflushed() { unflushed_.retire(unflushed_.total_added()); }
  // Fails every pending request with `error_number`. They will not be sent again.
  void cancel_pending(int error_number);
  // True if no request is pending and every answered write has been flushed.
  bool all_flushed() const { return queued_.empty() && sent_.empty() && unflushed_.empty(); }
  // Once this is a failure it stays one, and every request fails with EIO.
  const Status& failure() const { return failure_; }
  // Says for each URI why it is not in use.
  std::string problems() const { return prober_.problems(); }

 private:
  bool connected() const { return !connections_.empty() && accepted_; }

  // Finding the active node and connecting to it.
  bool searching() const;
  void consider(const Prober::Answer& answer);
  void consider_other_volume(const Prober::Answer& answer);
  void refuse(size_t uri, const std::string& why, const std::string& next_step);
  void dial(const Prober::Answer& answer, const ExportInfo& found);
  void advance_connections(std::span<const pollfd> watched);
  Status accept(const ExportInfo& found);
  RemoteConnection::Renewal renewal() const;
  void disconnect(const std::string& why);
  void close_connections();
  void enforce_wait_limit();
  void give_up(const Status& why);

  // Sending requests and completing them.
  void restore_some();
  void send(NbdRequest request, bool restoring);
  void finish(SentRequest sent);
  void flush_if_due();
  void own_flush_failed(int error);

  Runtime& runtime_;
  const RelayOptions options_;
  Prober prober_;
  GatewayTag tag_;
  std::optional<ExportInfo> info_;
  Status failure_;

  size_t uri_ = 0;         // the index of the node that was dialed last
  bool accepted_ = false;  // accept() has passed the present connections
  size_t next_connection_ = 0;
  Instant last_answer_;        // to a request, or else when the wait for an answer began
  Instant last_sign_of_life_;  // likewise, but an answer to a probe counts too
  bool past_wait_limit_ = false;
  std::optional<Instant> refusing_since_;  // set while only the wrong server answers
  Instant size_wanted_at_;
  Instant size_known_at_;

  std::deque<NbdRequest> queued_;
  std::map<uint64_t, SentRequest> sent_;  // by id, which is the order of sending
  std::vector<uint64_t> answered_;        // the ids that libnbd's callbacks have completed
  uint64_t next_id_ = 0;
  uint64_t pending_bytes_ = 0;  // held by requests that are submitted and not yet completed

  UnflushedWrites unflushed_;
  bool own_flush_pending_ = false;
  Instant own_flush_retry_at_;

  // Declared last so that they are destroyed first, because libnbd points into sent_.
  std::vector<std::unique_ptr<RemoteConnection>> connections_;
};

}  // namespace dormouse
