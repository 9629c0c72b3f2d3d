#pragma once

#include "cache/api/engine.h"
#include "cache/api/offline.h"
#include "cache/device/borrowed_device.h"
#include "cache/model/model_devices.h"

namespace dormouse::bench {

// A started engine with one volume, on devices that the caller owns.
struct BareEngine {
  BareEngine(Runtime& runtime, Device& ssd, Device& disk, uint64_t memory_bytes,
             WriteMode mode = WriteMode::write_back) {
    const auto volumes = [&] {
      std::vector<VolumeSetup> setups;
      setups.push_back({"bench", std::make_unique<BorrowedDevice>(disk),
                        std::make_shared<Spindle>(runtime, nullptr, SleepSettings()), mode});
      return setups;
    };
    CHECK(format_cache(runtime, std::make_unique<BorrowedDevice>(ssd), ring.span(), volumes(), {})
              .ok());
    engine = std::move(*Engine::open(runtime, std::make_unique<BorrowedDevice>(ssd), ring.span(),
                                     volumes(), {memory_bytes}));
    engine->start();
  }

  Buffer ring = Buffer::zeroed(16 * MiB);  // what 256 MiB of cache.memory gives
  std::unique_ptr<Engine> engine;
};

}  // namespace dormouse::bench
