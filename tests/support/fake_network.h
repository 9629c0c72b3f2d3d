// A network for simulations. All of it runs on one Scheduler.
#pragma once

#include <array>

#include "replication/link/channel.h"
#include "replication/mirror/transport.h"
#include "tests/support/medium.h"

namespace dormouse::testing {

// Machines are numbered 0 and 1, a clone is 2, and an endpoint's port is its machine's number.
class FakeNetwork {
 public:
  // One process's use of the network.
  class Socketry : public Network {
   public:
    // A killed process's connections are reset; without power they just fall silent.
    virtual void die(bool silently) = 0;
  };

  explicit FakeNetwork(Runtime& runtime);
  ~FakeNetwork();
  std::unique_ptr<Socketry> attach(size_t machine);

  // Bytes from a muted machine wait, as TCP would keep sending them, and no connection can be made.
  void mute(size_t machine, bool muted);
  // Its new connections time out; those it has, and those made to it, still work.
  void bar_dialing(size_t machine, bool barred) { barred_.at(machine) = barred; }
  void reset_one_connection(Random& random);
  void reset_connections();

  // Called before each send.
  std::function<void()> on_send;
  // Each send is delayed by a random time up to this.
  Duration longest_delay = 400us;

 private:
  struct Pipe;
  class End;
  class Door;
  class Process;

  Runtime& runtime_;
  std::array<bool, 3> muted_{};
  std::array<bool, 3> barred_{};
  std::array<Door*, 3> doors_{};
  std::vector<std::weak_ptr<Pipe>> pipes_;
};

class NoRdma final : public RdmaProvider {
 public:
  Status available() override { return fail(Fault::io, "not in a simulation"); }
  Result<std::shared_ptr<BatchSender>> connect(Channel& /*channel*/, MutableBytes /*area*/,
                                               Instant /*deadline*/) override {
    return available();
  }
  Result<std::shared_ptr<BatchReceiver>> accept(Channel& /*channel*/,
                                                Instant /*deadline*/) override {
    return available();
  }
};

}  // namespace dormouse::testing
