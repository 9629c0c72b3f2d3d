#pragma once

#include <atomic>

#include "cache/base/posix.h"

namespace dormouse {

// Forwards a loopback port to another, so that a drill can cut the link between its nodes without
// being root. While it is cut, nothing passes and nothing is closed.
class Cable {
 public:
  static Result<std::unique_ptr<Cable>> lay(Runtime& runtime, uint16_t from_port, uint16_t to_port);
  ~Cable() { stopping_ = true; }
  void set_cut(bool cut) { cut_ = cut; }

 private:
  Cable(Runtime& runtime, Descriptor listener, uint16_t to_port);
  void run();
  void forward(const Descriptor& near, const Descriptor& far) const;

  Runtime& runtime_;
  const Descriptor listener_;
  const uint16_t to_port_;
  std::atomic<bool> cut_ = false;
  std::atomic<bool> stopping_ = false;
  std::unique_ptr<Thread> thread_;
};

}  // namespace dormouse
