#include "cache/write/committer.h"

namespace dormouse {
namespace {
constexpr Duration kCommitDelay = 200ms;
}

Committer::Committer(Store& store, Compactor& compactor, SetCleaner& cleaner)
    : store_(store),
      compactor_(compactor),
      bulk_writer_(store, compactor, cleaner),
      commit_(store.runtime, store.log.position().last_sequence,
              [this] {
                Result<uint64_t> reached = commit_round();
                if (!reached.ok()) store_.ring.close(reached.status());
                return reached;
              }),
      worker_(store.runtime) {}

void Committer::start() {
  started_ = true;
  worker_.start("dm-commit", [this] { return step(); });
}

void Committer::stop() { worker_.stop(); }

void Committer::schedule_commit() {
  if (!timer_running_ || store_.ring.quarter_full()) worker_.wake();
}

void Committer::hurry() {
  hurried_ = true;
  worker_.wake();
}

Status Committer::sync(Duration patience) {
  const uint64_t sequence = store_.ring.last_sequence();
  if (store_.shares.overcommitted()) TRY(await_room(sequence, patience));
  return commit_.reach(sequence);
}

// The thread that runs a commit round waits for room in the log without limit. So while room is in
// doubt, the caller leaves the round to the worker and only watches, which lets it give up.
Status Committer::await_room(uint64_t sequence, Duration patience) {
  const Instant began = store_.runtime.now();
  while (commit_.reached() < sequence && store_.shares.overcommitted() && started_ &&
         !store_.stopping && store_.device->health().ok()) {
    const Duration waited = store_.runtime.now() - began;
    for (const Volume* volume : store_.volumes.all()) {
      const Disk& disk = volume->disk;
      if (waited < std::min(patience, disk.io_timeout()) || disk.health().ok() ||
          store_.log.fullness() < Log::kClientLimit - 0.1 || !store_.shares.log_used(*volume) ||
          store_.log.live().of(volume->id) == 0)
        continue;
      return fail(Fault::io, "the cache's log is full of data for volume \"{}\": {}", volume->name,
                  disk.health().message());
    }
    hurry();
    store_.runtime.sleep(poll_interval(waited));
  }
  return {};
}

// Writes one frame, and returns its last sequence number.
Result<uint64_t> Committer::log_after(uint64_t logged) {
  TRY_ASSIGN(const uint64_t written_in_bulk, bulk_writer_.write_after(logged));
  if (written_in_bulk > logged) {
    // The bulk writer has flushed these records already.
    store_.ring.release_logged(written_in_bulk);
    return written_in_bulk;
  }
  const LogArea& area = store_.log.area();
  const Batch batch =
      store_.ring.batch_after(logged, area.max_frame_records(), area.max_frame_payload());
  store_.out_of_sync.note(batch.records);
  TRY(store_.log.append(batch, store_.out_of_sync.accounted_sequence()));
  return batch.records.back().sequence;
}

// Logs everything that the ring holds now. Those records are durable once the flush has returned,
// and only then may the ring reuse their space.
Result<uint64_t> Committer::commit_round() {
  const uint64_t target = store_.ring.last_sequence();
  for (uint64_t logged = store_.log.position().last_sequence; logged < target;) {
    TRY_ASSIGN(logged, log_after(logged));
    if (store_.log.fullness() > Log::kCompactAbove) compactor_.wake();
  }
  TRY_ASSIGN(const uint64_t last_durable, store_.log.flush());
  store_.ring.release_logged(last_durable);
  return last_durable;
}

bool Committer::has_work() const {
  // The ring is checked before the log. In the other order, a client's commit between the two
  // checks would leave a flush marker owing that neither check saw.
  if (!synced()) return true;
  const Log::Position log = store_.log.position();
  return !log.has_flush_marker || log.accounted_sequence < store_.out_of_sync.accounted_sequence();
}

Duration Committer::step() {
  timer_running_ = false;
  if (!has_work()) {
    due_ = kNever;
    return 1h;
  }
  timer_running_ = true;
  const Instant now = store_.runtime.now();
  due_ = std::min(due_, now + kCommitDelay);
  const bool hurried = hurried_.exchange(false) || store_.ring.quarter_full();
  const bool has_records = !synced();
  if (now < due_ && !(hurried && has_records)) return due_ - now;
  due_ = kNever;
  const Status done = has_records
                          ? commit_.reach(store_.ring.last_sequence())
                          : store_.log.write_flush_marker(store_.out_of_sync.accounted_sequence());
  if (store_.log.fullness() > Log::kCompactAbove) compactor_.wake();
  return done.ok() ? 0s : 1s;
}

}  // namespace dormouse
