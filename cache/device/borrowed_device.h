// Lends a device to code that wants to own one. Every call goes to the lent device, whose rules for
// threads and durability apply. The lent device must outlive the loan. Reads cannot be started
// through a loan, because its end could not wait for them.
#pragma once

#include "cache/device/device.h"

namespace dormouse {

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
