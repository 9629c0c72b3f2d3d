// Recognises up to 16 sequential streams among other requests. Any thread may call it.
#pragma once

#include <algorithm>
#include <array>

#include "cache/base/mutex.h"
#include "cache/base/range.h"

namespace dormouse {

class StreamMeter {
 public:
  // Returns the length in bytes of the stream that `range` continues or begins.
  uint64_t note(Range range) {
    // Requests that are in flight together arrive in any order.
    const uint64_t reach = 32 * range.size();
    const Lock lock(mutex_);
    auto* stream = std::find_if(streams_.begin(), streams_.end(), [&](const Stream& known) {
      return known.bytes > 0 && range.begin <= known.span.end + reach &&
             known.span.end <= range.end + reach;
    });
    if (stream == streams_.end()) *--stream = {range, 0};
    stream->span.end = std::max(stream->span.end, range.end);
    stream->bytes = std::min(stream->bytes + range.size(), stream->span.size());
    std::rotate(streams_.begin(), stream, stream + 1);
    return streams_.front().bytes;
  }

 private:
  struct Stream {
    Range span;
    uint64_t bytes = 0;  // how much of the span was really requested
  };

  Mutex mutex_;
  std::array<Stream, 16> streams_ GUARDED_BY(mutex_);  // the most recently used stream is first
};

}  // namespace dormouse
