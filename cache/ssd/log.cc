#include "cache/ssd/log.h"

namespace dormouse {

Log::Log(Runtime& runtime, const LogArea& area, uint64_t cache_id, const LogMarks& marks,
         const std::vector<FrameLabel>& recovered)
    : area_(area),
      cache_id_(cache_id),
      generation_(marks.generation + 1),
      append_lock_(runtime),
      frame_buffer_(area.max_frame_bytes()),
      room_made_(runtime.make_condition()),
      live_(index_.weights()),
      at_{marks.tail, marks.tail, marks.tail_sequence, 0, true},
      durable_(marks.tail) {
  const Lock lock(mutex_);
  for (const FrameLabel& frame : recovered) {
    admit(frame.header, frame.records, Move::none);
    for (const Record& record : frame.records) {
      if (record.kind == RecordKind::bulk_set)
        index_.erase_if(record.range(), [](const LogEntry&) { return true; });
    }
  }
  generation_start_ = at_.head;
  at_.has_flush_marker = true;  // by the superblock that opening writes
}

uint64_t Log::memory_bytes(const Geometry& geometry) {
  constexpr uint64_t kMapNodeBytes = 96;
  // A map node for the record, one for an older extent that it split, and a copy while compaction.
  constexpr uint64_t kPerRecord = 2 * kMapNodeBytes + sizeof(Frame) + sizeof(LogExtent);
  return geometry.log_bytes / kPageBytes * kPerRecord;
}

double Log::share_of(uint64_t bytes, uint64_t records) const {
  return std::max(static_cast<double>(bytes) / static_cast<double>(area_.size()),
                  static_cast<double>(records) / static_cast<double>(area_.max_records()));
}

bool Log::fits(const Batch& batch, double limit) const {
  return share_of(at_.head - at_.tail + frame_bytes_for(batch),
                  record_count_ + batch.records.size()) <= limit;
}

void Log::admit(const FrameHeader& header, const std::vector<Record>& records, Move move) {
  uint64_t payload = header.payload_position();
  for (const Record& record : records) {
    const uint64_t position = record.kind == RecordKind::data ? payload : header.position;
    LogEntry entry{record.range(),          position,    position,
                   record.payload_checksum, record.kind, record.sequence == 0};
    if (move == Move::relog) {
      // What was forgotten while the frame was being written stays forgotten.
      std::vector<std::pair<Range, uint64_t>> remaining;
      index_.for_each(record.range(), [&](Range part, const LogEntry& old) {
        remaining.emplace_back(part, old.origin);
      });
      for (const auto& [part, origin] : remaining) {
        entry.origin = origin;
        index_.assign(part, entry);
      }
    } else if (record.kind != RecordKind::bulk_set) {
      index_.assign(record.range(), entry);
    }
    payload += record.payload_bytes();
  }
  frames_.push_back({header.position, records.size(), at_.last_sequence});
  record_count_ += records.size();
  if (!records.empty()) records_end_ = header.end();
  at_ = {at_.tail, header.end(), header.last_sequence, header.accounted_sequence,
         header.durable >= records_end_};
  fullness_ = share_of(at_.head - at_.tail, record_count_);
}

Status Log::write_frame(const Batch& batch, uint64_t accounted_sequence, Move move) {
  FrameHeader header{.generation = generation_};
  {
    const Lock lock(mutex_);
    header.position = at_.head;
    header.durable = durable_;
    header.last_sequence =
        std::max(at_.last_sequence, batch.records.empty() ? 0 : batch.records.back().sequence);
    header.accounted_sequence = std::max(at_.accounted_sequence, accounted_sequence);
  }
  encode_frame(header, batch, cache_id_, frame_buffer_.span());
  TRY(area_.write(header.position, frame_buffer_.span(0, header.frame_bytes)));
  const Lock lock(mutex_);
  admit(header, batch.records, move);
  return {};
}

Status Log::append(const Batch& batch, uint64_t accounted_sequence) {
  for (;;) {
    TRY_ASSIGN(const bool appended, append_if_room(batch, accounted_sequence));
    if (appended) return {};
    const Lock lock(mutex_);
    if (closed_.ok() && !fits(batch, kClientLimit)) room_made_->wait(mutex_);
  }
}

Result<bool> Log::append_if_room(const Batch& batch, uint64_t accounted_sequence) {
  const IoGuard appending(append_lock_);
  {
    const Lock lock(mutex_);
    TRY(closed_);
    if (!fits(batch, kClientLimit)) return false;
  }
  TRY(write_frame(batch, accounted_sequence));
  return true;
}

Status Log::relocate(const Batch& batch, uint64_t before) {
  return move_to_head(batch, before, Move::relocate);
}

Status Log::relog(const Batch& batch, uint64_t before) {
  return batch.records.empty() ? Status() : move_to_head(batch, before, Move::relog);
}

// Relocating also takes the parts that the log has nothing for, which is how blocks are made whole.
Ranges Log::parts_to_move(Range range, uint64_t before, Move move) const {
  Ranges parts;
  Address at = range.begin;
  const Lock lock(mutex_);
  index_.for_each(range, [&](Range part, const LogEntry& entry) {
    if (move == Move::relocate) append_range(parts, {at, part.begin});
    if (entry.position < before) append_range(parts, part);
    at = part.end;
  });
  if (move == Move::relocate) append_range(parts, {at, range.end});
  return parts;
}

Status Log::move_to_head(const Batch& batch, uint64_t before, Move move) {
  const IoGuard appending(append_lock_);
  std::vector<std::byte> payload;
  Batch kept;
  const auto write_kept = [&]() -> Status {
    kept.payload = payload;
    {
      const Lock lock(mutex_);
      if (!fits(kept, 1.0)) return fail(Fault::no_space, "the cache's log is full");
    }
    if (!kept.records.empty()) TRY(write_frame(kept, 0, move));
    kept.records.clear();
    payload.clear();
    return {};
  };

  Bytes source = batch.payload;
  for (const Record& record : batch.records) {
    for (const Range part : parts_to_move(record.range(), before, move)) {
      const Bytes bytes =
          record.kind == RecordKind::data ? record.range().slice(source, part) : Bytes();
      if (kept.records.size() == area_.max_frame_records() ||
          payload.size() + bytes.size() > area_.max_frame_payload()) {
        TRY(write_kept());
      }
      kept.records.push_back(Record::describe(record.kind, part, bytes));
      kept.records.back().seal();
      payload.insert(payload.end(), bytes.begin(), bytes.end());
    }
    source = source.subspan(record.payload_bytes());
  }
  return kept.records.empty() ? Status() : write_kept();
}

Result<uint64_t> Log::flush() {
  {
    const Lock lock(mutex_);
    if (durable_ >= records_end_) return at_.last_sequence;
  }
  return flush_device();
}

Status Log::write_flush_marker(uint64_t accounted_sequence) {
  TRY_ASSIGN(const bool appended, append_if_room({}, accounted_sequence));
  return appended ? flush_device().status() : Status();
}

Result<uint64_t> Log::flush_device() {
  const Position covered = position();
  TRY(area_.flush());
  const Lock lock(mutex_);
  durable_ = std::max(durable_, covered.head);
  return covered.last_sequence;
}

void Log::close(const Status& reason) {
  const Lock lock(mutex_);
  if (closed_.ok()) closed_ = reason;
  room_made_->notify_all();
}

Status Log::read(const LogExtent& extent, MutableBytes out) const {
  const LogEntry& entry = extent.value;
  if (entry.kind == RecordKind::lost) return fail(Fault::corrupt, "the data was lost earlier");
  if (reads_as_zero(entry.kind)) {
    fill_zero(out);
    return {};
  }
  const Range stored = Range::sized(entry.position, entry.record_range.size());
  const Range sectors = stored.widen(kPageBytes);
  const Buffer buffer(sectors.size());
  const Status read = area_.read(sectors.begin, buffer.span());
  if (position().tail > entry.position) return fail(Fault::refused, "the record has moved");
  if (!read.ok()) return {Fault::io, read.message()};
  const Bytes payload = sectors.slice(buffer.span(), stored);
  const Record record{.address = entry.record_range.begin,
                      .payload_checksum = entry.payload_checksum};
  if (!record.matches(payload)) return fail(Fault::corrupt, "a log record fails its checksum");
  copy_bytes(out, entry.record_range.slice(payload, extent.range));
  return {};
}

void Log::drop(Range range, uint64_t before) {
  const Lock lock(mutex_);
  index_.erase_if(range, [&](const LogEntry& entry) { return entry.origin < before; });
}

LogMarks Log::next_marks() const {
  const Lock lock(mutex_);
  uint64_t oldest = at_.head;
  index_.for_each(Range::everything(),
                  [&](Range, const LogEntry& entry) { oldest = std::min(oldest, entry.position); });
  LogMarks marks{at_.head, at_.last_sequence, at_.head, generation_, generation_start_};
  if (oldest < at_.head) {
    const auto later =
        std::partition_point(frames_.begin(), frames_.end(),
                             [&](const Frame& frame) { return frame.position <= oldest; });
    marks.tail = std::prev(later)->position;
    marks.tail_sequence = std::prev(later)->sequence_before;
  }
  return marks;
}

void Log::advance(const LogMarks& stored) {
  const Lock lock(mutex_);
  while (!frames_.empty() && frames_.front().position < stored.tail) {
    record_count_ -= frames_.front().record_count;
    frames_.pop_front();
  }
  at_.tail = stored.tail;
  at_.has_flush_marker |= stored.durable >= records_end_;
  durable_ = std::max(durable_, stored.durable);
  fullness_ = share_of(at_.head - at_.tail, record_count_);
  room_made_->notify_all();
}

Log::Position Log::position() const {
  const Lock lock(mutex_);
  return at_;
}

uint64_t Log::window_end(double share) const {
  const Lock lock(mutex_);
  uint64_t records = 0;
  for (const Frame& frame : frames_) {
    if (share_of(frame.position - at_.tail, records) >= share) return frame.position;
    records += frame.record_count;
  }
  return at_.head;
}

}  // namespace dormouse
