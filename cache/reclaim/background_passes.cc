#include "cache/reclaim/background_passes.h"

namespace dormouse {
namespace {
// This many threads keep an SSD busy.
constexpr uint64_t kLanes = 3;
}  // namespace

void BackgroundPasses::start_for_volumes_short_of_share() {
  if (short_of_share_ == 0) return;
  for (Volume* volume : store_.volumes.all()) {
    const uint64_t bit = volume_bit(volume->id);
    if (tasks_.busy(volume->id) || (short_of_share_.fetch_and(~bit) & bit) == 0) continue;
    const Retry& retry = retries_.at(volume->id);
    const bool impaired = volume->disk.impaired();
    if (store_.runtime.now() < retry.at || !store_.shares.log_used(*volume, impaired ? 0.5 : 1))
      continue;
    uint64_t oldest = UINT64_MAX;
    store_.log.with_index([&](const auto& index) {
      index.for_each(Range::of_volume(volume->id), [&](Range, const LogEntry& entry) {
        if (entry.kind != RecordKind::lost) oldest = std::min(oldest, entry.position);
      });
    });
    if (oldest == UINT64_MAX) continue;
    const uint64_t head = store_.log.position().head;
    const uint64_t window = store_.log.area().size() / 10;
    const uint64_t before =
        impaired || retry.freed_nothing ? head : std::min(head, oldest + window);
    start(*volume, {.before = before, .may_relocate = false});
  }
}

void BackgroundPasses::start(Volume& volume, CompactionPass::Plan plan) {
  tasks_.start(volume.id, [this, &volume, plan = std::move(plan)] { run(volume, plan); });
}

void BackgroundPasses::run(Volume& volume, CompactionPass::Plan plan) {
  const IoGuard guard(volume.compaction_lock);
  if (store_.volumes.find(volume.id) != &volume) return;  // the volume has been removed
  Retry& retry = retries_.at(volume.id);
  const Disk& disk = volume.disk;
  plan.range = Range::of_volume(volume.id);
  plan.keep_going = [] { return true; };
  plan.may_write_back =
      disk.online() && !disk.down() && (disk.health().ok() || store_.runtime.now() >= retry.at);
  const uint64_t weight = store_.log.live().of(volume.id);
  const bool lanes_stored = store_dense_sets(plan);
  CompactionPass pass(store_, cleaner_, plan);
  const Status compacted = pass.run().status();
  if (!compacted.ok() && !compacted.is(Fault::not_serving) && !retry.freed_nothing)
    store_.runtime.warn("volume \"{}\" stays in the log: {}", volume.name, compacted.message());
  const bool succeeded = lanes_stored || pass.succeeded();
  if (succeeded) progress_ = true;
  retry.freed_nothing =
      store_.log.live().of(volume.id) >= weight && (!compacted.ok() || !plan.may_relocate);
  if (succeeded || (compacted.ok() && plan.may_write_back && !retry.freed_nothing)) {
    retry.backoff.reset();
    retry.at = Instant();
  } else if (!compacted.ok() || retry.freed_nothing) {
    retry.at = store_.runtime.now() + retry.backoff.next();
  }
}

// Returns true if any set was stored. Failures are ignored here, because the pass that follows does
// whatever the lanes leave, and so meets the same failures and reports them.
bool BackgroundPasses::store_dense_sets(CompactionPass::Plan plan) {
  if (static_cast<uint64_t>(std::popcount(tasks_.busy())) >= kLanes)
    return false;  // the passes of other volumes keep the SSD busy already
  std::atomic<bool> stored = false;
  std::array<std::unique_ptr<Thread>, kLanes> threads;
  plan.lanes = kLanes;
  for (auto& thread : threads) {
    thread = store_.runtime.try_spawn("dm-compaction", [this, plan, &stored] {
      CompactionPass lane(store_, cleaner_, plan);
      std::ignore = lane.store_dense_sets();
      if (lane.succeeded()) stored = progress_ = true;
    });
    ++plan.lane;
  }
  for (auto& thread : threads) thread.reset();  // waits for the thread
  return stored;
}

}  // namespace dormouse
