#pragma once

#include "cache/ssd/log_frame.h"
#include "cache/ssd/superblock.h"

namespace dormouse {

// Finds the frames to replay. Reads only. A frame is *proven* if the superblock or any later frame
// says that it was flushed, or if it has a record up to `flushed_sequence`.
//
//   frame                          not proven             proven
//   whole                          replayed               replayed
//   a label left, the rest bad     torn: the log ends     replayed; its bad payloads read as errors
//   no label left                  the log ends           Fault::corrupt
Result<std::vector<FrameLabel>> scan_log(const LogArea& area, uint64_t cache_id,
                                         const LogMarks& marks, uint64_t flushed_sequence);

}  // namespace dormouse
