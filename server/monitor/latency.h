// Histograms of how long clients' requests take, for the metrics. Any thread may record or read.
// Recording takes no lock and shares no cache line between cores.
#pragma once

#include <algorithm>

#include "cache/base/counter.h"
#include "cache/base/runtime.h"

namespace dormouse {

class LatencyHistogram {
 public:
  static constexpr std::array<Duration, 11> kBounds{10us, 50us,  100us, 500us, 1ms, 5ms,
                                                    20ms, 100ms, 1s,    5s,    30s};

  void record(Duration latency) {
    counts_
        .at(static_cast<size_t>(std::lower_bound(kBounds.begin(), kBounds.end(), latency) -
                                kBounds.begin()))
        .add();
    nanoseconds_.add(static_cast<uint64_t>(latency.count()));
  }
  // The bucket after the last bound holds the rest.
  uint64_t count(size_t bucket) const { return counts_.at(bucket).total(); }
  double total_seconds() const { return static_cast<double>(nanoseconds_.total()) / 1e9; }

 private:
  std::array<Counter, kBounds.size() + 1> counts_;
  Counter nanoseconds_;
};

enum class Operation { read, write, flush, zero, other };

struct Latencies {
  static constexpr std::array kNames{"read", "write", "flush", "zero", "other"};
  LatencyHistogram& of(Operation operation) {
    return histograms.at(static_cast<size_t>(operation));
  }

  std::array<LatencyHistogram, kNames.size()> histograms;
};

}  // namespace dormouse
