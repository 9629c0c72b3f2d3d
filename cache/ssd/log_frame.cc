#include "cache/ssd/log_frame.h"

namespace dormouse {
namespace {

constexpr uint32_t kFrameMagic = 0x474c4d44;  // "DMLG"

uint32_t label_checksum(const FrameHeader& header, Bytes records, uint64_t cache_id) {
  const Bytes covered = bytes_of(header).subspan(offsetof(FrameHeader, frame_bytes));
  return checksum(records, cache_id ^ checksum(covered, cache_id));
}

std::optional<FrameLabel> decode_label(Bytes bytes, uint64_t cache_id, bool front) {
  if (bytes.size() < sizeof(FrameHeader)) return std::nullopt;
  FrameLabel label{load<FrameHeader>(front ? bytes : bytes.last(sizeof(FrameHeader))), {}};
  const FrameHeader& header = label.header;
  if (header.magic != kFrameMagic || header.label_bytes() > bytes.size()) return std::nullopt;
  const Bytes from = front ? bytes.subspan(sizeof header) : bytes.last(header.label_bytes());
  const Bytes records = from.first(header.record_count * sizeof(Record));
  if (label_checksum(header, records, cache_id) != header.frame_checksum) return std::nullopt;

  label.records.resize(header.record_count);
  copy_bytes(std::as_writable_bytes(std::span(label.records)), records);
  uint64_t needed = 2 * header.label_bytes();
  for (const Record& record : label.records) {
    if (!record.well_formed()) return std::nullopt;
    needed += record.payload_bytes();
  }
  if (round_up(needed, kPageBytes) != header.frame_bytes) return std::nullopt;
  return label;
}

}  // namespace

uint64_t frame_bytes_for(const Batch& batch) {
  const uint64_t label = sizeof(FrameHeader) + batch.records.size() * sizeof(Record);
  return round_up(2 * label + batch.payload.size(), kPageBytes);
}

void encode_frame(FrameHeader& header, const Batch& batch, uint64_t cache_id, MutableBytes out) {
  const Bytes records = std::as_bytes(std::span(batch.records));
  header.magic = kFrameMagic;
  header.frame_bytes = static_cast<uint32_t>(frame_bytes_for(batch));
  header.record_count = static_cast<uint32_t>(batch.records.size());
  header.frame_checksum = label_checksum(header, records, cache_id);

  out = out.first(header.frame_bytes);
  const auto put = [&out](Bytes bytes) {
    copy_bytes(out, bytes);
    out = out.subspan(bytes.size());
  };
  put(bytes_of(header));
  put(records);
  put(batch.payload);
  fill_zero(out);
  out = out.last(header.label_bytes());
  put(records);
  put(bytes_of(header));
}

std::optional<FrameLabel> decode_front_label(Bytes bytes, uint64_t cache_id) {
  return decode_label(bytes, cache_id, true);
}

std::optional<FrameLabel> decode_back_label(Bytes bytes, uint64_t cache_id) {
  return decode_label(bytes, cache_id, false);
}

Status LogArea::read(uint64_t position, MutableBytes out) const {
  const Range all = Range::sized(position, out.size());
  for (const Range piece : Pieces(all, size_)) {
    TRY(device_.read(offset_ + piece.begin % size_, all.slice(out, piece)));
  }
  return {};
}

std::optional<uint64_t> LogArea::device_offset(Range positions) const {
  if (positions.piece(positions.begin, size_) != positions) return std::nullopt;
  return offset_ + positions.begin % size_;
}

Status LogArea::allocate() const { return device_.write_zeroes(Range::sized(offset_, size_)); }

Status LogArea::write(uint64_t position, Bytes data) const {
  const Range all = Range::sized(position, data.size());
  for (const Range piece : Pieces(all, size_)) {
    TRY(device_.write(offset_ + piece.begin % size_, all.slice(data, piece)));
  }
  return {};
}

}  // namespace dormouse
