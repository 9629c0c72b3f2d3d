// Keeps many requests in flight to one NBD server, and hides the server's restarts.
//
// A *change* is a write or a zero. A server that restarts may lose its write cache, so the client
// keeps each change until a flush has covered it. These rules hold:
//
// - A new connection carries nothing else until the unflushed changes have been replayed on it, one
//   after another, in the order in which they were completed.
// - A flush is never in flight beside a change, so it covers exactly the changes that were added
//   before it. Reads wait for neither.
// - Changes that cannot be flushed or replayed are forgotten, and the next flush fails. The cache
//   above then writes them again.
// - Once a job has been returned as finished, nothing touches it or its memory.
//
// The client has no thread. One thread at a time may call it, except where a method says otherwise.
#pragma once

#include <chrono>
#include <deque>
#include <optional>
#include <vector>

#include "cache/device/nbd_client_connection.h"

namespace dormouse {

class NbdClient {
 public:
  using Clock = std::chrono::steady_clock;

  // A request, from add() until step() returns it, on however many connections that takes.
  struct Job {
    NbdClientRequest request;
    Status outcome;
    std::optional<Clock::time_point> outage_began;
  };
  using Jobs = std::vector<Job*>;

  // The most data that one write may hold.
  static constexpr uint64_t kMaxWriteBytes = 8 * MiB;
  // The client flushes by itself to keep no more than this.
  static constexpr uint64_t kMaxUnflushedBytes = 2 * kMaxWriteBytes;

  explicit NbdClient(NbdUri uri) : uri_(std::move(uri)) {}
  // Makes the first connection. It must succeed before any other call.
  Result<NbdExport> connect();

  // Changes that overlap must not be unfinished at the same time.
  void add(Job& job);
  // Waits for one event, such as an answer or an attempt to reconnect, and returns the jobs that
  // have finished. There may be none.
  Jobs step();

  // Makes a step() that waits for answers return, so that jobs can be added. For any thread.
  void interrupt() const { interruption_.ring(); }
  // Makes the present step() return soon, wherever it waits. For any thread; close() must follow.
  void interrupt_for_good() const;
  // Drops the connection, and returns every unfinished job as failed.
  Jobs close();

 private:
  struct Queue {
    std::deque<Job*> waiting;
    Jobs sent;
  };
  struct Change {
    Range range;
    std::vector<std::byte> data;  // empty for zeroes
    uint32_t flags = 0;
  };

  void send_waiting_jobs();
  void send_next(Queue& queue);
  bool may_send_next_change();
  void collect_answers();
  void finish(Job& job, Status outcome);
  void remember_change(const NbdClientRequest& request);
  void forget_changes();

  void drop_connection();
  void finish_changes_up_to_abandon();
  void note_outage(const Status& failure);
  Status reconnect();
  Status outcome_of(const NbdClientRequest& request) const;

  const NbdUri uri_;
  const Doorbell interruption_;
  const Doorbell closing_;
  DeviceInfo first_found_;
  std::unique_ptr<NbdClientConnection> connection_;  // null during an outage
  std::optional<Clock::time_point> outage_began_;

  Queue reads_;    // with block status
  Queue changes_;  // with flushes
  Jobs finished_;

  std::vector<Change> unflushed_;
  uint64_t unflushed_bytes_ = 0;
  Job flush_for_room_{{.kind = NbdClientRequest::Kind::flush}};
  Status flush_failure_;  // for the next flush to report
};

}  // namespace dormouse
