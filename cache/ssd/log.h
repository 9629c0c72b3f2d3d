#pragma once

#include <atomic>
#include <deque>

#include "cache/base/extent_map.h"
#include "cache/base/io_lock.h"
#include "cache/ssd/log_frame.h"
#include "cache/ssd/superblock.h"

namespace dormouse {

// Where the log holds some bytes.
struct LogEntry {
  Range record_range;  // the whole record's, which its checksum covers
  uint64_t position;   // of the payload, or of the frame if there is none
  uint64_t origin;     // its position before any relogging, which is how old it is
  uint32_t payload_checksum;
  RecordKind kind;
  bool relocated;  // moved forward from the tail, not written by a client

  uint64_t weight(Range part) const { return log_weight(kind, part); }
};
using LogExtent = ExtentMap<LogEntry>::Extent;

// The SSD log and its index in memory. Everything in it is dirty, and newer than whatever the sets
// or the HDD hold for the same bytes. Thread-safe.
//
// Clients' records may fill four fifths of it, then append() waits. The rest is kept so that live
// records can be relocated from the tail to the head, which is how space comes back.
class Log {
 public:
  // The shares of the log, by bytes or by records, at which things happen.
  static constexpr double kCompactAbove = 0.45;
  static constexpr double kClientLimit = 0.8;

  Log(Runtime& runtime, const LogArea& area, uint64_t cache_id, const LogMarks& marks,
      const std::vector<FrameLabel>& recovered);
  // Memory for a full index.
  static uint64_t memory_bytes(const Geometry& geometry);

  // Appends the ring's next records, which must fit one frame. Not durable until flush().
  Status append(const Batch& batch, uint64_t accounted_sequence);
  // The same, but false rather than wait. What a bulk_set covers is left for drop().
  Result<bool> append_if_room(const Batch& batch, uint64_t accounted_sequence);
  // Appends those parts of `batch` for which the log has nothing at or after position `before`.
  // Fault::no_space rather than wait.
  Status relocate(const Batch& batch, uint64_t before);
  // Appends those parts of `batch` that the log still has before position
  // `before`. Unlike relocated ones they keep their age, so drop() finds them as if they had not
  // moved. Fault::no_space rather than wait.
  Status relog(const Batch& batch, uint64_t before);
  // Returns the last sequence number that is now durable.
  Result<uint64_t> flush();
  // Durably leaves word of what has been flushed, so that recovery can tell later damage to the
  // last records from a torn write. A log that has no room leaves that to its next checkpoint.
  Status write_flush_marker(uint64_t accounted_sequence);
  // Fails every later append.
  void close(const Status& reason);

  // Fault::corrupt if the extent is lost or fails its checksum, Fault::io if the device fails, and
  // Fault::refused if its space has been reused, in which case the index no longer points there.
  Status read(const LogExtent& extent, MutableBytes out) const;

  // Calls `visit` with the index, which does not change meanwhile.
  template <class Visitor>
  auto with_index(Visitor visit) const {
    const Lock lock(mutex_);
    return visit(index_);
  }
  // Drops what the log had for `range` before position `before`: it is safe elsewhere.
  void drop(Range range, uint64_t before);

  // The marks to store if the tail moved up to the oldest live record, good once the device has
  // been flushed. advance() then gives the space back, once they are stored.
  LogMarks next_marks() const;
  void advance(const LogMarks& stored);

  struct Position {
    uint64_t tail;
    uint64_t head;
    uint64_t last_sequence;
    uint64_t accounted_sequence;
    bool has_flush_marker;  // a later frame says that the last record was flushed
  };
  Position position() const;
  // The end of the frames at the tail that make up `share` of the log.
  uint64_t window_end(double share) const;
  // From 0 to 1, by bytes or by records, whichever is fuller.
  double fullness() const { return fullness_; }
  // The log_weight() of what the index holds.
  const VolumeTally& live() const { return live_; }
  double share_of(uint64_t bytes, uint64_t records) const;
  const LogArea& area() const { return area_; }

 private:
  struct Frame {
    uint64_t position;
    uint64_t record_count;
    uint64_t sequence_before;
  };
  bool fits(const Batch& batch, double limit) const REQUIRES(mutex_);
  enum class Move { none, relocate, relog };
  Status write_frame(const Batch& batch, uint64_t accounted_sequence, Move move = Move::none);
  Ranges parts_to_move(Range range, uint64_t before, Move move) const;
  Status move_to_head(const Batch& batch, uint64_t before, Move move);
  Result<uint64_t> flush_device();
  void admit(const FrameHeader& header, const std::vector<Record>& records, Move move)
      REQUIRES(mutex_);

  const LogArea area_;
  const uint64_t cache_id_;
  const uint64_t generation_;
  uint64_t generation_start_ = 0;
  std::atomic<double> fullness_ = 0;

  IoLock append_lock_;
  Buffer frame_buffer_;  // under append_lock_

  mutable Mutex mutex_;
  std::unique_ptr<Condition> room_made_;
  ExtentMap<LogEntry> index_ GUARDED_BY(mutex_);
  const VolumeTally& live_;  // the index's, which needs no lock
  std::deque<Frame> frames_ GUARDED_BY(mutex_);
  Position at_ GUARDED_BY(mutex_);
  uint64_t durable_ GUARDED_BY(mutex_);
  uint64_t records_end_ GUARDED_BY(mutex_) = 0;  // of the last frame that had any
  uint64_t record_count_ GUARDED_BY(mutex_) = 0;
  Status closed_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
