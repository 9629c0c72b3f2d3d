// Reads the log for recovery, on the caller's thread, and writes nothing. The scan only gathers the
// evidence. drop_torn_frames() in recover.cc decides what a damaged frame means.
#pragma once

#include "cache/ssd/log_frame.h"
#include "cache/ssd/superblock.h"

namespace dormouse {

struct ScannedFrame {
  FrameLabel label;
  bool intact;  // both labels and every payload match their checksums
};

struct LogScan {
  // The consecutive frames from the tail that each have at least one good label.
  std::vector<ScannedFrame> frames;
  // The position after the last of those frames.
  uint64_t end = 0;
  // Every frame before this position is proven to have been flushed. Proof has three sources:
  //  - The superblock says how far the log had been flushed at the last checkpoint.
  //  - Each frame says how far the log had been flushed when the frame was written. A flush marker
  //    is an empty frame that exists only to say this.
  //  - The write ring releases a record only after the record's frame has been flushed.
  uint64_t flushed_end = 0;
  // The write ring has released records that none of the frames holds.
  bool lacks_flushed_records = false;
};

// `released_sequence` is the last record that the write ring released, or 0 if the ring is gone.
// The scan fails only if the device does.
Result<LogScan> scan_log(const LogArea& area, uint64_t cache_id, const LogMarks& marks,
                         uint64_t released_sequence);

}  // namespace dormouse
