#include "cache/read/ssd_hit_reader.h"

#include <memory>
#include <optional>

namespace dormouse {
namespace {
// Checking and copying more than this would hold up the other completions on the device's thread.
constexpr uint64_t kMaxSsdHitBytes = 256 * KiB;
}  // namespace

// One read, from its lookup to its end. It holds the lock on its range.
struct SsdHitReader::Hit {
  Hit(SsdHitReader& reader, Range asked, MutableBytes buffer)
      : range(asked),
        out(buffer),
        pages(asked.widen(kPageBytes)),
        blocks(pages.widen(reader.store_.geometry.block_bytes)),
        guard(reader.page_locks_.try_share(blocks)) {}

  const Range range;
  const MutableBytes out;
  const Range pages;   // what DRAM will keep
  const Range blocks;  // what the sets' checksums cover
  const RangeLock::Guard guard;

  std::optional<LogEntry> log_entry;  // if there is none, `in_set` applies
  SetStore::Location in_set;

  uint64_t device_offset = 0;
  MutableBytes target;  // what the device reads into: `out` itself, or `bounce`
  Buffer bounce;
  Done done;
};

bool SsdHitReader::read(Range range, MutableBytes out) {
  Hit hit(*this, range, out);
  return locate(hit) && finish(hit, store_.device->read(hit.device_offset, hit.target));
}

bool SsdHitReader::start(Range range, MutableBytes out, Done done) {
  auto hit = std::make_unique<Hit>(*this, range, out);
  if (!locate(*hit)) return false;
  hit->done = std::move(done);
  const auto on_read = [this, started = hit.get()](const Status& outcome) {
    std::unique_ptr<Hit> owned(started);
    const bool served = finish(*owned, outcome);
    const Done tell = std::move(owned->done);
    owned.reset();  // first, because the engine may be destroyed once the caller has been told
    tell(served);
  };
  if (!store_.device->start_read(hit->device_offset, hit->target, on_read)) return false;
  std::ignore = hit.release();
  return true;
}

bool SsdHitReader::locate(Hit& hit) {
  if (hit.range.empty() || hit.blocks.size() > kMaxSsdHitBytes || !hit.guard.held()) return false;
  // The general path reads only the pages that DRAM lacks.
  for (const Range page : Pieces(hit.pages, kPageBytes)) {
    if (pages_.contains(page.begin)) return false;
  }
  if (store_.ring.overlaps(hit.blocks) || !locate_in_log_or_sets(hit)) return false;

  const bool aligned = reinterpret_cast<uintptr_t>(hit.out.data()) % kPageBytes == 0;
  if (!hit.log_entry && hit.range == hit.blocks && aligned) {
    hit.target = hit.out;
  } else {
    hit.bounce = Buffer(hit.log_entry ? hit.log_entry->stored_pages().size() : hit.blocks.size());
    hit.target = hit.bounce.span();
  }
  return true;
}

bool SsdHitReader::locate_in_log_or_sets(Hit& hit) {
  bool overlaps_log = false;
  const auto look_up = [&](const auto& index) {
    index.for_each(hit.blocks, [&](Range part, const LogEntry& entry) {
      overlaps_log = true;
      if (part.contains(hit.pages) && entry.kind == RecordKind::data) hit.log_entry = entry;
    });
  };
  if (!store_.log.empty() && !store_.log.try_with_index(look_up)) return false;
  std::optional<uint64_t> offset;
  if (hit.log_entry) {
    offset = store_.log.area().device_offset(hit.log_entry->stored_pages());
  } else if (!overlaps_log && store_.sets.locate(hit.blocks, hit.in_set)) {
    offset = hit.in_set.device_offset;
  }
  hit.device_offset = offset.value_or(0);
  return offset.has_value();
}

bool SsdHitReader::finish(Hit& hit, const Status& outcome) {
  if (!outcome.ok()) return false;
  Bytes pages;
  if (hit.log_entry) {
    Result<Bytes> payload = store_.log.check_payload(*hit.log_entry, hit.target, outcome);
    if (!payload.ok()) return false;
    pages = hit.log_entry->record_range.slice(*payload, hit.pages);
  } else {
    if (!store_.sets.confirm(hit.blocks, hit.in_set, hit.target)) return false;
    pages = hit.blocks.slice(hit.target, hit.pages);
  }
  for (const Range page : Pieces(hit.pages, kPageBytes))
    pages_.fill(page.begin, hit.pages.slice(pages, page));
  if (hit.target.data() != hit.out.data()) copy_bytes(hit.out, hit.pages.slice(pages, hit.range));
  activity_.note_request();
  store_.volumes.at(hit.range.begin).read_from_ssd.add(hit.range.size());
  return true;
}

}  // namespace dormouse
