#include "replication/session/dispatcher.h"

#include <algorithm>

namespace dormouse {
namespace {

constexpr size_t kRequestWorkers = 64;

// Each volume has a lane for each of these, so that a disk which sleeps or hangs holds up only the
// requests that need it. Writes that wait for the standby must not queue behind writes that wait
// for room in the ring, since only the former free that room.
enum class Work : WorkerPool::LaneId { cache_read, disk_read, change, confirm, count };

WorkerPool::LaneId lane_for(Work work, Range range) {
  return volume_of(range.begin) * static_cast<uint32_t>(Work::count) + static_cast<uint32_t>(work);
}
constexpr WorkerPool::LaneId kFlushLane = kMaxVolumes * static_cast<uint32_t>(Work::count);
constexpr WorkerPool::LaneId kAcknowledgementLane = kFlushLane + 1;

}  // namespace

Dispatcher::Dispatcher(PairContext& context, Gate& gate)
    : engine_(context.engine),
      gate_(gate),
      workers_(context.runtime, "dm-request", kRequestWorkers) {}

void Dispatcher::submit(Term term, const IoRequest& request, IoCompletion& completion) {
  switch (request.operation) {
    case IoOperation::read:
      return submit_read(term, request, completion);
    case IoOperation::write:
      return submit_write(term, request, completion);
    case IoOperation::zero:
      return execute_on_worker(lane_for(Work::change, request.range), term, request, completion);
    case IoOperation::flush:
      return execute_on_worker(kFlushLane, term, request, completion);
    case IoOperation::block_status:
    case IoOperation::prefetch:
      return execute_on_worker(lane_for(Work::disk_read, request.range), term, request, completion);
  }
}

void Dispatcher::execute_on_worker(WorkerPool::LaneId lane, Term term, const IoRequest& request,
                                   IoCompletion& completion) {
  engine_.fast_path.submit_reads();  // the job may have to wait for a read that is being held back
  workers_.run(lane, [this, term, request, &completion] {
    completion.complete(gate_.execute(term, request));
  });
}

void Dispatcher::submit_read(Term term, const IoRequest& request, IoCompletion& completion) {
  if (gate_.try_read(term, request.range, request.buffer)) return completion.complete({});
  const auto done = [this, term, range = request.range, out = request.buffer,
                     &completion](bool served) {
    if (served && gate_.may_answer_read(term)) return completion.complete({});
    read_on_worker(term, IoRequest::read(range, out), completion);
  };
  // `done` runs on the SSD's thread, which must never have to do a worker's job itself.
  if (!workers_.ensure_thread() || !gate_.may_answer_read(term) ||
      !engine_.fast_path.start_read(request.range, request.buffer, done))
    read_on_worker(term, request, completion);
}

void Dispatcher::read_on_worker(Term term, const IoRequest& request, IoCompletion& completion) {
  // Asking what is cached may walk many sets under a lock, which an event loop should not wait for.
  workers_.run(lane_for(Work::cache_read, request.range), [this, term, request, &completion] {
    if (engine_.contents.is_cached(request.range))
      return completion.complete(gate_.execute(term, request));
    engine_.fast_path.submit_reads();
    workers_.continue_in(
        lane_for(Work::disk_read, request.range),
        [this, term, request, &completion] { completion.complete(gate_.execute(term, request)); });
  });
}

void Dispatcher::submit_write(Term term, const IoRequest& request, IoCompletion& completion) {
  const std::optional<Gate::AppendedWrite> write = gate_.try_append(term, request);
  if (!write)
    return execute_on_worker(lane_for(Work::change, request.range), term, request, completion);
  if (gate_.serves_unmirrored(term)) return completion.complete({});

  std::shared_ptr<Replica> replica = gate_.in_sync_replica(term);
  if (!replica) return finish_on_worker(*write, completion);
  const Lock lock(mutex_);
  unconfirmed_.push_back({*write, std::move(replica), &completion});
  plugged_ = true;
}

void Dispatcher::finish_on_worker(const Gate::AppendedWrite& write, IoCompletion& completion) {
  workers_.run(lane_for(Work::confirm, write.range),
               [this, write, &completion] { completion.complete(gate_.finish_write(write)); });
}

void Dispatcher::unplug() {
  engine_.fast_path.submit_reads();
  if (!plugged_) return;
  std::optional<UnconfirmedWrite> newest;
  bool already_confirming = true;
  {
    const Lock lock(mutex_);
    plugged_ = false;
    if (unconfirmed_.empty()) return;
    newest = unconfirmed_.back();
    already_confirming = std::exchange(confirming_, true);
  }
  // Sending from here saves a wake-up, and lets the standby work while the worker wakes.
  newest->replica->offer(newest->write.sequence);
  if (!already_confirming)
    workers_.run(kAcknowledgementLane, [this] { complete_confirmed_writes(); });
}

void Dispatcher::unplug_and_poll() {
  if (std::optional<UnconfirmedWrite> lone = take_lone_write()) {
    if (lone->replica->try_confirm(lone->write.sequence)) {
      lone->completion->complete(gate_.check_confirmed(lone->write));
    } else {
      const Lock lock(mutex_);
      unconfirmed_.insert(unconfirmed_.begin(), std::move(*lone));
      plugged_ = true;
    }
  }
  unplug();
}

std::optional<Dispatcher::UnconfirmedWrite> Dispatcher::take_lone_write() {
  if (!plugged_) return std::nullopt;
  const Lock lock(mutex_);
  if (confirming_ || unconfirmed_.size() != 1) return std::nullopt;
  UnconfirmedWrite lone = std::move(unconfirmed_.back());
  unconfirmed_.clear();
  return lone;
}

// Adds the writes that have been submitted meanwhile. If there are none at all, the job ends.
bool Dispatcher::take_unconfirmed(std::vector<UnconfirmedWrite>& writes) {
  const Lock lock(mutex_);
  std::ranges::move(unconfirmed_, std::back_inserter(writes));
  unconfirmed_.clear();
  confirming_ = !writes.empty();
  return confirming_;
}

void Dispatcher::complete_confirmed_writes() {
  std::vector<UnconfirmedWrite> writes;
  while (take_unconfirmed(writes)) {
    const std::shared_ptr<Replica> replica = writes.front().replica;
    writes.back().replica->offer(writes.back().write.sequence);
    const bool stream_works = replica->confirm(writes.front().write.sequence).ok();

    const uint64_t confirmed = replica->confirmed();
    std::erase_if(writes, [&](const UnconfirmedWrite& each) {
      if (each.replica != replica) return false;
      if (each.write.sequence <= confirmed) {
        each.completion->complete(gate_.check_confirmed(each.write));
        return true;
      }
      // The gate decides whether the write waits for another session, or needs the standby no more.
      if (!stream_works) finish_on_worker(each.write, *each.completion);
      return !stream_works;
    });
  }
}

}  // namespace dormouse
