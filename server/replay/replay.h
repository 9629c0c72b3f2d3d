#pragma once

#include "cache/format.h"
#include "cache/model/model_devices.h"

namespace dormouse {

struct ReplayOptions {
  std::string trace;
  FormatOptions format;
  uint64_t memory_bytes = 64 * MiB;
  std::string policy = "adaptive";
  std::optional<bool> read_ahead;
  std::optional<double> spin_down_watts;
  SleepSettings sleep;
  std::string svg;
  bool json = false;
};

Status replay_command(ReplayOptions options);

// When the disk slept, between `begin` and `end`, as an SVG document.
std::string draw_timeline(const std::vector<ModelDisk::Nap>& naps, Instant begin, Instant end);

}  // namespace dormouse
