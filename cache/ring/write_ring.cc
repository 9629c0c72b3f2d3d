#include "cache/ring/write_ring.h"

namespace dormouse {
namespace {
constexpr uint64_t kRingMagic = 0x31474e4952'4d44;  // "DMRING1"
constexpr uint64_t kMaxAppendBytes = MiB;
constexpr uint64_t kRingBytesPerSlot = 2 * KiB;
}  // namespace

// Each field is one aligned word, so that a kill cannot tear it.
struct WriteRing::Header {
  std::atomic<uint64_t> magic;
  std::atomic<uint64_t> id;
  std::atomic<uint64_t> size_bytes;
  std::atomic<uint64_t> released;  // slots up to this sequence number may have been reused
};

WriteRing::WriteRing(Runtime& runtime, MutableBytes memory)
    : runtime_(runtime),
      header_(*reinterpret_cast<Header*>(memory.data())),
      slot_count_(memory.size() / kRingBytesPerSlot),
      slots_(memory.subspan(kPageBytes, round_up(slot_count_ * sizeof(Record), kPageBytes))),
      payloads_(memory.subspan(kPageBytes + slots_.size())),
      room_made_(runtime.make_condition()) {
  CHECK(memory.size() >= kMinRingBytes && memory.size() <= kMaxRingBytes);
}

uint64_t WriteRing::max_append_bytes() const {
  return std::min(kMaxAppendBytes, std::bit_floor(payloads_.size() / 4));
}

MutableBytes WriteRing::slot(uint64_t sequence) const {
  return slots_.subspan(sequence % slot_count_ * sizeof(Record), sizeof(Record));
}

Record WriteRing::record(uint64_t sequence) const { return load<Record>(slot(sequence)); }

uint64_t WriteRing::last_released(Bytes memory, uint64_t id) {
  if (memory.size() < kMinRingBytes) return 0;
  const auto& header = *reinterpret_cast<const Header*>(memory.data());
  return header.magic == kRingMagic && header.id == id ? header.released.load() : 0;
}

bool WriteRing::recover(uint64_t id, uint64_t logged) {
  const Lock lock(mutex_);
  last_ = released_ = logged_ = logged;
  if (header_.magic != kRingMagic || header_.id != id || header_.size_bytes != payloads_.size() ||
      header_.released > logged) {
    return false;
  }
  // A record is written after its payload and under the lock, so only the last can be torn.
  for (;;) {
    const Record next = record(last_ + 1);
    if (!next.well_formed() || !next.from_client() || next.sequence != last_ + 1 ||
        next.ring_offset + next.payload_bytes() > payloads_.size()) {
      break;
    }
    admit(next);
  }
  return true;
}

void WriteRing::reset(uint64_t id, uint64_t logged) {
  const Lock lock(mutex_);
  CHECK(last_ == released_);
  last_ = released_ = logged_ = logged;
  header_.magic = 0;
  fill_zero(slots_);
  header_.id = id;
  header_.size_bytes = payloads_.size();
  header_.released = logged;
  header_.magic = kRingMagic;
}

uint64_t WriteRing::used_bytes() const {
  if (last_ == released_) return 0;
  const uint64_t oldest = record(released_ + 1).ring_offset;
  return write_offset_ >= oldest ? write_offset_ - oldest
                                 : payloads_.size() - (oldest - write_offset_);
}

void WriteRing::publish_fullness() {
  quarter_full_.store(used_bytes() > payloads_.size() / 4 || last_ - released_ > slot_count_ / 4,
                      std::memory_order_relaxed);
}

// A payload never wraps, and the write offset never catches up with the oldest payload.
std::optional<uint64_t> WriteRing::find_room(uint64_t records, uint64_t bytes) const {
  if (last_ + records - released_ > slot_count_) return std::nullopt;
  if (last_ == released_) return 0;
  const uint64_t oldest = record(released_ + 1).ring_offset;
  if (write_offset_ < oldest) {
    return write_offset_ + bytes < oldest ? std::optional(write_offset_) : std::nullopt;
  }
  if (write_offset_ + bytes <= payloads_.size()) return write_offset_;
  return bytes < oldest ? std::optional<uint64_t>(0) : std::nullopt;
}

void WriteRing::admit(const Record& record) {
  index_.assign(record.range(), record.sequence);
  index_empty_.store(false, std::memory_order_release);
  unlogged_.add(volume_of(record.address), log_weight(record.kind, record.range()));
  write_offset_ = record.ring_offset + record.payload_bytes();
  last_ = record.sequence;
}

Result<uint64_t> WriteRing::append(RecordKind kind, Range range, Bytes data,
                                   const std::function<Status()>& on_full) {
  CHECK(!range.empty() && data.size() <= max_append_bytes());
  std::array<Record, kMaxAppendBytes / kMaxPayloadBytes + 1> storage;
  size_t count = 0;
  if (kind == RecordKind::data) {
    for (const Range part : Pieces(range, kMaxPayloadBytes)) {
      storage.at(count++) = Record::describe(kind, part, range.slice(data, part));
    }
  } else {
    storage.at(count++) = Record::describe(kind, range, {});
  }

  const Lock lock(mutex_);
  while (closed_.ok() && !find_room(count, data.size())) {
    mutex_.unlock();
    const Status wanted = on_full();
    mutex_.lock();
    TRY(wanted);
    if (closed_.ok() && !find_room(count, data.size()))
      room_made_->wait_until(mutex_, runtime_.now() + 100ms);
  }
  TRY(closed_);
  write_offset_ = *find_room(count, data.size());
  copy_bytes(payloads_.subspan(write_offset_), data);
  std::atomic_signal_fence(std::memory_order_release);
  for (Record& next : std::span(storage).first(count)) {
    next.sequence = last_ + 1;
    next.epoch = epoch_;
    next.ring_offset = static_cast<uint32_t>(write_offset_);
    next.seal();
    copy_bytes(slot(next.sequence), bytes_of(next));
    admit(next);
  }
  publish_fullness();
  return last_.load();
}

std::optional<uint64_t> WriteRing::try_append(Range range, Bytes data) {
  Result<uint64_t> sequence =
      append(RecordKind::data, range, data, [] { return Status(Fault::no_space, "ring full"); });
  return sequence.ok() ? std::optional(*sequence) : std::nullopt;
}

void WriteRing::close(const Status& reason) {
  const Lock lock(mutex_);
  if (closed_.ok()) closed_ = reason;
  room_made_->notify_all();
}

Batch WriteRing::batch_after(uint64_t sequence, size_t max_records, uint64_t max_bytes) const {
  const Lock lock(mutex_);
  CHECK(sequence >= released_);
  Batch batch;
  Range offsets;
  while (sequence < last_ && batch.records.size() < max_records) {
    const Record next = record(++sequence);
    if (batch.records.empty()) offsets = Range::sized(next.ring_offset, 0);
    if (next.ring_offset != offsets.end || offsets.size() + next.payload_bytes() > max_bytes) break;
    offsets.end += next.payload_bytes();
    batch.records.push_back(next);
  }
  batch.payload = payloads_.subspan(offsets.begin, offsets.size());
  return batch;
}

void WriteRing::release() {
  const uint64_t target = std::min(logged_, mirrored_);
  if (target <= released_) return;
  while (released_ < target) {
    const uint64_t sequence = ++released_;
    index_.erase_if(record(sequence).range(), [&](uint64_t held) { return held == sequence; });
  }
  index_empty_ = index_.empty();
  header_.released = released_;
  publish_fullness();
  room_made_->notify_all();
}

void WriteRing::release_logged(uint64_t sequence) {
  const Lock lock(mutex_);
  CHECK(sequence <= last_);
  while (logged_ < sequence) {
    const Record next = record(++logged_);
    unlogged_.subtract(volume_of(next.address), log_weight(next.kind, next.range()));
  }
  release();
}

uint64_t WriteRing::pin() {
  const Lock lock(mutex_);
  mirrored_ = last_;
  return mirrored_;
}

void WriteRing::release_mirrored(uint64_t sequence) {
  const Lock lock(mutex_);
  mirrored_ = sequence;
  release();
}

void WriteRing::unpin() { release_mirrored(UINT64_MAX); }

Ranges WriteRing::overlay(const Ranges& ranges,
                          const std::function<void(Range, RecordKind, Bytes)>& visit) const {
  const Lock lock(mutex_);
  return index_.overlay(ranges, [&](Range part, uint64_t sequence) {
    const Record held = record(sequence);
    const Bytes payload = payloads_.subspan(held.ring_offset, held.payload_bytes());
    visit(part, held.kind, payload.empty() ? payload : held.range().slice(payload, part));
  });
}

bool WriteRing::overlaps(Range range) const {
  if (index_empty_) return false;
  bool found = false;
  const Lock lock(mutex_);
  index_.for_each(range, [&](Range, uint64_t) { found = true; });
  return found;
}

uint64_t WriteRing::bytes(VolumeId volume) const {
  const Lock lock(mutex_);
  return index_.bytes(volume);
}

}  // namespace dormouse
