#pragma once

#include "cache/device/device.h"

namespace dormouse {

// Lends a device to something that wants to own one. The device must outlive it.
class BorrowedDevice : public Device {
 public:
  explicit BorrowedDevice(Device& device) : Device(device.info()), device_(device) {}

  Status flush() override { return device_.flush(); }
  Ranges allocated(Range offsets) override { return device_.allocated(offsets); }
  uint64_t modification_stamp() override { return device_.modification_stamp(); }

 protected:
  Status read_sectors(uint64_t offset, MutableBytes out) override {
    return device_.read(offset, out);
  }
  Status write_sectors(uint64_t offset, Bytes data) override { return device_.write(offset, data); }
  Status zero_sectors(Range offsets, bool may_deallocate) override {
    return device_.zero(offsets.begin, offsets.size(), may_deallocate);
  }

 private:
  Device& device_;
};

}  // namespace dormouse
