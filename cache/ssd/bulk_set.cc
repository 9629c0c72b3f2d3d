#include "cache/ssd/bulk_set.h"

namespace dormouse {

Record BulkSet::encode(uint64_t sequence, std::vector<std::byte>& payloads) const {
  const size_t start = payloads.size();
  for (const Bytes part : {bytes_of(slot), std::as_bytes(std::span(checksums))})
    payloads.insert(payloads.end(), part.begin(), part.end());
  const Bytes payload = Bytes(payloads).subspan(start);
  Record record = Record::describe(RecordKind::bulk_set, set, payload);
  record.sequence = sequence;
  record.ring_offset = static_cast<uint32_t>(payload.size());
  record.seal();
  return record;
}

std::optional<BulkSet> BulkSet::decode(const Record& record, Bytes payload) {
  if (payload.size() < sizeof(Slot) || payload.size() % sizeof(uint32_t) != 0 ||
      !record.matches(payload))
    return std::nullopt;
  const Bytes sums = payload.subspan(sizeof(Slot));
  BulkSet bulk_set{record.range(), load<Slot>(payload),
                   std::vector<uint32_t>(sums.size() / sizeof(uint32_t))};
  copy_bytes(std::as_writable_bytes(std::span(bulk_set.checksums)), sums);
  return bulk_set;
}

}  // namespace dormouse
