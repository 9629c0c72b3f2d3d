#include "cache/ssd/log_scan.h"

namespace dormouse {
namespace {

class Scanner {
 public:
  Scanner(const LogArea& area, uint64_t cache_id, const LogMarks& marks)
      : area_(area),
        cache_id_(cache_id),
        marks_(marks),
        limit_(marks.tail + area.size()),
        proven_(marks.durable),
        buffer_(4 * area.max_frame_bytes()) {}

  Result<std::vector<FrameLabel>> run(uint64_t flushed_sequence) {
    std::vector<FrameLabel> frames;
    std::vector<size_t> damaged;
    uint64_t position = marks_.tail;
    uint64_t sequence = marks_.tail_sequence;
    for (;;) {
      TRY_ASSIGN(const Bytes bytes, view(position));
      std::optional<FrameLabel> label = find_label(position, bytes);
      if (!label) break;
      if (!whole(*label, bytes)) damaged.push_back(frames.size());
      read_bulk_sets(*label, bytes);
      proven_ = std::max(proven_, label->header.durable);
      position = label->header.end();
      if (sequence < flushed_sequence) proven_ = std::max(proven_, position);
      sequence = label->header.last_sequence;
      frames.push_back(std::move(*label));
    }
    TRY(look_beyond(position));
    if (position < proven_ || sequence < flushed_sequence) {
      return fail(Fault::corrupt,
                  "the cache's log is destroyed at position {}, so flushed writes are lost and "
                  "their addresses unknown",
                  position);
    }
    for (const size_t index : damaged) {
      if (frames[index].header.position < proven_) continue;
      frames.resize(index);
      break;
    }
    return frames;
  }

 private:
  // As much as one frame at `position` could fill.
  Result<Bytes> view(uint64_t position) {
    const Range wanted{position, std::min(position + area_.max_frame_bytes(), limit_)};
    if (wanted.empty()) return Bytes();
    if (!buffered_.contains(wanted)) {
      buffered_ = {position, std::min(position + buffer_.size(), limit_)};
      TRY(area_.read(position, buffer_.span(0, buffered_.size())));
    }
    return Bytes(buffered_.slice(buffer_.span(), wanted));
  }

  // An earlier generation may have left frames beyond the point where its log was found to end.
  bool belongs(const std::optional<FrameLabel>& label, uint64_t position, Bytes bytes) const {
    return label && label->header.position == position &&
           label->header.frame_bytes <= bytes.size() &&
           (position < marks_.generation_start || label->header.generation == marks_.generation);
  }

  std::optional<FrameLabel> find_label(uint64_t position, Bytes bytes) const {
    std::optional<FrameLabel> label = decode_front_label(bytes, cache_id_);
    for (uint64_t size = kPageBytes; !belongs(label, position, bytes); size += kPageBytes) {
      if (size > bytes.size()) return std::nullopt;
      label = decode_back_label(bytes.first(size), cache_id_);
    }
    return label;
  }

  static bool whole(const FrameLabel& label, Bytes bytes) {
    const FrameHeader& header = label.header;
    const Bytes frame = bytes.first(header.frame_bytes);
    const Bytes records = std::as_bytes(std::span(label.records));
    if (!same_bytes(frame.first(sizeof header), bytes_of(header)) ||
        !same_bytes(frame.last(sizeof header), bytes_of(header)) ||
        !same_bytes(frame.subspan(sizeof header, records.size()), records) ||
        !same_bytes(frame.last(header.label_bytes()).first(records.size()), records)) {
      return false;
    }
    Bytes payloads = frame.subspan(header.label_bytes());
    for (const Record& record : label.records) {
      if (!record.matches(payloads.first(record.payload_bytes()))) return false;
      payloads = payloads.subspan(record.payload_bytes());
    }
    return true;
  }

  // A set whose bulk_set cannot be read is lost. That holds behind the last checkpoint too, which
  // may be the one that an earlier recovery wrote without it.
  void read_bulk_sets(FrameLabel& label, Bytes frame) const {
    Bytes payloads = frame.subspan(label.header.label_bytes());
    for (Record& record : label.records) {
      const Bytes payload = payloads.first(record.payload_bytes());
      payloads = payloads.subspan(payload.size());
      if (record.kind != RecordKind::bulk_set) continue;
      std::optional<BulkSet> bulk_set = BulkSet::decode(record, payload);
      if (!bulk_set) {
        record.kind = RecordKind::lost;
      } else if (label.header.position >= marks_.durable) {
        label.bulk_sets.push_back(std::move(*bulk_set));
      }
    }
  }

  // Looks past a gap for frames which prove that the gap had been flushed.
  Status look_beyond(uint64_t gap) {
    const uint64_t reach = 4 * area_.max_frame_bytes();
    uint64_t last_seen = gap;
    for (uint64_t at = gap + kPageBytes; at < std::min(last_seen + reach, limit_);
         at += kPageBytes) {
      TRY_ASSIGN(const Bytes bytes, view(at));
      const std::optional<FrameLabel> label = decode_front_label(bytes, cache_id_);
      if (!belongs(label, at, bytes)) continue;
      proven_ = std::max(proven_, label->header.durable);
      last_seen = at;
    }
    return {};
  }

  const LogArea& area_;
  const uint64_t cache_id_;
  const LogMarks marks_;
  const uint64_t limit_;
  uint64_t proven_;
  Buffer buffer_;
  Range buffered_;
};

}  // namespace

Result<std::vector<FrameLabel>> scan_log(const LogArea& area, uint64_t cache_id,
                                         const LogMarks& marks, uint64_t flushed_sequence) {
  return Scanner(area, cache_id, marks).run(flushed_sequence);
}

}  // namespace dormouse
