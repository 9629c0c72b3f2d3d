// Devices in memory whose requests take modelled time on a Runtime, for replaying traces. They are
// meant for the fibers of one Scheduler. They store only the pages that are not zeroes, so a trace
// whose writes are zeroes can use a cache of any size.
#pragma once

#include <map>

#include "cache/base/io_lock.h"
#include "cache/device/device.h"
#include "cache/hdd/power_driver.h"
#include "cache/hdd/sleep_policy.h"

namespace dormouse {

struct DeviceTiming {
  Duration access_time;  // for a request that does not follow on from the last
  double bytes_per_second;
  Duration flush_time;
};
constexpr DeviceTiming kHardDiskTiming{12ms, 110e6, 8ms};
constexpr DeviceTiming kSsdTiming{60us, 260e6, 200us};

// A device that serves one request at a time.
class ModelDevice : public Device {
 public:
  ModelDevice(Runtime& runtime, const std::string& name, uint64_t size_bytes, DeviceTiming timing)
      : Device({name, name, size_bytes, 512}), runtime_(runtime), timing_(timing), arm_(runtime) {}

  Status flush() override;
  Duration busy_time() const { return busy_time_; }

 protected:
  // Called before each request, once it is that request's turn.
  virtual void get_ready() {}
  Runtime& runtime_;

 private:
  Status read_sectors(uint64_t offset, MutableBytes out) override;
  Status write_sectors(uint64_t offset, Bytes data) override;
  void spend(Duration duration);
  void transfer(Range range);

  const DeviceTiming timing_;
  IoLock arm_;
  uint64_t position_ = 0;
  Duration busy_time_{};
  std::map<uint64_t, std::string> pages_;
};

// A hard disk that stops when told to, starts by itself on access, and meters its energy.
class ModelDisk final : public ModelDevice {
 public:
  // Seeking and transferring draw this much more than spinning.
  static constexpr double kBusyWatts = 2.0;

  ModelDisk(Runtime& runtime, uint64_t size_bytes, const PowerModel& model)
      : ModelDevice(runtime, "modelled disk", size_bytes, kHardDiskTiming), model_(model) {}
  std::unique_ptr<PowerDriver> make_driver();

  // A time during which the disk was stopped.
  struct Nap {
    Instant begin;         // when the disk began to spin down
    Instant end = kNever;  // when the disk began to spin up
  };
  const std::vector<Nap>& naps() const { return naps_; }
  // The energy used from `since` until now. The disk must not have slept before `since`.
  double joules(Instant since) const;

 private:
  class Driver;
  bool stopped() const { return !naps_.empty() && naps_.back().end == kNever; }
  void get_ready() override;

  const PowerModel model_;
  std::vector<Nap> naps_;
};

}  // namespace dormouse
