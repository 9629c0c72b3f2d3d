// The write ring: a circular buffer in memory, where every write lands first and gets its sequence
// number. The memory belongs to the caller and outlives the process, so on return from append() a
// record survives a kill, though not a power cut. A record is *released*, and its space reused,
// once the SSD's log holds it durably and the mirror no longer needs it. Any thread may call the
// ring, except that recover() and reset() come before all else.
#pragma once

#include <atomic>
#include <optional>

#include "cache/base/extent_map.h"
#include "cache/base/runtime.h"
#include "cache/base/volume_tally.h"
#include "cache/ring/record.h"

namespace dormouse {

class WriteRing {
 public:
  WriteRing(Runtime& runtime, MutableBytes memory);

  // The last record that ring `id` released, which must therefore be in the log. It is 0 if
  // `memory` does not hold that ring.
  static uint64_t last_released(Bytes memory, uint64_t id);
  // Takes up the records after `logged`. It is false if the memory does not hold ring `id`, or
  // lacks any of those records. It writes nothing.
  bool recover(uint64_t id, uint64_t logged);
  // Starts an empty ring whose first record will be `logged` + 1.
  void reset(uint64_t id, uint64_t logged);

  // Appends one change, whole or not at all, and returns its last sequence number. Data is at most
  // max_append_bytes() long. While the ring is full the call waits. `on_full` runs, without
  // the lock, before each short wait, and can end the call by failing.
  Result<uint64_t> append(RecordKind kind, Range range, Bytes data,
                          const std::function<Status()>& on_full);
  // The same for data, but it declines if the ring is full or closed.
  std::optional<uint64_t> try_append(Range range, Bytes data);
  uint64_t max_append_bytes() const;
  void set_epoch(uint64_t epoch) { epoch_ = epoch; }
  // Fails this and every later append.
  void close(const Status& reason);

  // As many records after `sequence` as lie together within the limits. The payload points into
  // the ring and is valid until those records are released.
  Batch batch_after(uint64_t sequence, size_t max_records, uint64_t max_bytes) const;
  // Says that the log durably holds the records up to `sequence`.
  void release_logged(uint64_t sequence);
  // Until unpin(), every new record is kept until release_mirrored() has covered it. This returns
  // the last record that is not kept.
  uint64_t pin();
  void release_mirrored(uint64_t sequence);
  void unpin();

  // Calls `visit` for the parts of `ranges` that the ring holds, and returns the rest. The bytes
  // are empty unless the kind is data, and valid only during the call.
  Ranges overlay(const Ranges& ranges,
                 const std::function<void(Range, RecordKind, Bytes)>& visit) const;
  // True if the ring holds any part of `range`. It takes no lock while the ring is empty.
  bool overlaps(Range range) const;

  uint64_t last_sequence() const { return last_; }
  bool quarter_full() const { return quarter_full_; }
  uint64_t bytes(VolumeId volume) const;
  // The log_weight() of the records that the log does not hold durably yet.
  const VolumeTally& unlogged() const { return unlogged_; }
  // The memory that an RDMA transport registers.
  MutableBytes payload_area() const { return payloads_; }

 private:
  struct Header;
  Record record(uint64_t sequence) const;
  MutableBytes slot(uint64_t sequence) const;
  std::optional<uint64_t> find_room(uint64_t records, uint64_t bytes) const REQUIRES(mutex_);
  void admit(const Record& record) REQUIRES(mutex_);
  void release() REQUIRES(mutex_);
  uint64_t used_bytes() const REQUIRES(mutex_);
  void publish_fullness() REQUIRES(mutex_);

  Runtime& runtime_;
  Header& header_;
  const uint64_t slot_count_;
  const MutableBytes slots_;
  const MutableBytes payloads_;
  std::atomic<uint64_t> epoch_ = 0;
  std::atomic<uint64_t> last_ = 0;
  std::atomic<bool> quarter_full_ = false;
  std::atomic<bool> index_empty_ = true;  // changes only under mutex_
  VolumeTally unlogged_;

  mutable Mutex mutex_;
  std::unique_ptr<Condition> room_made_;
  uint64_t released_ GUARDED_BY(mutex_) = 0;
  uint64_t logged_ GUARDED_BY(mutex_) = 0;
  uint64_t mirrored_ GUARDED_BY(mutex_) = UINT64_MAX;
  uint64_t write_offset_ GUARDED_BY(mutex_) = 0;
  ExtentMap<uint64_t> index_ GUARDED_BY(mutex_);  // the newest record for each byte
  Status closed_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
