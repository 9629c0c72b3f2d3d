// Forwards one loopback port to another, so that a drill can cut the link between its nodes without
// being root. While the link is cut, no data passes and no connection is closed, as with an
// unplugged cable. The forwarding runs on threads of its own, and any thread may call set_cut().
#pragma once

#include <atomic>

#include "cache/base/posix.h"

namespace dormouse {

class PortForwarder {
 public:
  static Result<std::unique_ptr<PortForwarder>> start(Runtime& runtime, uint16_t from_port,
                                                      uint16_t to_port);
  ~PortForwarder() { stopping_ = true; }
  void set_cut(bool cut) { cut_ = cut; }

 private:
  PortForwarder(Runtime& runtime, Descriptor listener, uint16_t to_port);
  void run();
  void forward(const Descriptor& client, const Descriptor& server) const;

  Runtime& runtime_;
  const Descriptor listener_;
  const uint16_t to_port_;
  std::atomic<bool> cut_ = false;
  std::atomic<bool> stopping_ = false;
  std::unique_ptr<Thread> thread_;
};

}  // namespace dormouse
