// The log on the cache device, and its index in memory. A write becomes durable here. Everything in
// the index is dirty, and is newer than what the sets or the hard disk hold for the same bytes.
//
// The log is a circle of frames (see log_frame.h). A position counts the bytes logged since the
// format. Frames are appended at the head, and space is freed at the tail. Clients' records may
// fill four fifths of the log. The rest is kept for moving live entries from the tail to the head.
//
// Any thread may call it, and appends take turns. An append survives a kill, but it survives a
// power cut only after flush().
//
// Invariants, which log.cc checks where it cites their numbers:
//  1. tail <= durable <= head <= tail + size, and none of the three moves back. So an append never
//     overwrites a frame that recovery would replay.
//  2. The frames from the tail to the head follow each other without a gap, and none is larger than
//     LogArea::max_frame_bytes(), which is all that recovery looks at.
//  3. The ring's records enter the log in order, and none is skipped.
//  4. Every entry of the index lies within one record, in a frame between the tail and the head.
//     The tail never passes an entry, and moves only when a checkpoint has stored the new tail.
//  5. Each start begins a new incarnation, which a checkpoint stores before the first frame of that
//     incarnation is written. So frames beyond the end that recovery chose are never replayed.
//  6. Data is copied from the log to a set or a disk only after its frame has been flushed. The
//     callers see to this.
#pragma once

#include <atomic>
#include <deque>

#include "cache/base/extent_map.h"
#include "cache/base/io_lock.h"
#include "cache/ssd/log_frame.h"
#include "cache/ssd/superblock.h"

namespace dormouse {

// Says where the log holds the newest data for an extent.
struct LogEntry {
  Range record_range;  // the range of the whole record, which the checksum covers
  uint64_t position;   // where the payload is, or the frame if there is no payload
  uint64_t origin;     // the position before any relogging, which gives the entry's age
  uint32_t payload_checksum;
  RecordKind kind;
  bool relocated;  // the log moved the entry to the head, so no client wrote this record

  uint64_t weight(Range part) const { return log_weight(kind, part); }
  // The positions of the whole pages that hold the payload of a data record.
  Range stored_pages() const {
    return Range::sized(position, record_range.size()).widen(kPageBytes);
  }
};
using LogExtent = ExtentMap<LogEntry>::Extent;

class Log {
 public:
  // Compaction starts at this fullness().
  static constexpr double kCompactAbove = 0.45;
  // At this fullness(), append() waits.
  static constexpr double kClientLimit = 0.8;

  // The log starts empty at the stored tail. Recovery then calls replay(), once, with the frames
  // that follow the tail.
  Log(Runtime& runtime, const LogArea& area, uint64_t cache_id, const LogMarks& marks);
  void replay(const std::vector<FrameLabel>& frames);
  // The memory that a full index needs.
  static uint64_t memory_bytes(const Geometry& geometry);

  // Appends the ring's next records, which must fit in one frame, and waits for room if it must.
  // The frame also stores the `accounted_sequence` of the OutOfSyncMap.
  Status append(const Batch& batch, uint64_t accounted_sequence);
  // Like append(), but returns false instead of waiting. The older entries that a bulk set replaces
  // stay in the index until the caller drops them.
  Result<bool> append_if_room(const Batch& batch, uint64_t accounted_sequence);
  // Writes the output of compaction at the head. It leaves out any part of `batch` that has an
  // entry at or after position `before`, because that entry is newer. It may use the whole log, and
  // fails with Fault::no_space instead of waiting.
  Status relocate(const Batch& batch, uint64_t before);
  // Copies to the head those parts of `batch` that still have an entry before position `before`.
  // Unlike relocated entries, the copies keep their age, so drop() treats them as if they had not
  // moved. It fails with Fault::no_space instead of waiting.
  Status relog(const Batch& batch, uint64_t before);
  // Makes every earlier append durable, and returns the last durable sequence number.
  Result<uint64_t> flush();
  // Durably appends an empty frame that says how far the log has been flushed. With that proof,
  // recovery can tell later damage to the last records from a torn write. If the log has no room,
  // nothing is written, and the next checkpoint supplies the proof.
  Status write_flush_marker(uint64_t accounted_sequence);
  // Makes every waiting and later append from a client fail with `reason`.
  void close(const Status& reason);

