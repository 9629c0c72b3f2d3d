#include "cache/flow/folder.h"

namespace dormouse {
namespace {
constexpr double kWindowShare = 0.1;
constexpr uint64_t kLanes = 3;
// Writers are slowed from the first mark, and held to the rate of folding at the second.
constexpr double kPaceFrom = 0.62;
constexpr double kPaceFullyAt = 0.77;
constexpr Duration kLongestPause = 100ms;
// How long emptying a volume may keep the tail waiting.
constexpr Duration kEmptyingSlice = 200ms;
}  // namespace

Folder::Folder(Store& store, Destager& destager)
    : store_(store), destager_(destager), pass_lock_(store.runtime), worker_(store.runtime) {}

void Folder::start() {
  worker_.start("dm-fold", [this] { return step(); });
}

Duration Folder::step() {
  if (store_.log.fullness() <= Log::kFoldAbove) return 1h;
  const Instant began = store_.runtime.now();
  if (began < retry_at_.load()) return retry_at_.load() - began;

  const IoGuard guard(pass_lock_);
  const uint64_t tail = store_.log.position().tail;
  const double fullness_at_start = store_.log.fullness();
  const FoldPass::Plan plan{.before = store_.log.window_end(kWindowShare),
                            .keep_going = [] { return true; }};
  store_dense_sets(plan);
  const Status folded = FoldPass(store_, destager_, plan).run().status();
  const double fullness_before = store_.log.fullness();
  if (const Status stored = store_.checkpoint(); !stored.ok()) {
    store_.log.close(stored);
    return 1h;
  }
  const Instant ended = store_.runtime.now();
  if (folded.ok() && store_.log.position().tail > tail) {
    const double rate = std::max(fullness_before - store_.log.fullness(), kWindowShare) /
                        seconds(ended - began + 1us);
    freed_share_per_second_ =
        freed_share_per_second_ == 0 ? rate : 2 / (1 / freed_share_per_second_ + 1 / rate);
    backoff_.reset();
    return 0s;
  }
  if (!folded.ok() && !folded.is(Fault::not_serving))
    store_.runtime.warn("cannot make room in the log: {}", folded.message());
  // One failing disk must not slow the others, but carrying its data round and round gains nothing.
  const bool freed_some = store_.log.fullness() < fullness_at_start - kWindowShare / 4;
  retry_at_ =
      ended + (freed_some && store_.log.fullness() > kPaceFrom ? Duration(10ms) : backoff_.next());
  return 0s;
}

void Folder::store_dense_sets(FoldPass::Plan plan) {
  std::array<std::unique_ptr<Thread>, kLanes> joined_on_return;
  plan.lanes = kLanes;
  for (auto& thread : joined_on_return) {
    thread = store_.runtime.spawn("dm-fold", [this, plan] {
      // The pass that follows meets the same failure, and reports it.
      std::ignore = FoldPass(store_, destager_, plan).store_dense_sets();
    });
    ++plan.lane;
  }
}

Result<std::vector<Address>> Folder::empty(Volume& volume, Need need, const KeepGoing& keep_going) {
  Instant began;
  FoldPass::Plan plan{
      .range = Range::of_volume(volume.id), .emptying = true, .need = need, .keep_going = [&] {
        const bool tail_waits = store_.log.fullness() > Log::kFoldAbove &&
                                store_.runtime.now() - began > kEmptyingSlice;
        return !tail_waits && keep_going();
      }};
  std::vector<Address> stored;
  Status status;
  ++volume.emptying;
  // A second sweep stores the blocks that the first has made whole.
  for (bool carried = false; !plan.range.empty() && keep_going();) {
    const IoGuard guard(pass_lock_);
    began = store_.runtime.now();
    Result<FoldPass::Outcome> outcome = FoldPass(store_, destager_, plan).run();
    notice();  // what the pass carried may have filled the log
    status = outcome.status();
    if (!outcome.ok()) break;
    stored.insert(stored.end(), outcome->stored_sets.begin(), outcome->stored_sets.end());
    carried |= outcome->carried;
    plan.range = outcome->rest;
    if (plan.range.empty() && carried && std::exchange(plan.may_carry, false))
      plan.range = Range::of_volume(volume.id);
  }
  --volume.emptying;
  TRY(status);
  return stored;
}

void Folder::forget(const std::function<Ranges()>& choose) {
  const IoGuard guard(pass_lock_);  // or a pass would carry the data back in
  const uint64_t head = store_.log.position().head;
  for (const Range range : choose()) {
    store_.sets.invalidate(range);
    store_.log.forget(range, head);
  }
  retry_at_ = Instant();
}

Status Folder::turn_over() {
  for (const uint64_t head = store_.log.position().head; store_.log.position().tail < head;) {
    const IoGuard guard(pass_lock_);
    const FoldPass::Plan plan{.before = store_.log.window_end(kWindowShare),
                              .keep_going = [] { return true; }};
    TRY(FoldPass(store_, destager_, plan).run());
    TRY(store_.checkpoint());
  }
  return {};
}

void Folder::pace(uint64_t bytes) {
  const double pressure = (store_.log.fullness() - kPaceFrom) / (kPaceFullyAt - kPaceFrom);
  const double rate = freed_share_per_second_;
  if (pressure <= 0 || rate == 0) return;
  const Duration cost = from_seconds(store_.log.share_of(bytes, 1) / rate * pressure);
  const Instant now = store_.runtime.now();
  Duration pause;
  {
    const Lock lock(mutex_);
    next_write_at_ = std::min(std::max(next_write_at_, now) + cost, now + kLongestPause);
    pause = next_write_at_ - now;
  }
  // Shorter pauses add up in next_write_at_ until one is worth a system call.
  if (pause > 500us) store_.runtime.sleep(pause);
}

}  // namespace dormouse
