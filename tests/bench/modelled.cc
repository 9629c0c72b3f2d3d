// The engine on a modelled 110 MB/s disk and 260 MB/s SSD, in virtual time, beside those devices
// alone. CPU time does not count, so the figures are the same on any machine.
#include <cmath>

#include "cache/model/scheduler.h"
#include "tests/bench/bare_engine.h"

namespace dormouse::bench {
namespace {

constexpr uint64_t kVolumeBytes = 100 * GiB;

Ranges sequential(uint64_t total_bytes, uint64_t unit) {
  Ranges ranges;
  for (const Range piece : Pieces({0, total_bytes}, unit)) ranges.push_back(piece);
  return ranges;
}

// With `zipf`, the n-th most popular page is chosen about 1/n as often as the first.
Ranges scattered(size_t count, uint64_t space_bytes, bool zipf = false) {
  std::mt19937_64 random(1);
  const uint64_t pages = space_bytes / kPageBytes;
  Ranges ranges;
  for (size_t i = 0; i < count; ++i) {
    const auto rank = static_cast<uint64_t>(
        std::pow(static_cast<double>(pages), std::generate_canonical<double, 53>(random)));
    ranges.push_back(
        Range::sized((zipf ? rank * 2654435761U : random()) % pages * kPageBytes, kPageBytes));
  }
  return ranges;
}

enum class Target { disk, ssd, engine };
enum class Job { read, write_then_flush, write_each_durably };

double seconds_for(Target target, Job job, const Ranges& ranges,
                   WriteMode mode = WriteMode::write_back) {
  double elapsed = 0;
  Scheduler(1).run(24h, [&](Runtime& runtime) {
    ModelDevice ssd(runtime, "ssd", target == Target::ssd ? kVolumeBytes : 2 * GiB, kSsdTiming);
    ModelDevice disk(runtime, "disk", kVolumeBytes, kHardDiskTiming);
    std::optional<BareEngine> node;
    if (target == Target::engine) node.emplace(runtime, ssd, disk, 256 * MiB, mode);
    Device& bare = target == Target::ssd ? ssd : disk;
    const auto flush = [&] {
      if (!node) return bare.flush();
      return mode == WriteMode::write_back
                 ? node->engine->io().execute(IoRequest::flush())
                 : node->engine->admin().write_through(*node->engine->status().volumes().find(0));
    };
    const Buffer buffer = Buffer::zeroed(MiB);
    const Instant began = runtime.now();
    for (const Range range : ranges) {
      const MutableBytes bytes = buffer.span(0, range.size());
      if (job == Job::read) {
        CHECK((node ? node->engine->io().execute(IoRequest::read(range, bytes))
                    : bare.read(range.begin, bytes))
                  .ok());
      } else {
        CHECK((node ? node->engine->io().execute(IoRequest::write(range, bytes))
                    : bare.write(range.begin, bytes))
                  .ok());
      }
      if (job == Job::write_each_durably) CHECK(flush().ok());
    }
    if (job == Job::write_then_flush) CHECK(flush().ok());
    elapsed = seconds(runtime.now() - began);
  });
  return elapsed;
}

void compare(const std::string& name, Target peer, Job job, const Ranges& ranges,
             WriteMode mode = WriteMode::write_back) {
  const double own = seconds_for(Target::engine, job, ranges, mode);
  const double bare = seconds_for(peer, job, ranges);
  const double each = 1000 / static_cast<double>(ranges.size());
  fmt::print("{:<52}{:>9.3f} ms{:>9.3f} ms {:<5}{:>7.3f}\n", name, own * each, bare * each,
             peer == Target::ssd ? "SSD" : "disk", own / bare);
}

void run() {
  fmt::print("{:<52}{:>12}{:>12}{:>13}\n", "modelled, mean time a request", "Dormouse", "bare",
             "ratio");
  compare("cold sequential reads, 1 GiB", Target::disk, Job::read, sequential(GiB, 128 * KiB));
  compare("cold random 4 KiB reads", Target::disk, Job::read, scattered(3000, kVolumeBytes));
  compare("3,000 random 4 KiB writes, then a flush", Target::ssd, Job::write_then_flush,
          scattered(3000, kVolumeBytes));
  compare("3 GiB sequential write, then a flush", Target::ssd, Job::write_then_flush,
          sequential(3 * GiB, MiB));
  for (const bool zipf : {false, true}) {
    for (const WriteMode mode : {WriteMode::write_back, WriteMode::write_through_async,
                                 WriteMode::write_through, WriteMode::write_around}) {
      compare(fmt::format("durable 4 KiB writes, {}, {}", zipf ? "Zipf" : "uniform", name_of(mode)),
              Target::disk, Job::write_each_durably, scattered(3000, kVolumeBytes, zipf), mode);
    }
  }
}

}  // namespace
}  // namespace dormouse::bench

int main() { dormouse::bench::run(); }
