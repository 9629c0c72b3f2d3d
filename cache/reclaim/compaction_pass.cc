#include "cache/reclaim/compaction_pass.h"

namespace dormouse {
namespace {
// Relocated records may fill the first share of the log. One pass may add the second share, which
// fits in the part of the log that clients cannot use.
constexpr double kMaxRelocatedShare = 0.25;
constexpr double kMaxRelocatedPerPass = 0.15;
// A set is dense, and worth a slot, once the log has an eighth of it.
constexpr uint64_t kDenseDivisor = 8;
// As a number of spare sets, this lets data go only into a set that has a slot already.
constexpr uint64_t kOnlyIfMapped = UINT64_MAX;
// With several volumes, relocation stops at this fullness, and leaves the rest for relogging.
constexpr double kRelocationLimit = 0.9;
// Zeroing a real disk can take hours, and the log cannot wait for that.
constexpr Duration kZeroingPerPass = 200ms;
}  // namespace

double CompactionPass::relocation_cost(const Log& log, uint64_t payload_bytes) {
  return log.share_of(payload_bytes + 2 * sizeof(Record), 1 + payload_bytes / kMaxPayloadBytes);
}

// In write-around mode writes stay out of the sets, unless the disk cannot take them.
bool CompactionPass::may_store() const {
  return volume_.mode != WriteMode::write_around || !volume_.disk.online() ||
         volume_.disk.impaired();
}

CompactionPass::CompactionPass(Store& store, SetCleaner& cleaner, Plan plan)
    : store_(store),
      cleaner_(cleaner),
      plan_(std::move(plan)),
      volume_(store.volumes.at(plan_.range.begin)),
      head_(store.log.position().head),
      relocate_before_(plan_.evacuating ? head_ : plan_.before),
      image_(store.geometry.set_bytes) {}

void CompactionPass::choose_jobs() {
  const uint64_t set_bytes = store_.geometry.set_bytes;
  store_.log.with_index([&](const auto& index) {
    RangeSet sets;
    index.for_each(plan_.range, [&](Range range, const LogEntry& entry) {
      const bool chosen =
          plan_.evacuating ? entry.kind != RecordKind::lost : entry.position < plan_.before;
      if (!chosen) return;
      const Range zeroed_sets = reads_as_zero(entry.kind) ? range.narrow(set_bytes) : Range();
      if (zeroed_sets.empty()) return sets.add(range.widen(set_bytes));
      jobs_.push_back({zeroed_sets, {{zeroed_sets, entry}}});
      sets.add({round_down(range.begin, set_bytes), zeroed_sets.begin});
      sets.add({zeroed_sets.end, round_up(range.end, set_bytes)});
    });
    for (const Range run : sets.within()) {
      for (const Range set : Pieces(run, set_bytes)) {
        if (set.begin / set_bytes % plan_.lanes != plan_.lane) continue;
        Job& job = jobs_.emplace_back(Job{set, {}});
        index.for_each(set, [&](Range range, const LogEntry& entry) {
          job.extents.push_back({range, entry});
        });
      }
    }
  });
  std::sort(jobs_.begin(), jobs_.end(),
            [](const Job& a, const Job& b) { return a.range.begin < b.range.begin; });
  const double free_share = 1.0 - store_.log.fullness();
  relocation_budget_ = std::min(
      {kMaxRelocatedPerPass, kMaxRelocatedShare - plan_.relocated_share, free_share * 0.75});
}

Result<CompactionPass::Outcome> CompactionPass::run() {
  choose_jobs();
  // Nothing may reach a set or a disk before the log holds it durably (log invariant 6).
  TRY(store_.log.flush());
  for (const Job& job : jobs_) {
    if (const Status health = store_.stopping ? stopped() : store_.device->health(); !health.ok()) {
      keep_first_failure(health);
      break;
    }
    const LogExtent& first = job.extents.front();
    keep_first_failure(reads_as_zero(first.value.kind) && first.range == job.range
                           ? compact_zeroes(first)
                           : compact_set(job));
    if (direct_write_back_ && direct_write_back_->due())
      keep_first_failure(direct_write_back_->finish());
    if (outcome_.rest.empty() && !plan_.keep_going())
      outcome_.rest = {job.range.end, plan_.range.end};
    if (!outcome_.rest.empty()) break;
  }
  keep_first_failure(write_relocated());
  if (direct_write_back_) keep_first_failure(direct_write_back_->finish());
  cleaner_.wake_if_short_of_sets();
  TRY(first_failure_);
  return std::move(outcome_);
}

Status CompactionPass::store_dense_sets() {
  choose_jobs();
  TRY(store_.log.flush());
  for (Job& job : jobs_) {
    if (store_.stopping || reclaim_failed_) break;
    // Memory no longer has the data of these, and the SSD need not be asked for what is obsolete.
    std::erase_if(job.extents, [this](const LogExtent& extent) { return is_overwritten(extent); });
    uint64_t data_bytes = 0;
    for (const auto& [range, entry] : job.extents)
      data_bytes += entry.kind == RecordKind::data ? range.size() : 0;
    if (!is_dense(data_bytes) || !may_store()) continue;
    RangeSet known = read_extents(job).known;
    if (is_dense(known.bytes())) TRY(store_whole_blocks(job.range, known, 0));
  }
  return {};
}

bool CompactionPass::is_overwritten(const LogExtent& extent) const {
  bool overwritten = store_.ring.overlaps(extent.range);
  store_.log.with_index([&](const auto& index) {
    index.for_each(extent.range, [&](Range, const LogEntry& entry) {
      overwritten |= entry.origin != extent.value.origin;
    });
  });
  return overwritten;
}

bool CompactionPass::is_dense(uint64_t bytes) const {
  return bytes >= store_.geometry.set_bytes / kDenseDivisor;
}

void CompactionPass::keep_first_failure(const Status& outcome) {
  if (first_failure_.ok()) first_failure_ = outcome;
}

Status CompactionPass::compact_zeroes(const LogExtent& extent) {
  if (!plan_.evacuating && plan_.may_relocate && volume_.evacuations == 0 &&
      relocation_budget_ > 0) {
    return relocate(extent.value.kind, extent.range, {});
  }
  const bool may_deallocate = extent.value.kind == RecordKind::hole;
  for (Address at = extent.range.begin; at < extent.range.end;) {
    const Range piece = extent.range.piece(at, volume_.disk.zero_step_bytes(may_deallocate));
    at = piece.end;
    if (!plan_.may_write_back || (!plan_.evacuating && spent_zeroing_ >= kZeroingPerPass)) break;
    const Instant began = store_.runtime.now();
    TRY(disk().zero(piece, extent.value.kind));
    spent_zeroing_ += store_.runtime.now() - began;
    if (disk().due()) TRY(disk().finish());
    if (store_.stopping || !plan_.keep_going()) {
      outcome_.rest = {piece.end, plan_.range.end};
      break;
    }
  }
  return {};
}

CompactionPass::SetImage CompactionPass::read_extents(const Job& job) {
  SetImage contents;
  for (const LogExtent& extent : job.extents) {
    const MutableBytes out = job.range.slice(image_.span(), extent.range);
    const auto read = [&] { return store_.log.read(extent, out); };
    Status outcome = extent.value.kind == RecordKind::data &&
                             store_.read_from_memory(extent.range, extent.value.position, out)
                         ? Status()
                         : read();
    // A loss is recorded for good, whereas a device's error may pass, so the read is tried again.
    for (; outcome.is(Fault::io) && read_retries_left_ > 0 && !store_.stopping;
         --read_retries_left_) {
      store_.runtime.sleep(1s);
      outcome = read();
    }
    contents.superseded |= outcome.is(Fault::refused);
    (outcome.ok() ? contents.known : contents.lost).add(extent.range);
  }
  return contents;
}

Status CompactionPass::compact_set(const Job& job) {
  const Range set = job.range;
  const Geometry& geometry = store_.geometry;
  SetImage contents = read_extents(job);
  if (store_.stopping) return stopped();
  // The caller of an evacuation needs either the replaced write or the later write on the disk, so
  // the set is left for another pass, which will see the later write.
  if (contents.superseded && plan_.evacuating) {
    outcome_.rest = {set.begin, plan_.range.end};
    return {};
  }
  RangeSet& known = contents.known;

  const bool dense = is_dense(known.bytes());
  const uint64_t spare_if_sparse = plan_.evacuating ? geometry.set_count / 4 : kOnlyIfMapped;
  if (may_store()) TRY(store_whole_blocks(set, known, dense ? 0 : spare_if_sparse));
  // If sparse data cannot be relocated, spending a slot on it is still better than waking the disk.
  if (may_store() && !plan_.evacuating && !may_relocate(known))
    TRY(store_whole_blocks(set, known, 0));

  RangeSet completed = complete_blocks(set, contents);
  if (!contents.lost.empty()) {
    store_.report_corrupt(contents.lost.within());
    for (const Range range : contents.lost.within()) TRY(relocate(RecordKind::lost, range, {}));
    // The loss is logged first, because a direct write-back may drop the corrupt block from its
    // set, and until now that block was the only evidence of the loss.
    TRY(write_relocated());
  }
  // Dense data that found no set is not relocated, since it would soon reach the tail again.
  const bool no_room = dense && reclaim_failed_;
  const RangeSet& relocatable = plan_.evacuating || no_room ? completed : known;
  if (may_store() && may_relocate(relocatable)) {
    for (const Range range : relocatable.within()) {
      TRY(relocate(RecordKind::data, range, set.slice(image_.span(), range)));
      known.remove(range);
    }
  }
  return write_to_disk(set, known);
}

Status CompactionPass::store_whole_blocks(Range set, RangeSet& known, uint64_t spare_sets) {
  Ranges runs;
  for (const Range run : known.within())
    append_range(runs, run.narrow(store_.geometry.block_bytes));
  if (runs.empty()) return {};
  const bool dense = is_dense(total_bytes(runs));
  if (!store_.shares.may_dirty_sets(volume_, 1, dense) &&
      store_.sets.blocks(set, SetStore::Want::dirty_only).empty()) {
    reclaim_failed_ |= dense;
    return {};
  }
  bool claimed = store_.sets.allocate(set.begin, spare_sets);
  if (!claimed && spare_sets == 0 && !reclaim_failed_) {
    TRY(cleaner_.reclaim());
    claimed = store_.sets.allocate(set.begin, 0);
    reclaim_failed_ = !claimed;
  }
  if (!claimed) return {};
  TRY_ASSIGN(const bool stored, store_.sets.store(set, image_.span(), runs));
  if (!stored) return {};
  for (const Range run : runs) {
    store_.log.drop(run, head_);
    known.remove(run);
  }
  outcome_.stored_sets.push_back(set.begin);
  stored_ = true;
  cleaner_.wake_if_short_of_sets();
  return {};
}

// Fills in, from the sets, the rest of each block that is known in part. Returns the blocks that
// this made whole.
RangeSet CompactionPass::complete_blocks(Range set, SetImage& contents) {
  const uint64_t block_bytes = store_.geometry.block_bytes;
  RangeSet covered = contents.known;
  covered.add(contents.lost.within());
  RangeSet completed;
  Buffer base;
  for (const Range run : contents.known.within()) {
    for (const Address edge : {run.begin, run.end - 1}) {
      const Range block = Range::sized(round_down(edge, block_bytes), block_bytes);
      const Ranges gaps = covered.gaps(block);
      if (gaps.empty()) continue;
      covered.add(block);
      if (base.size() == 0) base = Buffer(block_bytes);
      const SetStore::Found found = store_.sets.read(block, base.span(), SetStore::Want::all);
      if (!found.corrupt.empty()) contents.lost.add(gaps);
      if (found.clean.empty() && found.dirty.empty()) continue;
      for (const Range gap : gaps)
        copy_bytes(set.slice(image_.span(), gap), block.slice(base.span(), gap));
      contents.known.add(gaps);
      if (contents.known.gaps(block).empty()) completed.add(block);
    }
  }
  return completed;
}

bool CompactionPass::may_relocate(const RangeSet& ranges) const {
  if (!plan_.may_relocate || (!plan_.evacuating && volume_.evacuations > 0)) return false;
  double cost = 0;
  for (const Range range : ranges.within()) cost += relocation_cost(store_.log, range.size());
  const double taken =
      std::max(store_.log.fullness(), Log::kClientLimit) + store_.promised_to_relocate;
  return cost <= relocation_budget_ &&
         (!store_.volumes.several() || taken + cost <= kRelocationLimit);
}

Status CompactionPass::relocate(RecordKind kind, Range range, Bytes data) {
  for (const Range piece :
       Pieces(range, kind == RecordKind::data ? kMaxPayloadBytes : 2 * kMaxVolumeBytes)) {
    relocated_.push_back({.address = piece.begin, .length = piece.size(), .kind = kind});
  }
  relocated_payload_.insert(relocated_payload_.end(), data.begin(), data.end());
  outcome_.relocated |= kind == RecordKind::data;
  const double cost = relocation_cost(store_.log, data.size());
  relocation_budget_ -= cost;
  promised_ += cost;
  store_.promised_to_relocate += cost;
  const bool enough = relocated_payload_.size() >= 4 * MiB ||
                      (store_.volumes.several() && promised_ >= (1 - kRelocationLimit) / 4);
  return enough ? write_relocated() : Status();
}

Status CompactionPass::write_relocated() {
  if (relocated_.empty()) return {};
  const std::vector<std::byte> payload = std::exchange(relocated_payload_, {});
  Status written = store_.log.relocate({std::exchange(relocated_, {}), payload}, relocate_before_);
  store_.promised_to_relocate -= std::exchange(promised_, 0);
  return written;
}

DirectWriteBack& CompactionPass::disk() {
  return direct_write_back_ ? *direct_write_back_
                            : direct_write_back_.emplace(store_, volume_, head_, plan_.reason);
}

Status CompactionPass::write_to_disk(Range set, const RangeSet& ranges) {
  if (!plan_.may_write_back) return {};
  for (const Range range : ranges.within())
    keep_first_failure(disk().write(range, set.slice(image_.span(), range)));
  return {};
}

}  // namespace dormouse
