// The format of the log's frames, and the part of the cache device that holds them. Nothing here
// has state that changes, so any thread may call it.
//
// A frame is written with one request, or two where the log wraps:
//
//   header, records, payloads, padding to 4 KiB, records again, header again
//
// The header and the records together are the frame's label. The label is stored at both ends, so
// that after damage to one spot recovery still knows which addresses the frame held.
#pragma once

#include <optional>

#include "cache/device/device.h"
#include "cache/ssd/bulk_set.h"

namespace dormouse {

struct FrameHeader {
  uint32_t magic = 0;
  uint32_t frame_checksum = 0;  // covers the rest of the header, and the records
  uint32_t frame_bytes = 0;
  uint32_t record_count = 0;
  uint64_t position = 0;            // the bytes logged before this frame, since the format
  uint64_t incarnation = 0;         // see LogMarks
  uint64_t durable = 0;             // when this frame was written, the log was flushed up to here
  uint64_t last_sequence = 0;       // the newest of the ring's records in this or an earlier frame
  uint64_t accounted_sequence = 0;  // see OutOfSyncMap

  uint64_t end() const { return position + frame_bytes; }
  uint64_t label_bytes() const { return sizeof(FrameHeader) + record_count * sizeof(Record); }
  uint64_t payload_position() const { return position + label_bytes(); }
};

// A frame without its payloads.
struct FrameLabel {
  FrameHeader header;
  std::vector<Record> records;
  // Recovery decodes here the bulk sets that the stored set map may lack.
  std::vector<BulkSet> bulk_sets;
};

uint64_t frame_bytes_for(const Batch& batch);
// Fills in the header's magic, sizes and checksum, and the first frame_bytes of `out`.
void encode_frame(FrameHeader& header, const Batch& batch, uint64_t cache_id, MutableBytes out);
// These return the label at the start, or at the end, of `bytes`, unless it is damaged.
std::optional<FrameLabel> decode_front_label(Bytes bytes, uint64_t cache_id);
std::optional<FrameLabel> decode_back_label(Bytes bytes, uint64_t cache_id);

// The log's part of the cache device, addressed by position.
class LogArea {
 public:
  LogArea(Device& device, const Geometry& geometry)
      : device_(device), offset_(geometry.log_offset()), size_(geometry.log_bytes) {}

  Status read(uint64_t position, MutableBytes out) const;
  // Where the positions are on the device, unless the log wraps among them.
  std::optional<uint64_t> device_offset(Range positions) const;
  Status write(uint64_t position, Bytes data) const;
  // Writes zeroes over an empty log, so that no later flush waits for a file system to allocate.
  Status allocate() const;
  Status flush() const { return device_.flush(); }

  uint64_t size() const { return size_; }
  // This limit bounds the memory of the index, however small the writes are.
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
