// The engine's interface for front ends: a request goes in, and a completion comes out.
//
// The engine has an IoPort that knows nothing of a peer. A node's clients use the one in
// replication/session/gate.h instead, which checks that the node may serve, passes the request on
// to the engine's, and adds the standby and the volume's write mode.
#pragma once

#include "cache/base/bytes.h"
#include "cache/base/range_set.h"
#include "cache/base/result.h"

namespace dormouse {

// How replication takes part in a write. The engine calls it on the thread that does the write.
class Mirror {
 public:
  virtual ~Mirror() = default;
  // Returns once the write ring's records up to `sequence` are wherever else they must be before
  // the write is answered. The engine holds no lock during the call.
  virtual Status confirm(uint64_t sequence) = 0;
  // Called now and then while the write waits for room. A failure ends the wait, and the write
  // fails with nothing written.
  virtual Status still_wanted() { return {}; }
  // True if the write comes from the active node. A standby takes such a write even for a volume
  // that has the wrong disk, because a refusal would end the mirroring of every volume.
  virtual bool from_peer() const { return false; }
};

// What each operation has achieved when it completes with success.
enum class IoOperation {
  // `buffer` holds the range. Fails with Fault::corrupt if dirty data in the range is lost. While
  // the volume's disk is down, a read of anything that is not cached fails at once.
  read,
  // The range holds `data`. The write survives a kill of this process, but a power cut only if
  // `fua` is set or a later flush has completed. A volume that has used its share of the cache
  // waits for its disk; if that disk is impaired, the write fails after the volume's io_timeout.
  write,
  // The same as a write of zeroes.
  zero,
  // Every write that completed before the flush was submitted survives a power cut, on every
  // volume. The range is ignored, and no hard disk is touched.
  flush,
  // `allocated` holds the parts of the range that may be other than zeroes. No disk is woken.
  block_status,
  // The range is in the cache, unless its disk is asleep.
  prefetch,
};

// The range lies inside one volume, and may have any alignment. The memory that a request points
// to must stay valid until its completion.
struct IoRequest {
  IoOperation operation = IoOperation::read;
  Range range;
  MutableBytes buffer;
  Bytes data;
  RangeSet* allocated = nullptr;
  bool fua = false;          // force unit access: flush before completing
  bool may_unmap = false;    // a zeroed range may give up its space on the disk
  Mirror* mirror = nullptr;  // set by replication, never by a front end

  static IoRequest read(Range range, MutableBytes buffer) {
    return {.operation = IoOperation::read, .range = range, .buffer = buffer};
  }
  static IoRequest write(Range range, Bytes data, bool fua = false) {
    return {.operation = IoOperation::write, .range = range, .data = data, .fua = fua};
  }
  static IoRequest zero(Range range, bool may_unmap, bool fua = false) {
    return {.operation = IoOperation::zero, .range = range, .fua = fua, .may_unmap = may_unmap};
  }
  static IoRequest flush() { return {.operation = IoOperation::flush}; }
  static IoRequest block_status(Range range, RangeSet& allocated) {
    return {.operation = IoOperation::block_status, .range = range, .allocated = &allocated};
  }
  static IoRequest prefetch(Range range) {
    return {.operation = IoOperation::prefetch, .range = range};
  }
};

// Receives the outcome of one request. complete() is called exactly once, on any thread, and
// possibly before submit() returns. It must not block.
class IoCompletion {
 public:
  virtual ~IoCompletion() = default;
  // Fault::not_serving means that the client must be dropped and told nothing, so that it asks the
  // other node. A write that fails in any way may still have changed its range.
  virtual void complete(const Status& outcome) = 0;
};

// Any number of threads may submit at once. Requests that are in flight together have no order
// among themselves.
class IoPort {
 public:
  virtual ~IoPort() = default;

  // Starts the request, and never waits for a device, a peer or another request. What would wait is
  // done on one of a bounded pool of threads. Every request completes in the end, even if the node
  // stops, and all must have done so, and every call have returned, before the engine is destroyed.
  virtual void submit(const IoRequest& request, IoCompletion& completion) = 0;
  // Must follow each burst of submit() calls, since their requests may be held until then so that
  // they can travel together. It never waits either, and costs little if nothing is held.
  virtual void unplug() = 0;
  // The same, for a caller that has one request in flight and nothing else to do. It may poll for
  // kPollLimit, so that the request completes without waking another thread.
  virtual void unplug_and_poll() { unplug(); }

  // Does the request on the caller's thread, and returns what its completion would have been told.
  // This is cheaper for a caller that has a thread for each request anyway.
  virtual Status execute(const IoRequest& request) = 0;
};

}  // namespace dormouse
