// `dormouse replay` runs a block trace through the real engine, with modelled devices in virtual
// time, and reports the disk's energy and spin-ups. It runs on the calling thread and touches no
// real device.
#pragma once

#include "cache/api/offline.h"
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

// Draws when the disk slept between `begin` and `end`, and returns the SVG document.
std::string draw_timeline(const std::vector<ModelDisk::Nap>& naps, Instant begin, Instant end);

}  // namespace dormouse
