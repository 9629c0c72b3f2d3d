#include "cache/reclaim/relog.h"

namespace dormouse {

Result<bool> relog_tail(Store& store, uint64_t before) {
  std::vector<LogExtent> extents;
  store.log.with_index([&](const auto& index) {
    index.for_each(Range::everything(), [&](Range range, const LogEntry& entry) {
      if (entry.position < before) extents.push_back({range, entry});
    });
  });
  std::stable_sort(extents.begin(), extents.end(), [](const LogExtent& a, const LogExtent& b) {
    return a.value.position < b.value.position;
  });

  const LogArea& area = store.log.area();
  const Buffer payload(area.max_frame_payload());
  std::vector<Record> records;
  uint64_t filled = 0;
  const auto write_frame = [&] {
    return store.log.relog({std::exchange(records, {}), payload.span(0, std::exchange(filled, 0))},
                           before);
  };
  for (const auto& [range, entry] : extents) {
    if (store.stopping) return stopped();
    Record record{.address = range.begin, .length = range.size(), .kind = entry.kind};
    if (records.size() == area.max_frame_records() ||
        filled + record.payload_bytes() > payload.size())
      TRY(write_frame());
    const MutableBytes out = payload.span(filled, record.payload_bytes());
    if (!out.empty() && !store.read_from_memory(range, entry.position, out)) {
      const Status read = store.log.read({range, entry}, out);
      if (read.is(Fault::refused)) continue;  // the entry has left the log meanwhile
      if (read.is(Fault::io)) {
        // The error may be temporary. The volume's compaction pass decides when the data is lost.
        TRY(write_frame());
        return read;
      }
      if (!read.ok()) {
        record.kind = RecordKind::lost;
        store.report_corrupt({range});
      }
    }
    filled += record.payload_bytes();
    records.push_back(record);
  }
  TRY(write_frame());
  return !extents.empty();
}

}  // namespace dormouse
