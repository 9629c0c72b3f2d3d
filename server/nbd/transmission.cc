#include "server/nbd/transmission.h"

#include <algorithm>

namespace dormouse {
namespace {

constexpr size_t kMaxSpareObjects = 1024;

bool has_payload(const RequestHeader& header) {
  return header.kind == NbdCommand::Kind::write && !header.range.empty();
}

bool moves_data(const RequestHeader& header) {
  return header.kind == NbdCommand::Kind::read || header.kind == NbdCommand::Kind::write;
}

// Removes up to `count` bytes from the front of `bytes`, and returns how many are left to remove.
size_t drop_front(Bytes& bytes, size_t count) {
  const size_t dropped = std::min(count, bytes.size());
  bytes = bytes.subspan(dropped);
  return count - dropped;
}

}  // namespace

NbdTransmission::NbdTransmission(const NbdTerms& terms, NbdSession& session, NbdTaskOwner& owner,
                                 RequestMemory& memory, std::function<void()> on_room)
    : terms_(terms),
      session_(session),
      owner_(owner),
      memory_(memory),
      account_(memory.buffers, terms.buffer_share, std::move(on_room)) {}

size_t NbdTransmission::input_wanted() const {
  if (arriving_write_) return arriving_piece_ != nullptr ? 1 : 0;
  return !input_stopped_ && open_requests() < kMaxOpenRequests ? kRequestHeaderBytes : 0;
}

size_t NbdTransmission::take(std::string_view input) {
  if (arriving_write_ && arriving_piece_ == nullptr) begin_write_piece();
  for (auto next = backlog_.begin(); next != backlog_.end();) issue(next++);

  std::string_view rest = input;
  while (input_wanted() != 0 && rest.size() >= input_wanted()) {
    const std::string_view part =
        rest.substr(0, arriving_write_ ? payload_space_.size() : kRequestHeaderBytes);
    rest.remove_prefix(part.size());
    if (arriving_write_) {
      copy_bytes(payload_space_, text_bytes(part));
      payload_received(part.size());
    } else {
      begin_request(part);
    }
  }
  return input.size() - rest.size();
}

void NbdTransmission::begin_request(std::string_view header_bytes) {
  Result<RequestHeader> parsed = parse_request(header_bytes, terms_);
  if (!parsed.ok()) {
    session_.report(parsed.status().message());
    return abort();
  }
  const RequestHeader& header = *parsed;
  if (header.disconnects) return stop_input();

  std::list<OpenRequest>& spares = memory_.spare_requests;
  if (spares.empty()) spares.emplace_back();
  const auto request = spares.begin();
  *request = {.header = header,
              .unissued = header.range,
              .error = header.refusal,
              .streamed = needs_one_run(header) &&
                          header.range.size() > memory_.buffers.max_buffer_bytes()};
  if (has_payload(header)) {
    started_.splice(started_.end(), spares, request);
    arriving_write_ = request;
    begin_write_piece();
  } else {
    backlog_.splice(backlog_.end(), spares, request);
    issue(request);
  }
}

bool NbdTransmission::needs_one_run(const RequestHeader& header) const {
  return header.kind == NbdCommand::Kind::read &&
         (!terms_.structured_replies || (header.flags & LIBNBD_CMD_FLAG_DF) != 0);
}

// Pieces end at multiples of their size, so that cutting a request splits no block of the cache.
Range NbdTransmission::next_piece(const OpenRequest& request) const {
  const RequestHeader& header = request.header;
  const bool is_cut = moves_data(header) && header.range.size() > kPieceBytes &&
                      (request.streamed || !needs_one_run(header));
  return is_cut ? request.unissued.piece(request.unissued.begin, kPieceBytes) : request.unissued;
}

// Submits as much of a request in the backlog as there are buffers for.
void NbdTransmission::issue(Request request) {
  do {
    NbdTask* task = make_task(request);
    if (task == nullptr) return;
    submit(*task);
  } while (!request->unissued.empty() && !request->streamed);
  started_.splice(started_.end(), backlog_, request);
}

void NbdTransmission::begin_write_piece() {
  arriving_piece_ = make_task(arriving_write_.value());
  if (arriving_piece_ != nullptr) payload_space_ = arriving_piece_->command.data;
}

void NbdTransmission::payload_received(size_t bytes) {
  payload_space_ = payload_space_.subspan(bytes);
  if (!payload_space_.empty()) return;
  ++client_progress_;
  submit(*std::exchange(arriving_piece_, nullptr));
  arriving_write_.value()->unissued.empty() ? arriving_write_.reset() : begin_write_piece();
}

// Returns null if the pool refuses. Even a task without data takes a buffer, so that the pool
// bounds the number of tasks too.
NbdTask* NbdTransmission::make_task(Request request) {
  const RequestHeader& header = request->header;
  const Range piece = next_piece(*request);
  const size_t data_bytes = moves_data(header) ? piece.size() : 0;
  size_t buffer_bytes = request->streamed ? kPieceBytes : data_bytes;
  if (header.kind == NbdCommand::Kind::block_status)
    buffer_bytes = block_status_reply_bytes(header);
  std::optional<Buffer> buffer = account_.take(buffer_bytes);
  if (!buffer) return nullptr;

  if (memory_.spare_tasks.empty()) memory_.spare_tasks.push_back(memory_.backend.make_task());
  NbdTask* task = memory_.spare_tasks.back().release();
  memory_.spare_tasks.pop_back();
  task->owner = &owner_;
  task->request = request;
  task->buffer = std::move(*buffer);
  task->command = {header.kind, piece, header.flags, task->buffer.span(0, data_bytes)};
  request->unissued.begin = piece.end;
  ++request->tasks_pending;
  return task;
}

// The tasks of a request that has been refused or has failed never reach the backend.
void NbdTransmission::submit(NbdTask& task) {
  ++tasks_submitted_;
  task.error = task.request->error;
  if (task.error != 0) return add_completed(task);
  plugged_ = true;
  session_.submit(task);
}

void NbdTransmission::end_burst(bool may_poll) {
  if (std::exchange(plugged_, false)) may_poll ? session_.unplug_and_poll() : session_.unplug();
  while (!completed_.empty()) {
    NbdTask& task = completed_.pop_front();
    --tasks_submitted_;
    if (task.error == kDropClient) abort();
    aborted_ ? release(task) : finish(task);
  }
}

void NbdTransmission::finish(NbdTask& task) {
  OpenRequest& request = *task.request;
  const RequestHeader& header = request.header;
  if (request.streamed) return finish_streamed(task);
  if (request.error == 0) request.error = task.error;
  task.ends_request = --request.tasks_pending == 0 && request.unissued.empty();
  task.unsent_payload = {};
  if (header.kind == NbdCommand::Kind::read && request.error == 0) {
    task.unsent_header =
        write_read_header(task.header, terms_, header, task.command.range, task.ends_request);
    task.unsent_payload = task.command.data;
  } else if (!task.ends_request || request.abandoned) {
    if (task.ends_request) retire(task.request);
    return release(task);
  } else if (header.kind == NbdCommand::Kind::block_status && request.error == 0) {
    task.unsent_header = write_block_status_reply(task.buffer.span(), header,
                                                  extents_in_whole_sectors(task.command));
  } else {
    task.unsent_header = write_plain_reply(task.header, terms_, header, request.error);
  }
  replies_.push_back(task);
}

void NbdTransmission::finish_streamed(NbdTask& task) {
  const RequestHeader& header = task.request->header;
  const bool failed = task.error != 0;
  task.ends_request = failed || task.request->unissued.empty();
  task.unsent_payload = failed ? Bytes() : task.command.data;
  if (task.command.range.begin == header.range.begin) {
    task.unsent_header = failed
                             ? write_plain_reply(task.header, terms_, header, task.error)
                             : write_read_header(task.header, terms_, header, header.range, true);
    return replies_.push_back(task);
  }
  stream_is_reading_ = false;
  replies_.push_front(task);
  if (failed) abort();
}

// The task keeps its buffer, because the replies that wait behind it may hold all the others.
void NbdTransmission::continue_stream(NbdTask& task) {
  const Range piece = next_piece(*task.request);
  task.request->unissued.begin = piece.end;
  task.command.range = piece;
  task.command.data = task.buffer.span(0, piece.size());
  stream_is_reading_ = true;
  submit(task);
}

std::span<iovec> NbdTransmission::gather_output(std::span<iovec> parts) const {
  size_t count = 0;
  const NbdTask* task = has_output() ? replies_.front() : nullptr;
  for (; task != nullptr && count + 2 <= parts.size(); task = task->next) {
    for (const Bytes bytes : {task->unsent_header, task->unsent_payload}) {
      if (!bytes.empty()) parts[count++] = {const_cast<std::byte*>(bytes.data()), bytes.size()};
    }
    if (task->request->streamed && !task->ends_request) break;
  }
  return parts.first(count);
}

void NbdTransmission::output_sent(size_t bytes) {
  while (bytes > 0) {
    NbdTask& task = *replies_.front();
    bytes = drop_front(task.unsent_payload, drop_front(task.unsent_header, bytes));
    if (!task.unsent_header.empty() || !task.unsent_payload.empty()) return;
    replies_.pop_front();
    ++client_progress_;
    if (task.request->streamed && !task.ends_request) return continue_stream(task);
    if (task.ends_request) retire(task.request);
    release(task);
  }
}

void NbdTransmission::release(NbdTask& task) {
  std::unique_ptr<NbdTask> owned(&task);
  account_.give_back(std::move(task.buffer));
  task.command = {};
  if (memory_.spare_tasks.size() < kMaxSpareObjects)
    memory_.spare_tasks.push_back(std::move(owned));
}

void NbdTransmission::retire(Request request) {
  std::list<OpenRequest>& spares = memory_.spare_requests;
  spares.splice(spares.begin(), started_, request);
  if (spares.size() > kMaxSpareObjects) spares.pop_back();
}

void NbdTransmission::stop_input() {
  input_stopped_ = true;
  if (!arriving_write_) return;
  const auto request = *arriving_write_;
  arriving_write_.reset();
  payload_space_ = {};
  request->abandoned = true;
  request->unissued = {};
  if (arriving_piece_ != nullptr) {
    --request->tasks_pending;
    release(*std::exchange(arriving_piece_, nullptr));
  }
  if (request->tasks_pending == 0) retire(request);
}

// The open requests stay until the destructor, because submitted tasks point to them.
void NbdTransmission::abort() {
  stop_input();
  aborted_ = true;
  started_.splice(started_.end(), backlog_);
  while (!replies_.empty()) release(replies_.pop_front());
}

bool NbdTransmission::finished() const {
  return aborted_ ? tasks_submitted_ == 0 && !plugged_ : input_stopped_ && open_requests() == 0;
}

bool NbdTransmission::holds_up_others() const {
  return (arriving_piece_ != nullptr || has_output()) && account_.is_in_the_way();
}

}  // namespace dormouse
