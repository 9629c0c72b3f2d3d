#include "cache/recovery/log_scan.h"

namespace dormouse {
namespace {

class LogScanner {
 public:
  LogScanner(const LogArea& area, uint64_t cache_id, const LogMarks& marks)
      : area_(area),
        cache_id_(cache_id),
        marks_(marks),
        limit_(marks.tail + area.size()),
        buffer_(4 * area.max_frame_bytes()) {}

  Result<LogScan> run(uint64_t released_sequence) {
    LogScan scan{.end = marks_.tail, .flushed_end = marks_.durable};
    uint64_t sequence = marks_.tail_sequence;
    for (;;) {
      TRY_ASSIGN(const Bytes bytes, view(scan.end));
      std::optional<FrameLabel> label = find_label(scan.end, bytes);
      if (!label) break;
      const bool intact = is_intact(*label, bytes);
      read_bulk_sets(*label, bytes);
      scan.end = label->header.end();
      scan.flushed_end = std::max(scan.flushed_end, label->header.durable);
      if (sequence < released_sequence) scan.flushed_end = std::max(scan.flushed_end, scan.end);
      sequence = label->header.last_sequence;
      scan.frames.push_back({std::move(*label), intact});
    }
    TRY(seek_proof_beyond_end(scan));
    scan.lacks_flushed_records = sequence < released_sequence;
    return scan;
  }

 private:
  // Returns as many bytes from `position` as the largest frame could fill.
  Result<Bytes> view(uint64_t position) {
    const Range wanted{position, std::min(position + area_.max_frame_bytes(), limit_)};
    if (wanted.empty()) return Bytes();
    if (!buffered_.contains(wanted)) {
      buffered_ = {position, std::min(position + buffer_.size(), limit_)};
      TRY(area_.read(position, buffer_.span(0, buffered_.size())));
    }
    return Bytes(buffered_.slice(buffer_.span(), wanted));
  }

  // A good label may still be stale. It may come from an earlier lap of the log, or lie beyond the
  // point where an earlier recovery ended the log, in which case its incarnation is too old.
  bool belongs(const std::optional<FrameLabel>& label, uint64_t position, Bytes bytes) const {
    return label && label->header.position == position &&
           label->header.frame_bytes <= bytes.size() &&
           (position < marks_.incarnation_start || label->header.incarnation == marks_.incarnation);
  }

  // Tries the label at the front of the frame first. Without that label the length of the frame is
  // unknown, so the label at the back is tried at every page boundary.
  std::optional<FrameLabel> find_label(uint64_t position, Bytes bytes) const {
    std::optional<FrameLabel> label = decode_front_label(bytes, cache_id_);
    for (uint64_t size = kPageBytes; !belongs(label, position, bytes); size += kPageBytes) {
      if (size > bytes.size()) return std::nullopt;
      label = decode_back_label(bytes.first(size), cache_id_);
    }
    return label;
  }

  static bool is_intact(const FrameLabel& label, Bytes bytes) {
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

  // Decodes the bulk sets that the stored set map may lack. If such a record is damaged, its set is
  // lost. That also holds before the last checkpoint, because an earlier recovery may have written
  // that checkpoint without the set.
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

  // If the scan stopped at a destroyed frame rather than at the true end, later frames follow and
  // say so. The search gives up after a gap as long as four of the largest frames.
  Status seek_proof_beyond_end(LogScan& scan) {
    const uint64_t reach = 4 * area_.max_frame_bytes();
    uint64_t last_seen = scan.end;
    for (uint64_t at = scan.end + kPageBytes; at < std::min(last_seen + reach, limit_);
         at += kPageBytes) {
      TRY_ASSIGN(const Bytes bytes, view(at));
      const std::optional<FrameLabel> label = decode_front_label(bytes, cache_id_);
      if (!belongs(label, at, bytes)) continue;
      scan.flushed_end = std::max(scan.flushed_end, label->header.durable);
      last_seen = at;
    }
    return {};
  }

  const LogArea& area_;
  const uint64_t cache_id_;
  const LogMarks marks_;
  const uint64_t limit_;  // one lap after the tail
  Buffer buffer_;
  Range buffered_;  // the positions that buffer_ holds
};

}  // namespace

Result<LogScan> scan_log(const LogArea& area, uint64_t cache_id, const LogMarks& marks,
                         uint64_t released_sequence) {
  return LogScanner(area, cache_id, marks).run(released_sequence);
}

}  // namespace dormouse
