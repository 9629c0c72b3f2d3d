// The engine's interface for replication, in six parts that each serve one need. Any thread may
// call them, unless a method says otherwise. Nothing is durable on return unless a method says so.
// Each `volume` comes from CacheStatus::volumes().
#pragma once

#include <functional>
#include <optional>
#include <string>

#include "cache/api/cache_status.h"
#include "cache/api/io_port.h"
#include "cache/base/range_lock.h"
#include "cache/ring/record.h"

namespace dormouse {

// Clients' reads and writes, where they need no thread of their own. No call ever waits. If one
// declines, it has changed nothing, and IoPort::execute() can do the request instead.
class FastPath {
 public:
  explicit FastPath(Components& parts) : parts_(parts) {}

  // True if DRAM held the whole range.
  bool try_read(Range range, MutableBytes out);
  // Starts a read that needs a single request to the SSD, or returns false. `done` is called once,
  // on another thread, and must not block. If it is told false, the read has to be made again
  // through the IoPort. The read is held back, and writers of its range wait, until submit_reads().
  bool start_read(Range range, MutableBytes out, std::function<void(bool served)> done);
  void submit_reads();
  // Puts the write in the ring, and returns the sequence number of its last record. The write then
  // survives a kill of this process. Confirming it with the standby is left to the caller.
  std::optional<uint64_t> try_write(Range range, Bytes data);

 private:
  Components& parts_;
};

// The numbered records in the write ring, as the mirror sends them. No call waits.
class RecordStream {
 public:
  explicit RecordStream(Components& parts) : parts_(parts) {}

  // The sequence number of the newest record, and of the newest that the log holds.
  uint64_t last_sequence() const;
  uint64_t last_logged_sequence() const;
  // True if every record would survive a power cut.
  bool all_durable() const;
  // Later records are stamped with this epoch.
  void set_epoch(uint64_t epoch);

  // From pin() until unpin(), the ring keeps each new record until release() has covered it, and
  // writers wait when the ring is full. pin() returns the last record that is not kept.
  uint64_t pin();
  // As many kept records after `sequence` as lie together within the limits. The payload points
  // into payload_area(), and stays valid until those records are released.
  Batch batch_after(uint64_t sequence, size_t max_records, uint64_t max_bytes) const;
  void release(uint64_t sequence);
  void unpin();
  // The memory that an RDMA transport registers.
  MutableBytes payload_area() const;

 private:
  Components& parts_;
};

// What the cache stores for the pair: an opaque pair state, and the out-of-sync map, which says
// where this node may differ from its peer. Only store_pair_state() waits.
class PairMetadata {
 public:
  explicit PairMetadata(Components& parts) : parts_(parts) {}

  // Replaces Superblock::pair_state atomically. On return the new state is durable, together with
  // the out-of-sync map and everything in the log. It never waits for a hard disk.
  Status store_pair_state(const std::string& state);

  // Without a session, every record joins the out-of-sync map. After track_after(), later records
  // stay out of the map until mark_durable_on_both() dismisses them or stop_tracking() adds them.
  void track_after(uint64_t sequence);
  void mark_durable_on_both(uint64_t sequence);
  void stop_tracking();

  void mark_out_of_sync(const Ranges& ranges);
  void mark_in_sync(const Ranges& ranges);
  Ranges out_of_sync(size_t max_runs = SIZE_MAX) const;
  uint64_t out_of_sync_bytes() const;

 private:
  Components& parts_;
};

// The volumes' contents, for copying, comparing and repairing. The calls may wait for devices.
class Contents {
 public:
  explicit Contents(Components& parts) : parts_(parts) {}

  enum class Source {
    as_clients_see_it,
    disk_unless_dirty,  // passes over the clean copies in the cache, so that the disk is checked
  };

  // A thread may hold only one such lock at a time, and must not write while it does.
  RangeLock::Guard lock_against_writes(Range range);
  // The caller holds lock_against_writes(), or is inside rewrite(). What is cached stays as it is.
  Status read_without_caching(Range range, MutableBytes out, Source source, WakeReason reason);
  // Writes what `produce` puts in its buffer, with no other write to the range in between. The
  // range is at most kMaxPayloadBytes long.
  Status rewrite(Range range, const std::function<Status(MutableBytes)>& produce, Mirror* mirror);

  // The parts of `range` that may be other than zeroes. No disk is woken.
  RangeSet allocated(Range range);
  // The parts of `range` that are not on the hard disk yet.
  RangeSet dirty(Range range);
  // True if a read of the range would not need the hard disk just now.
  bool is_cached(Range range);
  // The parts of `range` that neither the cache nor the disk can supply.
  Ranges unreadable(Range range);
  // The dirty ranges that have failed their checksum, and still do when they are read again.
  Ranges lost_ranges();
  // Reads the whole cache against its checksums, so that lost_ranges() is complete afterwards.
  Status scrub();

 private:
  Components& parts_;
};

// Work on the cache and the disks that the state of the pair calls for.
class Maintenance {
 public:
  explicit Maintenance(Components& parts) : parts_(parts) {}

  // These two are as in AdminPort.
  Status write_through(const Volume& volume);
  Status drain();
  // Starts writing all dirty data back in the background, and wakes the disks if it must.
  void write_back_soon(WakeReason reason);

  // What the most recently used sets hold, the hottest first.
  Ranges hottest_ranges(uint64_t max_sets);
  // Has these ranges loaded into the cache, in this order, whenever their disks spin anyway.
  void warm_up(const Ranges& ranges);

  // Durably makes a volume that no client uses smaller, to match the peer's. It refuses if the
  // volume has dirty data beyond that size.
  Status shrink_volume(const Volume& volume, uint64_t size_bytes);
  // From now on a full cache device is waited for only briefly, so that a stop ends.
  void begin_stop();

 private:
  Components& parts_;
};

// For a pair whose nodes share their hard disks, which only the active node may use.
class SharedDisks {
 public:
  explicit SharedDisks(Components& parts) : parts_(parts) {}

  // After the deadline the disks are offline, and the engine sends them nothing. It never waits.
  void permit_until(Instant deadline);
  // For disks that are offline. It returns once no write from this node can still land, however
  // long that takes.
  void release();
  // Called on taking the disks over, since the other node may have stopped or started them.
  void forget_power_state();
  // Reads the disk itself, even while it is offline.
  Status read_while_offline(Range range, MutableBytes out);

  // A standby cannot write back. This is true when it needs the active node to do so.
  bool short_of_space() const;
  // Durably drops the whole blocks that `choose` returns, dirty or not, because the disk holds
  // them. A write that is logged after `choose` has been called stays.
  Status drop_blocks(const std::function<Ranges()>& choose);
  // Durably drops all that is cached of a volume. Nothing may write to the volume meanwhile.
  Status drop_volume(const Volume& volume);

 private:
  Components& parts_;
};

struct ReplicationPort {
  IoPort& io;
  const CacheStatus& status;
  FastPath fast_path;
  RecordStream records;
  PairMetadata metadata;
  Contents contents;
  Maintenance maintenance;
  SharedDisks shared_disks;
};

}  // namespace dormouse
