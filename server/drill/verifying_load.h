// The load that runs during a drill. It keeps requests in flight through a relay, on a thread of
// its own, and checks that every block it has written holds the last answered write. It overwrites
// the start of the volume. One thread calls start() and finish().
#pragma once

#include <atomic>

#include "server/relay/relay.h"

namespace dormouse {

class VerifyingLoad {
 public:
  // Without `writes` it only reads the first block, to time the stall.
  static Result<std::unique_ptr<VerifyingLoad>> start(Runtime& runtime, const RelayOptions& options,
                                                      bool writes);
  ~VerifyingLoad();

  struct Tally {
    Duration longest_stall{};
    uint64_t writes_verified = 0;
    uint64_t writes_lost = 0;
    uint64_t errors = 0;
    Status failure;
  };
  // Stops, and reads back every block that was written.
  Tally finish();

 private:
  struct Block {
    uint64_t version = 0;
    uint64_t unverified = 0;  // writes since the last read
    bool busy = false;
  };
  VerifyingLoad(Runtime& runtime, const RelayOptions& options, bool writes)
      : runtime_(runtime), relay_(runtime, options), writes_(writes), salt_(runtime.random()) {}
  void run();
  void send_next();
  void send(NbdRequest request, std::function<void()> on_success);
  void check(uint64_t number);
  std::string contents(uint64_t number) const;

  Runtime& runtime_;
  Relay relay_;
  const bool writes_;
  const uint64_t salt_;
  std::vector<Block> blocks_;
  uint64_t step_ = 0;
  int in_flight_ = 0;
  Tally tally_;
  std::atomic<bool> stopping_ = false;
  std::unique_ptr<Thread> thread_;
};

}  // namespace dormouse
