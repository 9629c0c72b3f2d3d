// The transmission phase of one NBD connection. It turns the client's bytes into tasks for the
// backend, and completed tasks into replies. It does no I/O, and is for one thread.
//
// A large read or write is done in pieces, so that a slow client never holds much memory:
//
//   write                      Each piece is submitted as it arrives. The last to complete replies.
//   read, structured replies   Each piece is sent as a chunk when it completes, in any order.
//   read, simple reply or DF   The data must be sent in one run. A read that fits in the pool's
//                              largest buffer is therefore not cut. A larger one is streamed: one
//                              task reads and sends each piece in turn, while other replies wait.
//                              After the first piece, the protocol can report an error only by
//                              ending the connection.
#pragma once

#include <sys/uio.h>

#include <list>
#include <span>

#include "server/nbd/backend.h"
#include "server/nbd/buffer_pool.h"
#include "server/nbd/messages.h"

namespace dormouse {

// A request from its arrival until its reply has been sent.
struct OpenRequest {
  RequestHeader header;
  Range unissued;  // the part that no task has been given yet
  size_t tasks_pending = 0;
  int error = 0;  // the first
  bool streamed = false;
  bool abandoned = false;  // its payload will never be complete, so it gets no reply
};

// What the connections of one loop share, so that a request allocates nothing.
struct RequestMemory {
  RequestMemory(NbdBackend& task_maker, size_t buffer_bytes)
      : backend(task_maker), buffers(buffer_bytes) {}

  NbdBackend& backend;
  BufferPool buffers;
  std::vector<std::unique_ptr<NbdTask>> spare_tasks;
  std::list<OpenRequest> spare_requests;
};

class NbdTransmission {
 public:
  static constexpr size_t kPieceBytes = MiB;
  // This is the depth of the Linux driver's queue. Further requests wait in the socket.
  static constexpr size_t kMaxOpenRequests = 128;

  // `owner` must pass each completed task to add_completed(). After `on_room`, it must call take()
  // again, even if it has no input.
  NbdTransmission(const NbdTerms& terms, NbdSession& session, NbdTaskOwner& owner,
                  RequestMemory& memory, std::function<void()> on_room);

  // Starts the requests that have waited for buffers, and then those in `input`. Returns how many
  // bytes it has used. The caller offers the rest again later.
  size_t take(std::string_view input);
  // How many bytes take() needs before it can use any, or 0 while it can use none.
  size_t input_wanted() const;
  // Where the next bytes of a write belong, if a write is arriving. A caller that has no other
  // input may receive straight into this space, and then calls payload_received().
  MutableBytes payload_space() const { return payload_space_; }
  void payload_received(size_t bytes);

  // May be called from within the session's submit().
  void add_completed(NbdTask& task) { completed_.push_back(task); }
  // Unplugs the session if tasks were submitted, and makes replies of those that have completed.
  // With `may_poll`, the session may first wait a moment for them.
  void end_burst(bool may_poll);
  bool has_new_tasks() const { return plugged_; }
  size_t open_requests() const { return backlog_.size() + started_.size(); }
  bool needs_end_of_burst() const { return plugged_ || !completed_.empty(); }

  bool has_output() const { return !replies_.empty() && !stream_is_reading_; }
  // Fills `parts` with the next bytes to send, and returns those that it has used.
  std::span<iovec> gather_output(std::span<iovec> parts) const;
  void output_sent(size_t bytes);

  // Takes no more requests. Those that have arrived whole are still answered.
  void stop_input();
  // Takes no more requests, and sends no more replies.
  void abort();
  bool aborted() const { return aborted_; }
  // True once nothing is left to do. Until then, the backend may have tasks that point here.
  bool finished() const;

  // True if other clients are starving for buffers, while some wait here for this client to send
  // the rest of a write or to read a reply.
  bool holds_up_others() const;
  // Rises whenever the client has sent or read a whole piece.
  uint64_t client_progress() const { return client_progress_; }

 private:
  using Request = std::list<OpenRequest>::iterator;

  void begin_request(std::string_view header_bytes);
  bool needs_one_run(const RequestHeader& header) const;
  Range next_piece(const OpenRequest& request) const;
  void issue(Request request);
  void begin_write_piece();
  NbdTask* make_task(Request request);
  void submit(NbdTask& task);
  void finish(NbdTask& task);
  void finish_streamed(NbdTask& task);
  void continue_stream(NbdTask& task);
  void release(NbdTask& task);
  void retire(Request request);

  const NbdTerms terms_;
  NbdSession& session_;
  NbdTaskOwner& owner_;
  RequestMemory& memory_;
  BufferPool::Account account_;

  std::list<OpenRequest> backlog_;  // requests without a payload that wait for buffers
  std::list<OpenRequest> started_;  // all other open requests
  std::optional<Request> arriving_write_;
  NbdTask* arriving_piece_ = nullptr;  // null while arriving_write_ waits for a buffer
  MutableBytes payload_space_;

  size_t tasks_submitted_ = 0;  // and not yet taken from completed_
  TaskQueue completed_;
  TaskQueue replies_;
  bool stream_is_reading_ = false;  // a streamed reply is partly sent, so no other may be
  bool plugged_ = false;
  bool input_stopped_ = false;
  bool aborted_ = false;
  uint64_t client_progress_ = 0;
};

}  // namespace dormouse
