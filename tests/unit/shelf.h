#pragma once

#include "tests/unit/harness.h"

namespace dormouse::testing::disks {

using Access = Medium::Access;

constexpr VolumeId kGood = 0;
constexpr VolumeId kImpaired = 1;
constexpr uint64_t kDiskBytes = 32 * MiB;

// A node without a pair whose disks can be unplugged, swapped and made to hang. It keeps a copy of
// every write that was answered.
class Shelf {
 public:
  struct Bay {
    std::shared_ptr<Medium> disk;
    std::string expected;
    uint64_t size_bytes = 0;
    bool plugged = true;
    bool hangs = false;
    Duration delay{};
    int insertions = 0;  // a device works only until its disk is unplugged
    std::weak_ptr<bool> lock;
  };

  Shelf(Runtime& host, size_t volumes, const std::string& logged)
      : runtime(host), log(logged), bays(volumes) {
    for (size_t i = 0; i < volumes; ++i) {
      const std::string name = fmt::format("disk {}", i);
      bays[i].disk = std::make_shared<Medium>(DeviceInfo{name, name, kDiskBytes, 512, true});
      bays[i].expected.assign(kDiskBytes, '\0');
    }
    EXPECT_OK(format());
  }
  ~Shelf() {
    for (Bay& bay : bays) bay.hangs = false;
    engine.reset();
  }
  Shelf(const Shelf&) = delete;
  Shelf& operator=(const Shelf&) = delete;

  Status format(uint64_t log_bytes = 2 * MiB) {
    return format_cache(runtime, ssd_.open(runtime), ring_.span(), setups(),
                        {.set_bytes = 64 * KiB, .log_bytes = log_bytes})
        .status();
  }
  Status start(BindingRules rules = {}) {
    engine.reset();
    TRY_ASSIGN(engine, Engine::open(runtime, ssd_.open(runtime, 100us), ring_.span(), setups(),
                                    {256 * KiB, rules}));
    engine->start();
    return {};
  }
  Status stop() {
    Status closed = engine->close();
    engine.reset();
    return closed;
  }
  void unplug(VolumeId id) {
    bays[id].plugged = false;
    ++bays[id].insertions;
    bays[id].disk->cut_power(random_, false);
  }

  Volume& volume(VolumeId id) const { return engine->components().store->volumes.numbered(id); }
  static Range at(VolumeId id, Range offsets) {
    return Range::sized(address_of(id, offsets.begin), offsets.size());
  }
  Status write(VolumeId id, Range offsets) {
    for (const Range piece : Pieces(offsets, 64 * KiB)) {
      const std::string data = random_bytes(random_, piece.size());
      TRY(engine->io().execute(IoRequest::write(at(id, piece), text_bytes(data))));
      bays[id].expected.replace(piece.begin, data.size(), data);
    }
    return {};
  }
  // Writes of `bytes` each, one in every `stride`, until one fails or the volume ends.
  Status scatter(VolumeId id, uint64_t bytes, uint64_t stride) {
    for (uint64_t offset = 0; offset < kDiskBytes; offset += stride)
      TRY(write(id, Range::sized(offset, bytes)));
    return {};
  }
  Status check(VolumeId id, Range offsets = {0, kDiskBytes}) const {
    std::string data(offsets.size(), '\0');
    TRY(engine->io().execute(IoRequest::read(at(id, offsets), writable_bytes(data))));
    return bays[id].expected.compare(offsets.begin, data.size(), data) == 0
               ? Status()
               : fail(Fault::invalid, "volume {} has other data", id);
  }
  Status check_everything() const {
    TRY(engine->admin().drain());
    for (VolumeId id = 0; id < bays.size(); ++id) {
      TRY(check(id));
      if (bays[id].disk->peek_durable({0, kDiskBytes}) != bays[id].expected)
        return fail(Fault::invalid, "disk {} has other data", id);
    }
    return {};
  }
  // "kind volume", for each.
  std::string problems() const {
    std::string text;
    for (const Problem& problem : engine->status().problems())
      text += fmt::format("{}{} {}", text.empty() ? "" : ", ", problem.kind, problem.volume);
    return text;
  }
  Duration time(const std::function<void()>& action) const {
    const Instant began = runtime.now();
    action();
    return runtime.now() - began;
  }

  Result<std::unique_ptr<Device>> open(VolumeId id) {
    Bay& bay = bays[id];
    if (!bay.plugged) return fail(Fault::io, "no such device");
    if (!bay.lock.expired()) return fail(Fault::refused, "the disk is in use");
    const auto lock = std::make_shared<bool>();
    bay.lock = lock;
    return bay.disk->open(runtime, 3ms, [this, &bay, lock, since = bay.insertions](Access, Range) {
      if (bay.delay > 0s) runtime.sleep(bay.delay);
      while (bay.hangs) runtime.sleep(100ms);
      return bay.insertions == since ? Status() : fail(Fault::io, "no such device");
    });
  }

  Runtime& runtime;
  const std::string& log;
  std::vector<Bay> bays;
  std::unique_ptr<Engine> engine;

 private:
  std::vector<VolumeSetup> setups() {
    std::vector<VolumeSetup> all;
    for (VolumeId id = 0; id < bays.size(); ++id) {
      auto device = open(id);
      all.push_back({.name = fmt::format("v{}", id),
                     .device = device.ok() ? std::move(*device) : nullptr,
                     .spindle = std::make_shared<Spindle>(runtime, nullptr, SleepSettings()),
                     .size_bytes = bays[id].size_bytes,
                     .reopen = [this, id] { return open(id); },
                     .absence = device.status()});
    }
    return all;
  }

  Random random_{1};
  Medium ssd_{{"ssd", "", 16 * MiB, 512}};
  Buffer ring_ = Buffer::zeroed(kMinRingBytes);
};

inline void with_shelf(size_t volumes, const std::function<void(Shelf&)>& body, uint64_t seed = 1) {
  Scheduler scheduler(seed);
  std::string log;
  const auto process =
      scheduler.make_process([&](Severity, const std::string& line) { log += line + '\n'; });
  scheduler.run(24h, [&](Runtime&) {
    Shelf shelf(*process, volumes, log);
    ASSERT_OK(shelf.start());
    body(shelf);
  });
}

}  // namespace dormouse::testing::disks
