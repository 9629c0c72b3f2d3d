// The log is a circle of frames, each written in one piece:
//   header, records, payloads, padding to 4 KiB, records again, header again.
// With the second copy, damage to one spot still leaves word of which ranges it hit.
#pragma once

#include <optional>

#include "cache/device/device.h"
#include "cache/ssd/bulk_set.h"

namespace dormouse {

struct FrameHeader {
  uint32_t magic = 0;
  uint32_t frame_checksum = 0;  // of the rest of the header and the records
  uint32_t frame_bytes = 0;
  uint32_t record_count = 0;
  uint64_t position = 0;  // bytes logged before it, since format
  uint64_t generation = 0;
  uint64_t durable = 0;  // earlier frames had been flushed up to here
  uint64_t last_sequence = 0;
  uint64_t accounted_sequence = 0;  // see OutOfSyncMap

  uint64_t end() const { return position + frame_bytes; }
  uint64_t label_bytes() const { return sizeof(FrameHeader) + record_count * sizeof(Record); }
  uint64_t payload_position() const { return position + label_bytes(); }
};

// A frame without its payloads.
struct FrameLabel {
  FrameHeader header;
  std::vector<Record> records;
  std::vector<BulkSet> bulk_sets;  // found by recovery, where the set map may lack them
};

uint64_t frame_bytes_for(const Batch& batch);
// Fills in the header's magic, sizes and checksum, and the first frame_bytes of `out`.
void encode_frame(FrameHeader& header, const Batch& batch, uint64_t cache_id, MutableBytes out);
// The label at the start, or at the end, of `bytes`, if there is a sound one.
std::optional<FrameLabel> decode_front_label(Bytes bytes, uint64_t cache_id);
std::optional<FrameLabel> decode_back_label(Bytes bytes, uint64_t cache_id);

// The log's part of the cache device, addressed by position.
class LogArea {
 public:
  LogArea(Device& device, const Geometry& geometry)
      : device_(device), offset_(geometry.log_offset()), size_(geometry.log_bytes) {}

  Status read(uint64_t position, MutableBytes out) const;
  Status write(uint64_t position, Bytes data) const;
  // Writes all of an empty log, so that no later flush waits for a file system to allocate.
  Status allocate() const;
  Status flush() const { return device_.flush(); }

  uint64_t size() const { return size_; }
  // Bounds the index in memory, however small the writes are.
  uint64_t max_records() const { return size_ / kPageBytes; }
  uint64_t max_frame_records() const { return std::min<uint64_t>(max_records() / 16, 512); }
  uint64_t max_frame_payload() const { return std::min(size_ / 16, MiB); }
  uint64_t max_frame_bytes() const {
    const uint64_t label = sizeof(FrameHeader) + max_frame_records() * sizeof(Record);
    return round_up(2 * label + max_frame_payload(), kPageBytes);
  }

 private:
  Device& device_;
  uint64_t offset_;
  uint64_t size_;
};

}  // namespace dormouse
