#include "cache/device/nbd_client.h"

#include <libnbd.h>

#include <algorithm>
#include <cerrno>
#include <thread>
#include <utility>

namespace dormouse {
namespace {

using RequestKind = NbdClientRequest::Kind;

constexpr size_t kMaxReadsInFlight = 128;
constexpr size_t kMaxChangesInFlight = 64;
constexpr Duration kReconnectLimit = 20s;
constexpr Duration kReconnectPause = 50ms;

bool is_change(const NbdClient::Job* job) {
  return job->request.kind == RequestKind::write || job->request.kind == RequestKind::zero;
}

bool is_answered(const NbdClient::Job* job) { return job->request.unanswered_commands == 0; }

bool met_shutdown(const NbdClient::Job* job) { return job->request.error_number == ESHUTDOWN; }

// A zero counts too, so that the number of changes is bounded.
uint64_t bytes_to_remember(const NbdClientRequest& change) { return 256 + change.data.size(); }

}  // namespace

Result<NbdExport> NbdClient::connect() {
  if (!interruption_.valid() || !closing_.valid()) return system_failure(EMFILE, uri_.text);
  TRY_ASSIGN(connection_, NbdClientConnection::open(uri_, closing_));
  first_found_ = NbdExportDevice::describe(uri_.text, connection_->export_info());
  return connection_->export_info();
}

void NbdClient::add(Job& job) {
  CHECK(job.request.data.size() <= kMaxWriteBytes);
  const RequestKind kind = job.request.kind;
  const bool reads = kind == RequestKind::read || kind == RequestKind::block_status;
  (reads ? reads_ : changes_).waiting.push_back(&job);
}

NbdClient::Jobs NbdClient::step() {
  if (connection_) {
    send_waiting_jobs();
    collect_answers();
  } else {
    finish_changes_up_to_abandon();
    if (finished_.empty()) note_outage(reconnect());
  }
  const bool awaits_answers = !reads_.sent.empty() || !changes_.sent.empty();
  if (awaits_answers && finished_.empty()) {
    if (connection_->exchange(interruption_)) interruption_.clear();
    collect_answers();
  }
  return std::exchange(finished_, {});
}

void NbdClient::interrupt_for_good() const {
  closing_.ring();
  interrupt();
}

NbdClient::Jobs NbdClient::close() {
  drop_connection();
  for (Queue* queue : {&reads_, &changes_}) {
    for (Job* job : std::exchange(queue->waiting, {}))
      finish(*job, fail(Fault::io, "{} is closed", uri_.text));
  }
  return std::exchange(finished_, {});
}

void NbdClient::send_waiting_jobs() {
  if (std::any_of(reads_.sent.begin(), reads_.sent.end(), met_shutdown) ||
      std::any_of(changes_.sent.begin(), changes_.sent.end(), met_shutdown))
    return;
  while (!reads_.waiting.empty() && reads_.sent.size() < kMaxReadsInFlight) send_next(reads_);
  while (!changes_.waiting.empty() && may_send_next_change()) send_next(changes_);
}

void NbdClient::send_next(Queue& queue) {
  queue.sent.push_back(queue.waiting.front());
  queue.waiting.pop_front();
  connection_->send(queue.sent.back()->request);
}

// Puts a flush at the front of the queue if there is no room to remember the next change.
bool NbdClient::may_send_next_change() {
  const Jobs& sent = changes_.sent;
  const Job* next = changes_.waiting.front();
  if (!is_change(next)) return sent.empty();
  if (sent.size() == kMaxChangesInFlight || (!sent.empty() && !is_change(sent.front())))
    return false;
  uint64_t needed = unflushed_bytes_ + bytes_to_remember(next->request);
  for (const Job* job : sent) needed += bytes_to_remember(job->request);
  if (needed <= kMaxUnflushedBytes) return true;
  if (!sent.empty()) return false;
  flush_for_room_.outage_began.reset();
  changes_.waiting.push_front(&flush_for_room_);
  return true;
}

void NbdClient::collect_answers() {
  const Status health = connection_->health();
  bool shutting_down = false;
  bool all_answered = true;
  for (Queue* queue : {&reads_, &changes_}) {
    std::erase_if(queue->sent, [&](Job* job) {
      all_answered &= is_answered(job);
      shutting_down |= met_shutdown(job);
      const bool repeat = met_shutdown(job) || (!health.ok() && job->request.error_number != 0);
      if (repeat || !is_answered(job)) return false;
      outage_began_.reset();
      finish(*job, outcome_of(job->request));
      return true;
    });
  }
  // A server that shuts down is heard out, so that no write on the old connection can land after a
  // newer write on the next connection.
  if (health.ok() && !(shutting_down && all_answered)) return;
  drop_connection();
  note_outage(health.ok() ? system_failure(ESHUTDOWN, uri_.text) : health.within(uri_.text));
}

Status NbdClient::outcome_of(const NbdClientRequest& request) const {
  if (request.error_number == 0) return {};
  if (request.kind == RequestKind::flush)
    return system_failure(request.error_number, "flush " + uri_.text);
  const bool changes = request.kind == RequestKind::write || request.kind == RequestKind::zero;
  return system_failure(request.error_number, fmt::format("{} {} at {}", changes ? "write" : "read",
                                                          uri_.text, request.range.begin));
}

void NbdClient::finish(Job& job, Status outcome) {
  if (job.request.kind == RequestKind::flush) {
    forget_changes();
    if (!outcome.ok()) flush_failure_ = outcome;
    if (&job == &flush_for_room_) return;
    outcome = std::exchange(flush_failure_, {});
  }
  if (job.request.kind == RequestKind::abandon_unflushed) forget_changes();
  if (is_change(&job) && outcome.ok()) remember_change(job.request);
  job.outcome = std::move(outcome);
  finished_.push_back(&job);
}

void NbdClient::remember_change(const NbdClientRequest& request) {
  // A server that takes no flush has no write cache to lose.
  if (!connection_->export_info().can_flush) return;
  unflushed_bytes_ += bytes_to_remember(request);
  unflushed_.push_back({request.range,
                        {request.data.begin(), request.data.end()},
                        request.flags & ~uint32_t{LIBNBD_CMD_FLAG_FAST_ZERO}});
}

void NbdClient::forget_changes() {
  unflushed_.clear();
  unflushed_bytes_ = 0;
}

// The jobs that were in flight go back to the front of their queues, in their order.
void NbdClient::drop_connection() {
  connection_.reset();
  for (Queue* queue : {&reads_, &changes_}) {
    for (Job* job : queue->sent) job->request.error_number = 0;
    queue->waiting.insert(queue->waiting.begin(), queue->sent.begin(), queue->sent.end());
    queue->sent.clear();
  }
}

// A caller that abandons its changes must not wait for the server, and wants none of them replayed.
void NbdClient::finish_changes_up_to_abandon() {
  std::deque<Job*>& waiting = changes_.waiting;
  const auto abandon = std::find_if(waiting.begin(), waiting.end(), [](const Job* job) {
    return job->request.kind == RequestKind::abandon_unflushed;
  });
  if (abandon == waiting.end()) return;
  for (auto job = waiting.begin(); job != abandon; ++job)
    finish(**job, fail(Fault::io, "{} is not connected", uri_.text));
  finish(**abandon, {});
  waiting.erase(waiting.begin(), abandon + 1);
}

// The limit is for the whole outage, so once it has passed each further job gets one attempt. A job
// keeps the start of its first outage, so that a request which crashes the server every time ends
// too, however many others are answered in between.
void NbdClient::note_outage(const Status& failure) {
  if (failure.ok() || (reads_.waiting.empty() && changes_.waiting.empty())) return;
  const Clock::time_point now = Clock::now();
  const Clock::time_point began = outage_began_.value_or(now);
  outage_began_ = began;
  for (Queue* queue : {&reads_, &changes_}) {
    std::erase_if(queue->waiting, [&](Job* job) {
      const Clock::time_point waiting_since = job->outage_began.value_or(began);
      job->outage_began = waiting_since;
      if (now <= waiting_since + kReconnectLimit && !failure.is(Fault::refused)) return false;
      finish(*job, failure);
      return true;
    });
  }
  if (finished_.empty()) std::this_thread::sleep_for(kReconnectPause);
}

Status NbdClient::reconnect() {
  NbdClientRequest replayed;  // must outlive a connection that fails while it is in flight
  TRY_ASSIGN(auto fresh, NbdClientConnection::open(uri_, closing_));
  const uint64_t size_bytes = fresh->export_info().size_bytes;
  if (round_down(size_bytes, first_found_.sector_bytes) != first_found_.size_bytes)
    return fail(Fault::refused, "{} came back with another size", uri_.text);
  for (const Change& change : unflushed_) {
    replayed = {.kind = change.data.empty() ? RequestKind::zero : RequestKind::write,
                .range = change.range,
                .data = change.data,
                .flags = change.flags};
    fresh->send(replayed);
    while (replayed.unanswered_commands > 0 && fresh->health().ok()) {
      if (fresh->exchange(closing_)) return fail(Fault::io, "{} is closed", uri_.text);
    }
    TRY(fresh->health().within(uri_.text));
    if (replayed.error_number == ESHUTDOWN) return outcome_of(replayed);
    if (replayed.error_number != 0) break;
  }
  if (const Status refused = outcome_of(replayed); !refused.ok()) {
    flush_failure_ = refused.within("cannot restore a write that the server may have lost");
    forget_changes();
  }
  connection_ = std::move(fresh);
  return {};
}

}  // namespace dormouse