  // Reads an extent that came from the index. Fails with Fault::corrupt if the extent is lost or
  // fails its checksum, and with Fault::io if the device fails. Fault::refused means that the tail
  // has passed the extent meanwhile, so the caller should look in the index again.
  Status read(const LogExtent& extent, MutableBytes out) const;
  // The second half of read(), for a caller that has read the entry's stored_pages() by itself,
  // with the outcome `read`. Returns the whole record's payload, which lies within `pages`.
  Result<Bytes> check_payload(const LogEntry& entry, Bytes pages, const Status& read) const;

  // True if the index has no entry. It takes no lock.
  bool empty() const { return index_empty_; }
  // Calls `visit` with the index, under the mutex. `visit` must not do I/O or call the log.
  template <class Visitor>
  auto with_index(Visitor visit) const {
    const Lock lock(mutex_);
    return visit(index_);
  }
  // The same for a thread that must not wait. It returns false instead while the index is busy.
  template <class Visitor>
  bool try_with_index(Visitor visit) const {
    if (!mutex_.try_lock_briefly()) return false;
    const Lock lock(mutex_, std::adopt_lock);
    visit(index_);
    return true;
  }
  // Removes from the index the entries for `range` that are older than position `before`. The
  // caller has stored their data in a lower tier, or is discarding it. A crash brings the entries
  // back until a checkpoint has moved the tail past them.
  void drop(Range range, uint64_t before);

  // A checkpoint frees space in two steps. next_marks() moves the proposed tail up to the oldest
  // entry, and its marks are true once the device has been flushed. When the superblock durably
  // holds the marks, advance() gives the space back.
  LogMarks next_marks() const;
  void advance(const LogMarks& stored);

  struct Position {
    uint64_t tail;
    uint64_t head;
    uint64_t last_sequence;
    uint64_t accounted_sequence;
    bool has_flush_marker;  // a later frame or a checkpoint proves that the last record was flushed
  };
  Position position() const;
  // The position at which the oldest frames that make up `share` of the log end.
  uint64_t window_end(double share) const;
  // How full the log is, from 0 to 1.
  double fullness() const { return fullness_; }
  // For each volume, the log_weight() of its entries in the index.
  const VolumeTally& live() const { return live_; }
  // The share of the log that this many bytes or this many records take, whichever is larger.
  double share_of(uint64_t bytes, uint64_t records) const;
  const LogArea& area() const { return area_; }

 private:
  struct Frame {
    uint64_t position;
    uint64_t record_count;
    uint64_t sequence_before;  // the last sequence number in earlier frames
  };
  bool fits(const Batch& batch, double limit) const REQUIRES(mutex_);
  enum class Writer { client, relocation, relogging };
  // The caller holds append_lock_, and has checked that the frame fits.
  Status write_frame(const Batch& batch, uint64_t accounted_sequence,
                     Writer writer = Writer::client);
  Ranges parts_to_move(Range range, uint64_t before, Writer writer) const;
  Status move_to_head(const Batch& batch, uint64_t before, Writer writer);
  Result<uint64_t> flush_device();
  void index_frame(const FrameHeader& header, const std::vector<Record>& records, Writer writer)
      REQUIRES(mutex_);

  const LogArea area_;
  const uint64_t cache_id_;
  const uint64_t incarnation_;
  std::atomic<double> fullness_ = 0;
  std::atomic<bool> index_empty_ = true;  // changes only under mutex_
  std::atomic<uint64_t> tail_;            // a copy of position_.tail, for readers

  IoLock append_lock_;   // held while a frame is written
  Buffer frame_buffer_;  // guarded by append_lock_

  mutable Mutex mutex_;
  std::unique_ptr<Condition> room_made_;
  ExtentMap<LogEntry> index_ GUARDED_BY(mutex_);
  const VolumeTally& live_;  // belongs to the index, but may be read without the lock
  std::deque<Frame> frames_ GUARDED_BY(mutex_);
  Position position_ GUARDED_BY(mutex_);
  uint64_t incarnation_start_ GUARDED_BY(mutex_) = 0;
  uint64_t durable_ GUARDED_BY(mutex_);          // the frames before this position are flushed
  uint64_t records_end_ GUARDED_BY(mutex_) = 0;  // the end of the last frame with records
  uint64_t record_count_ GUARDED_BY(mutex_) = 0;
  bool incarnation_stored_ GUARDED_BY(mutex_) = false;
  Status closed_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
