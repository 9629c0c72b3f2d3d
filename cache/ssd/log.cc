#include "cache/ssd/log.h"

namespace dormouse {

Log::Log(Runtime& runtime, const LogArea& area, uint64_t cache_id, const LogMarks& marks)
    : area_(area),
      cache_id_(cache_id),
      incarnation_(marks.incarnation + 1),
      tail_(marks.tail),
      append_lock_(runtime),
      frame_buffer_(area.max_frame_bytes()),
      room_made_(runtime.make_condition()),
      live_(index_.weights()),
      position_{marks.tail, marks.tail, marks.tail_sequence, 0, true},
      durable_(marks.tail) {}

void Log::replay(const std::vector<FrameLabel>& frames) {
  const Lock lock(mutex_);
  CHECK(frames_.empty() && !incarnation_stored_);  // invariant 5
  for (const FrameLabel& frame : frames) {
    index_frame(frame.header, frame.records, Writer::client);
    // A bulk set replaces everything that the log has for its range.
    for (const Record& record : frame.records) {
      if (record.kind == RecordKind::bulk_set)
        index_.erase_if(record.range(), [](const LogEntry&) { return true; });
    }
  }
  incarnation_start_ = position_.head;
  position_.has_flush_marker = true;  // recovery's checkpoint will be the proof
}

uint64_t Log::memory_bytes(const Geometry& geometry) {
  constexpr uint64_t kMapNodeBytes = 96;
  // Each record may need a map node of its own, another for an older extent that it splits, and a
  // copy during compaction.
  constexpr uint64_t kPerRecord = 2 * kMapNodeBytes + sizeof(Frame) + sizeof(LogExtent);
  return geometry.log_bytes / kPageBytes * kPerRecord;
}

double Log::share_of(uint64_t bytes, uint64_t records) const {
  return std::max(static_cast<double>(bytes) / static_cast<double>(area_.size()),
                  static_cast<double>(records) / static_cast<double>(area_.max_records()));
}

bool Log::fits(const Batch& batch, double limit) const {
  return share_of(position_.head - position_.tail + frame_bytes_for(batch),
                  record_count_ + batch.records.size()) <= limit;
}

void Log::index_frame(const FrameHeader& header, const std::vector<Record>& records,
                      Writer writer) {
  CHECK(header.position == position_.head);              // invariant 2
  CHECK(header.end() - position_.tail <= area_.size());  // invariant 1
  uint64_t payload = header.payload_position();
  for (const Record& record : records) {
    const uint64_t position = record.kind == RecordKind::data ? payload : header.position;
    LogEntry entry{record.range(),          position,    position,
                   record.payload_checksum, record.kind, record.sequence == 0};
    if (writer == Writer::relogging) {
      // An entry that was dropped while this frame was being written must stay dropped, so only the
      // parts that are still in the index move to the new frame.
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
  index_empty_ = index_.empty();
  frames_.push_back({header.position, records.size(), position_.last_sequence});
  record_count_ += records.size();
  if (!records.empty()) records_end_ = header.end();
  position_ = {position_.tail, header.end(), header.last_sequence, header.accounted_sequence,
               header.durable >= records_end_};
  fullness_ = share_of(position_.head - position_.tail, record_count_);
}

Status Log::write_frame(const Batch& batch, uint64_t accounted_sequence, Writer writer) {
  const uint64_t frame_bytes = frame_bytes_for(batch);
  CHECK(frame_bytes <= area_.max_frame_bytes());  // invariant 2
  FrameHeader header{.incarnation = incarnation_};
  {
    const Lock lock(mutex_);
    CHECK(incarnation_stored_);                                            // invariant 5
    CHECK(position_.tail <= durable_ && durable_ <= position_.head);       // invariant 1
    CHECK(position_.head + frame_bytes - position_.tail <= area_.size());  // invariant 1
    header.position = position_.head;
    header.durable = durable_;
    header.last_sequence = std::max(position_.last_sequence,
                                    batch.records.empty() ? 0 : batch.records.back().sequence);
    header.accounted_sequence = std::max(position_.accounted_sequence, accounted_sequence);
  }
  encode_frame(header, batch, cache_id_, frame_buffer_.span());
  TRY(area_.write(header.position, frame_buffer_.span(0, header.frame_bytes)));
  const Lock lock(mutex_);
  index_frame(header, batch.records, writer);
  return {};
}

Status Log::append(const Batch& batch, uint64_t accounted_sequence) {
  CHECK(!batch.records.empty());
  CHECK(batch.records.front().sequence == position().last_sequence + 1);  // invariant 3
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
  return move_to_head(batch, before, Writer::relocation);
}

Status Log::relog(const Batch& batch, uint64_t before) {
  return batch.records.empty() ? Status() : move_to_head(batch, before, Writer::relogging);
}

// Relocation also takes the parts for which the log has no entry. Compaction has filled those in
// from a set, to make a block whole.
Ranges Log::parts_to_move(Range range, uint64_t before, Writer writer) const {
  Ranges parts;
  Address at = range.begin;
  const Lock lock(mutex_);
  index_.for_each(range, [&](Range part, const LogEntry& entry) {
    if (writer == Writer::relocation) append_range(parts, {at, part.begin});
    if (entry.position < before) append_range(parts, part);
    at = part.end;
  });
  if (writer == Writer::relocation) append_range(parts, {at, range.end});
  return parts;
}

Status Log::move_to_head(const Batch& batch, uint64_t before, Writer writer) {
  const IoGuard appending(append_lock_);
  std::vector<std::byte> payload;
  Batch kept;
  const auto write_kept = [&]() -> Status {
    kept.payload = payload;
    {
      const Lock lock(mutex_);
      if (!fits(kept, 1.0)) return fail(Fault::no_space, "the cache's log is full");
    }
    if (!kept.records.empty()) TRY(write_frame(kept, 0, writer));
    kept.records.clear();
    payload.clear();
    return {};
  };

  Bytes source = batch.payload;
  for (const Record& record : batch.records) {
    for (const Range part : parts_to_move(record.range(), before, writer)) {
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
    if (durable_ >= records_end_) return position_.last_sequence;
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
  // Invariant 4.
  CHECK(entry.kind == RecordKind::data && entry.record_range.contains(extent.range));
  const Buffer pages(entry.stored_pages().size());
  const Status read = area_.read(entry.stored_pages().begin, pages.span());
  TRY_ASSIGN(const Bytes payload, check_payload(entry, pages.span(), read));
  copy_bytes(out, entry.record_range.slice(payload, extent.range));
  return {};
}

Result<Bytes> Log::check_payload(const LogEntry& entry, Bytes pages, const Status& read) const {
  // The tail is checked after the read, because the space may have been reused during the read.
  if (tail_ > entry.position) return fail(Fault::refused, "the record has moved");
  if (!read.ok()) return Status(Fault::io, read.message());
  const Bytes payload = pages.subspan(entry.position % kPageBytes, entry.record_range.size());
  const Record record{.address = entry.record_range.begin,
                      .payload_checksum = entry.payload_checksum};
  if (!record.matches(payload)) return fail(Fault::corrupt, "a log record fails its checksum");
  return payload;
}

void Log::drop(Range range, uint64_t before) {
  const Lock lock(mutex_);
  index_.erase_if(range, [&](const LogEntry& entry) { return entry.origin < before; });
  index_empty_ = index_.empty();
}

LogMarks Log::next_marks() const {
  const Lock lock(mutex_);
  uint64_t oldest = position_.head;
  index_.for_each(Range::everything(),
                  [&](Range, const LogEntry& entry) { oldest = std::min(oldest, entry.position); });
  LogMarks marks{position_.head, position_.last_sequence, position_.head, incarnation_,
                 incarnation_start_};
  if (oldest < position_.head) {
    const auto later =
        std::partition_point(frames_.begin(), frames_.end(),
                             [&](const Frame& frame) { return frame.position <= oldest; });
    CHECK(later != frames_.begin());  // invariant 4
    marks.tail = std::prev(later)->position;
    marks.tail_sequence = std::prev(later)->sequence_before;
  }
  return marks;
}

void Log::advance(const LogMarks& stored) {
  const Lock lock(mutex_);
  // Invariant 1.
  CHECK(position_.tail <= stored.tail && stored.tail <= stored.durable &&
        stored.durable <= position_.head);
  CHECK(stored.incarnation == incarnation_);  // invariant 5
  incarnation_stored_ = true;
  while (!frames_.empty() && frames_.front().position < stored.tail) {
    record_count_ -= frames_.front().record_count;
    frames_.pop_front();
  }
  // Invariant 2.
  CHECK(stored.tail == (frames_.empty() ? position_.head : frames_.front().position));
  tail_ = position_.tail = stored.tail;
  position_.has_flush_marker |= stored.durable >= records_end_;
  durable_ = std::max(durable_, stored.durable);
  fullness_ = share_of(position_.head - position_.tail, record_count_);
  room_made_->notify_all();
}

Log::Position Log::position() const {
  const Lock lock(mutex_);
  return position_;
}

uint64_t Log::window_end(double share) const {
  const Lock lock(mutex_);
  uint64_t records = 0;
  for (const Frame& frame : frames_) {
    if (share_of(frame.position - position_.tail, records) >= share) return frame.position;
    records += frame.record_count;
  }
  return position_.head;
}

}  // namespace dormouse
