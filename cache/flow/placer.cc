#include "cache/flow/placer.h"

namespace dormouse {
namespace {

constexpr uint64_t kMaxRunBytes = 4 * MiB;
// Placing costs a second flush, which less than this does not repay, unless the log is tiny.
constexpr uint64_t kLeastPlacedBytes = 2 * MiB;

// Calls `visit(const Record&, Bytes payload)` in order.
template <class Visitor>
void for_each_record(const Batch& batch, Visitor visit) {
  Bytes payloads = batch.payload;
  for (const Record& record : batch.records) {
    visit(record, payloads.first(record.payload_bytes()));
    payloads = payloads.subspan(record.payload_bytes());
  }
}

// The same for the parts of records that lie outside `sets`, and so must still be logged. Their
// checksums are still those of the whole records.
template <class Visitor>
void for_each_leftover(const Batch& run, const Ranges& sets, Visitor visit) {
  RangeSet placed;
  placed.add(sets);
  for_each_record(run, [&](const Record& record, Bytes payload) {
    for (const Range gap : placed.gaps(record.range())) {
      Record part = record;
      part.address = gap.begin;
      part.length = gap.size();
      visit(part, payload.empty() ? payload : record.range().slice(payload, gap));
    }
  });
}

}  // namespace

Placer::Placer(Store& store, Folder& folder, Destager& destager)
    : store_(store),
      folder_(folder),
      destager_(destager),
      least_bytes_(std::min(kLeastPlacedBytes, store.geometry.log_bytes / 64)) {}

Ranges Placer::whole_sets(const Batch& run) const {
  RangeSet data;
  for (const Record& record : run.records)
    record.kind == RecordKind::data ? data.add(record.range()) : data.remove(record.range());
  Ranges sets;
  for (const Range range : data.within()) {
    const Range whole = range.narrow(store_.geometry.set_bytes);
    if (whole.empty()) continue;
    // A shared disk's standby drops whole ranges, trusting that what arrives meanwhile is logged.
    const Volume* volume = store_.volumes.find(volume_of(whole.begin));
    if (volume == nullptr || volume->mode != WriteMode::write_back || !volume->disk.online())
      continue;
    const uint64_t count = sets.size() + whole.size() / store_.geometry.set_bytes;
    if (!store_.shares.may_dirty_sets(*volume, count, true)) continue;
    for (const Range set : Pieces(whole, store_.geometry.set_bytes)) sets.push_back(set);
  }
  return sets;
}

bool Placer::in_log(Range set) const {
  bool found = false;
  store_.log.with_index([&](const auto& index) {
    index.for_each(set, [&](Range, const LogEntry&) { found = true; });
  });
  return found;
}

bool Placer::worth_it(const Batch& run, const Ranges& sets) const {
  if (total_bytes(sets) < least_bytes_) return false;
  uint64_t records = sets.size();
  uint64_t bytes = sets.size() * Placement::payload_bytes(store_.geometry);
  for_each_leftover(run, sets, [&](const Record&, Bytes payload) {
    ++records;
    bytes += payload.size();
  });
  const LogArea& area = store_.log.area();
  return records <= area.max_frame_records() && bytes <= area.max_frame_payload();
}

Result<std::vector<Placement>> Placer::write_sets(const Batch& run, const Ranges& sets) {
  if (images_.size() == 0) images_ = Buffer(kMaxRunBytes);
  const uint64_t set_bytes = store_.geometry.set_bytes;
  for_each_record(run, [&](const Record& record, Bytes payload) {
    const Range range = Range::sized(record.address, payload.size());
    auto set = std::partition_point(sets.begin(), sets.end(),
                                    [&](Range each) { return each.end <= range.begin; });
    for (; set != sets.end() && set->overlaps(range); ++set) {
      const MutableBytes image =
          images_.span(static_cast<size_t>(set - sets.begin()) * set_bytes, set_bytes);
      copy_bytes(set->slice(image, set->clip(range)), range.slice(payload, set->clip(range)));
    }
  });
  return store_.sets.write_aside(sets, images_.span(0, total_bytes(sets)));
}

Result<uint64_t> Placer::place_after(uint64_t logged) {
  const Batch run =
      store_.ring.batch_after(logged, store_.log.area().max_frame_records(), kMaxRunBytes);
  if (run.payload.size() < least_bytes_ || store_.log.fullness() > Log::kClientLimit - 0.1)
    return logged;
  Ranges sets = whole_sets(run);
  // A fold that is under way would put the log's older data over the new.
  const auto logged_before = [this](Range set) { return in_log(set); };
  std::vector<IoGuard> no_fold;
  if (std::any_of(sets.begin(), sets.end(), logged_before)) {
    no_fold = folder_.hold_if_idle(sets);
    if (no_fold.empty()) std::erase_if(sets, logged_before);
  }
  if (!worth_it(run, sets)) return logged;
  TRY(destager_.reclaim());
  if (store_.sets.usage().free_sets < sets.size()) return logged;
  TRY_ASSIGN(const std::vector<Placement> placements, write_sets(run, sets));
  if (placements.empty()) return logged;

  Batch frame;
  std::vector<std::byte> payloads;
  for_each_leftover(run, sets, [&](Record record, Bytes payload) {
    record.payload_checksum =
        Record::describe(record.kind, record.range(), payload).payload_checksum;
    record.seal();
    frame.records.push_back(record);
    payloads.insert(payloads.end(), payload.begin(), payload.end());
  });
  const uint64_t last = run.records.back().sequence;
  for (const Placement& placement : placements)
    frame.records.push_back(placement.encode(last, payloads));
  frame.payload = payloads;
  store_.changes.note(run.records);
  TRY_ASSIGN(const bool committed, store_.commit_placements(frame, placements));
  if (!committed) return logged;
  destager_.note_placed(sets);
  return last;
}

}  // namespace dormouse
