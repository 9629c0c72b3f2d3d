// The record that describes one change to a volume. It is the same 48 bytes in the write ring, on
// the mirror link and in the log, so its layout is part of the disk format and of the protocol.
#pragma once

#include "cache/base/range.h"

namespace dormouse {

// Payloads are checked whole, so this bounds what a small read from the log costs. Records are
// cut at multiples of it, and therefore never inside a sector.
constexpr uint64_t kMaxPayloadBytes = 64 * KiB;

// The sizes of memory that a write ring can be given.
constexpr uint64_t kMinRingBytes = 512 * KiB;
constexpr uint64_t kMaxRingBytes = 2 * GiB;

enum class RecordKind : uint32_t {
  data = 1,
  zero = 2,      // reads as zeroes and stays allocated
  hole = 3,      // reads as zeroes and may be deallocated
  lost = 4,      // reads fail: the dirty data here was found corrupt. In the log only.
  bulk_set = 5,  // the sets have the data; see BulkSet. In the log only.
};

inline bool reads_as_zero(RecordKind kind) {
  return kind == RecordKind::zero || kind == RecordKind::hole;
}

// How many bytes a change counts for against its volume's share of the log. The log holds only as
// many records as it has pages, so each record counts for at least a page.
inline uint64_t log_weight(RecordKind kind, Range range) {
  return kind == RecordKind::data ? std::max(range.size(), kPageBytes) : kPageBytes;
}

struct Record {
  uint64_t sequence = 0;  // counts from 1; it is 0 in a record that the log moved to its head
  uint64_t epoch = 0;
  Address address = 0;
  uint64_t length = 0;
  RecordKind kind = RecordKind::data;
  uint32_t payload_checksum = 0;
  // Where the payload lies in the ring that first held it. For a bulk set it is the payload's size.
  uint32_t ring_offset = 0;
  uint32_t record_checksum = 0;

  static Record describe(RecordKind kind, Range range, Bytes payload) {
    return {.address = range.begin,
            .length = range.size(),
            .kind = kind,
            .payload_checksum = checksum(payload, offset_of(range.begin))};
  }

  Range range() const { return Range::sized(address, length); }
  uint64_t payload_bytes() const {
    return kind == RecordKind::data ? length : kind == RecordKind::bulk_set ? ring_offset : 0;
  }
  bool from_client() const { return kind == RecordKind::data || reads_as_zero(kind); }
  bool matches(Bytes payload) const {
    return checksum(payload, offset_of(address)) == payload_checksum;
  }

  void seal() { record_checksum = own_checksum(); }
  // True if the checksum matches and every field is within its limits.
  bool well_formed() const {
    return record_checksum == own_checksum() && kind >= RecordKind::data &&
           kind <= RecordKind::bulk_set && length > 0 && length <= kMaxVolumeBytes &&
           (kind != RecordKind::data ||
            range().widen(kMaxPayloadBytes).size() == kMaxPayloadBytes) &&
           volume_of(address) < kMaxVolumes && offset_of(address) + length <= kMaxVolumeBytes;
  }

 private:
  uint32_t own_checksum() const {
    return checksum(bytes_of(*this).first(sizeof(Record) - sizeof record_checksum), 0);
  }
};
static_assert(sizeof(Record) == 48);

// Consecutive records, and their payloads back to back.
struct Batch {
  std::vector<Record> records;
  Bytes payload;
};

}  // namespace dormouse
