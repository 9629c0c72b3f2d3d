#include "cache/write/bulk_writer.h"

namespace dormouse {
namespace {

constexpr uint64_t kMaxRunBytes = 4 * MiB;
// A bulk write costs a second flush, which less data than this does not repay, unless the log is
// tiny.
constexpr uint64_t kLeastBulkBytes = 2 * MiB;

// Calls `visit(const Record&, Bytes payload)` in order.
template <class Visitor>
void for_each_record(const Batch& batch, Visitor visit) {
  Bytes payloads = batch.payload;
  for (const Record& record : batch.records) {
    visit(record, payloads.first(record.payload_bytes()));
    payloads = payloads.subspan(record.payload_bytes());
  }
}

// Calls `visit` likewise for the parts of records that lie outside `sets`, and so must still be
// logged. Their checksums are still those of the whole records.
template <class Visitor>
void for_each_leftover(const Batch& run, const Ranges& sets, Visitor visit) {
  RangeSet in_bulk;
  in_bulk.add(sets);
  for_each_record(run, [&](const Record& record, Bytes payload) {
    for (const Range gap : in_bulk.gaps(record.range())) {
      Record part = record;
      part.address = gap.begin;
      part.length = gap.size();
      visit(part, payload.empty() ? payload : record.range().slice(payload, gap));
    }
  });
}

// What one record has for one set.
struct Part {
  Range range;
  Bytes data;
};

// A stream leaves its sets in the ring just as the SSD needs them, and then no copy is made.
std::optional<Bytes> image_in_ring(Range set, const std::vector<Part>& parts) {
  const std::byte* const start = parts.front().data.data();
  Address at = set.begin;
  for (const Part& part : parts) {
    if (part.range.begin != at || part.data.data() != start + (at - set.begin)) return std::nullopt;
    at = part.range.end;
  }
  if (at != set.end || reinterpret_cast<uintptr_t>(start) % kPageBytes != 0) return std::nullopt;
  return Bytes(start, set.size());
}

}  // namespace

BulkWriter::BulkWriter(Store& store, Compactor& compactor, SetCleaner& cleaner)
    : store_(store),
      compactor_(compactor),
      cleaner_(cleaner),
      least_bytes_(std::min(kLeastBulkBytes, store.geometry.log_bytes / 64)) {}

Ranges BulkWriter::whole_sets(const Batch& run) const {
  RangeSet data;
  for (const Record& record : run.records)
    record.kind == RecordKind::data ? data.add(record.range()) : data.remove(record.range());
  Ranges sets;
  for (const Range range : data.within()) {
    const Range whole = range.narrow(store_.geometry.set_bytes);
    if (whole.empty()) continue;
    // The standby of a shared disk does no bulk writes. It discards ranges that the active node has
    // written back, and only the log can tell which data arrived after the ranges were chosen.
    const Volume* volume = store_.volumes.find(volume_of(whole.begin));
    if (volume == nullptr || volume->mode != WriteMode::write_back || !volume->disk.online())
      continue;
    const uint64_t count = sets.size() + whole.size() / store_.geometry.set_bytes;
    if (!store_.shares.may_dirty_sets(*volume, count, true)) continue;
    for (const Range set : Pieces(whole, store_.geometry.set_bytes)) sets.push_back(set);
  }
  return sets;
}

bool BulkWriter::in_log(Range set) const {
  bool found = false;
  store_.log.with_index([&](const auto& index) {
    index.for_each(set, [&](Range, const LogEntry&) { found = true; });
  });
  return found;
}

bool BulkWriter::worthwhile(const Batch& run, const Ranges& sets) const {
  if (total_bytes(sets) < least_bytes_) return false;
  uint64_t records = sets.size();
  uint64_t bytes = sets.size() * BulkSet::payload_bytes(store_.geometry);
  for_each_leftover(run, sets, [&](const Record&, Bytes payload) {
    ++records;
    bytes += payload.size();
  });
  const LogArea& area = store_.log.area();
  return records <= area.max_frame_records() && bytes <= area.max_frame_payload();
}

Result<std::vector<BulkSet>> BulkWriter::write_sets(const Batch& run, const Ranges& sets) {
  const uint64_t set_bytes = store_.geometry.set_bytes;
  std::vector<std::vector<Part>> parts(sets.size());
  for_each_record(run, [&](const Record& record, Bytes payload) {
    const Range range = Range::sized(record.address, payload.size());
    auto set = std::partition_point(sets.begin(), sets.end(),
                                    [&](Range each) { return each.end <= range.begin; });
    for (; set != sets.end() && set->overlaps(range); ++set) {
      parts[static_cast<size_t>(set - sets.begin())].push_back(
          {set->clip(range), range.slice(payload, set->clip(range))});
    }
  });
  std::vector<Bytes> images;
  for (size_t i = 0; i < sets.size(); ++i) {
    if (const std::optional<Bytes> in_ring = image_in_ring(sets[i], parts[i])) {
      images.push_back(*in_ring);
      continue;
    }
    if (images_.size() == 0) images_ = Buffer(kMaxRunBytes);
    const MutableBytes image = images_.span(i * set_bytes, set_bytes);
    for (const Part& part : parts[i]) copy_bytes(sets[i].slice(image, part.range), part.data);
    images.emplace_back(image);
  }
  return store_.sets.write_bulk_sets(sets, images);
}

Result<uint64_t> BulkWriter::write_after(uint64_t logged) {
  const Batch run =
      store_.ring.batch_after(logged, store_.log.area().max_frame_records(), kMaxRunBytes);
  if (run.payload.size() < least_bytes_ || store_.log.fullness() > Log::kClientLimit - 0.1)
    return logged;
  Ranges sets = whole_sets(run);
  // A compaction pass in progress could store the log's older data over the new set. So a set with
  // entries in the log is written in bulk only if compaction can be paused.
  const auto has_older_entries = [this](Range set) { return in_log(set); };
  std::vector<IoGuard> no_compaction;
  if (std::any_of(sets.begin(), sets.end(), has_older_entries)) {
    no_compaction = compactor_.try_pause(sets);
    if (no_compaction.empty()) std::erase_if(sets, has_older_entries);
  }
  if (!worthwhile(run, sets)) return logged;
  TRY(cleaner_.reclaim());
  if (store_.sets.usage().free_sets < sets.size()) return logged;
  TRY_ASSIGN(const std::vector<BulkSet> bulk_sets, write_sets(run, sets));
  if (bulk_sets.empty()) return logged;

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
  for (const BulkSet& bulk_set : bulk_sets)
    frame.records.push_back(bulk_set.encode(last, payloads));
  frame.payload = payloads;
  store_.out_of_sync.note(run.records);
  TRY_ASSIGN(const bool committed, store_.commit_bulk_sets(frame, bulk_sets));
  if (!committed) return logged;
  cleaner_.note_bulk_write(sets);
  return last;
}

}  // namespace dormouse
