#pragma once

#include <deque>
#include <map>

#include "cache/base/range.h"
#include "server/relay/prober.h"

namespace dormouse {

struct RelayRequest {
  enum class Kind { read, write, zero, trim, flush, cache, block_status };
  Kind kind = Kind::flush;
  Range range;
  uint32_t flags = 0;                   // LIBNBD_CMD_FLAG_*
  std::shared_ptr<std::string> data;    // what to write, or where to read to
  std::shared_ptr<NbdExtents> extents;  // for block status; left empty if the server has none
  std::function<void(int error_number)> done;

  bool changes_data() const {
    return kind == Kind::write || kind == Kind::zero || kind == Kind::trim;
  }
};

// An NBD client that follows a volume from node to node. It resends what was unanswered, and keeps
// answered writes until a flush covers them, to write them again if the nodes may have lost them.
// What it cannot make good it reports, by failing every request from then on.
//
// One thread, which polls: send_queued(), watch(), poll(2) for at most patience(), advance().
class Relay {
 public:
  static constexpr uint64_t kMaxRequestBytes = 32 * MiB;
  // Data in flight and unflushed. The relay flushes by itself to stay below it.
  static constexpr uint64_t kMaxHeldBytes = 64 * MiB;

  Relay(Runtime& runtime, RelayOptions options);

  void send_queued();
  void watch(std::vector<pollfd>& watched) const;
  int patience_milliseconds() const;
  // Calls the `done` of requests that have finished.
  void advance(std::span<const pollfd> watched);
  // One round of all four, for a caller that has nothing else to poll.
  void poll_once();

  // Known from the first connection on.
  const std::optional<ExportInfo>& info() const { return info_; }
  // Asks the node whether the volume has grown. Returns a ticket for size_checked().
  Instant check_size();
  // True once info() has the answer, or when it is too late for one.
  bool size_checked(Instant ticket) const;
  bool has_room() const {
    return held_bytes_ < kMaxHeldBytes && queued_.size() + sent_.size() < 1024;
  }
  void submit(RelayRequest request);
  // They will not be restored. Only while no request is pending.
  void abandon_unflushed() { retire(flushed_count_ + unflushed_.size()); }
  // Fails every pending request with `error_number`. They will not be sent again.
  void cancel_pending(int error_number);
  // Nothing is pending, and nothing is unflushed.
  bool settled() const { return queued_.empty() && sent_.empty() && unflushed_.empty(); }
  const Status& failure() const { return failure_; }
  std::string problems() const { return scouts_.problems(); }

 private:
  struct Sent {
    RelayRequest request;
    bool restoring = false;
    uint64_t covers = 0;  // how many writes had been answered when it was sent
    Relay* relay = nullptr;
    uint64_t id = 0;
    // A request that is too large for the server goes as several commands.
    size_t commands_left = 0;
    int outcome = 0;  // the first error, unless a later one means a lost connection

    void command_ended(int error_number);
  };
  bool connected() const { return !links_.empty() && accepted_; }
  bool searching() const;
  void consider(const Scouts::Sighting& sighting);
  void consider_stranger(const Scouts::Sighting& sighting);
  void refuse(size_t uri, const std::string& why, const std::string& next_step);
  void dial(const Scouts::Sighting& sighting, const ExportInfo& found);
  void enforce_wait_limit();
  Link::Renewal renewal() const;
  void advance_links(std::span<const pollfd> watched);
  Status accept(const ExportInfo& found);
  void disconnect(const std::string& why);
  void close_links();
  void restore_some();
  void send(RelayRequest request, bool restoring);
  int start_command(Link& link, Sent& sent, Range part);
  void finish(Sent sent);
  void retire(uint64_t count);
  void flush_if_due();
  void own_flush_failed(int error);
  void give_up(const Status& why);

  Runtime& runtime_;
  const RelayOptions options_;
  Scouts scouts_;
  GatewayTag tag_;
  std::optional<ExportInfo> info_;
  Status failure_;

  size_t uri_ = 0;
  bool accepted_ = false;
  size_t next_link_ = 0;
  Instant last_answer_;  // or when the wait for one began
  Instant last_sign_of_life_;
  bool past_wait_limit_ = false;
  std::optional<Instant> refusing_since_;  // while the only answers are from the wrong server
  Instant size_wanted_at_;
  Instant size_known_at_;

  std::deque<RelayRequest> queued_;
  std::map<uint64_t, Sent> sent_;
  std::vector<uint64_t> answered_;  // by libnbd's callbacks
  uint64_t next_id_ = 0;
  uint64_t held_bytes_ = 0;

  std::deque<RelayRequest> unflushed_;  // in the order of their answers
  uint64_t flushed_count_ = 0;
  uint64_t unflushed_bytes_ = 0;
  bool own_flush_pending_ = false;
  Instant own_flush_retry_at_;
  std::optional<size_t> restored_;  // how many have been sent again, while that goes on

  std::vector<std::unique_ptr<Link>> links_;  // last: libnbd points into sent_
};

}  // namespace dormouse
