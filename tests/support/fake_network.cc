#include "tests/support/fake_network.h"

#include <deque>

#include "cache/base/polling.h"

namespace dormouse::testing {
namespace {
Duration up_to(Runtime& runtime, Duration most) {
  return Duration(runtime.random() % static_cast<uint64_t>(most.count()));
}
}  // namespace

// One direction of a connection.
struct FakeNetwork::Pipe {
  void wake() const { changed->notify_all(); }

  size_t sender;
  std::unique_ptr<Condition> changed;
  Mutex mutex;
  std::string bytes;
  size_t consumed = 0;
  Instant arrives_at;
  bool ended = false;  // seen after the bytes
  bool reset = false;  // seen at once
  std::weak_ptr<Pipe> opposite;
};

class FakeNetwork::End final : public Channel {
 public:
  End(FakeNetwork& network, std::shared_ptr<Pipe> in, std::shared_ptr<Pipe> out)
      : network_(network), in_(std::move(in)), out_(std::move(out)) {}
  ~End() override { hang_up(); }

  Status send(std::initializer_list<Bytes> parts, Instant /*deadline*/) override {
    if (network_.on_send) network_.on_send();
    if (in_->reset) return fail(Fault::io, "connection reset");
    for (const Bytes part : parts)
      out_->bytes.append(reinterpret_cast<const char*>(part.data()), part.size());
    out_->arrives_at = network_.runtime_.now() + up_to(network_.runtime_, network_.longest_delay);
    out_->wake();
    return {};
  }

  Status receive(MutableBytes out, Instant deadline) override {
    Pipe& pipe = *in_;
    const Lock lock(pipe.mutex);
    for (;;) {
      const Instant now = network_.runtime_.now();
      const bool passable = !network_.muted_.at(pipe.sender);
      const bool enough = pipe.bytes.size() - pipe.consumed >= out.size();
      if (pipe.reset || (passable && pipe.ended && !enough))
        return fail(Fault::io, "connection closed");
      if (passable && enough && now >= pipe.arrives_at) break;
      if (now >= deadline) return fail(Fault::timeout, "no answer in time");
      pipe.changed->wait_until(pipe.mutex,
                               passable && enough ? std::min(deadline, pipe.arrives_at) : deadline);
    }
    copy_bytes(out, text_bytes(pipe.bytes).subspan(pipe.consumed, out.size()));
    pipe.consumed += out.size();
    if (pipe.consumed == pipe.bytes.size()) pipe.bytes.resize(pipe.consumed = 0);
    return {};
  }

  bool poll_for_message(size_t bytes) override {
    const Pipe& pipe = *in_;
    const Instant until = network_.runtime_.now() + kPollLimit;
    for (; network_.runtime_.now() < until; network_.runtime_.sleep(kPollLimit / 4)) {
      const bool has_bytes =
          pipe.bytes.size() >= pipe.consumed + bytes && network_.runtime_.now() >= pipe.arrives_at;
      if (has_bytes && !network_.muted_.at(pipe.sender)) return true;
    }
    return false;
  }

  void close() override { hang_up(); }
  void hang_up() {
    in_->reset = true;
    in_->wake();
    out_->ended |= !silent;
    out_->wake();
  }
  Status encrypt(Bytes /*key*/, bool /*as_server*/, Instant /*deadline*/) override {
    return fail(Fault::invalid, "not simulated");
  }
  std::string local_host() const override { return "here"; }
  std::string remote_host() const override { return "there"; }

  bool silent = false;

 private:
  FakeNetwork& network_;
  const std::shared_ptr<Pipe> in_;
  const std::shared_ptr<Pipe> out_;
};

class FakeNetwork::Door final : public Listener {
 public:
  Door(FakeNetwork& network, size_t machine, std::vector<std::weak_ptr<End>>& ends)
      : owner_ends(ends),
        network_(network),
        machine_(machine),
        knocked_(network.runtime_.make_condition()) {}
  ~Door() override { shut(); }

  std::shared_ptr<Channel> accept() override {
    const Lock lock(mutex_);
    while (network_.doors_.at(machine_) == this && waiting_.empty()) knocked_->wait(mutex_);
    if (network_.doors_.at(machine_) != this) return nullptr;
    std::shared_ptr<End> end = std::move(waiting_.front());
    waiting_.pop_front();
    return end;
  }
  void close() override { shut(); }
  void shut() {
    if (network_.doors_.at(machine_) == this) network_.doors_.at(machine_) = nullptr;
    knocked_->notify_all();
  }
  void knock(std::shared_ptr<End> end) {
    waiting_.push_back(std::move(end));
    knocked_->notify_all();
  }

  std::vector<std::weak_ptr<End>>& owner_ends;

 private:
  FakeNetwork& network_;
  const size_t machine_;
  Mutex mutex_;
  std::unique_ptr<Condition> knocked_;
  std::deque<std::shared_ptr<End>> waiting_;
};

class FakeNetwork::Process final : public Socketry {
 public:
  Process(FakeNetwork& network, size_t machine) : network_(network), machine_(machine) {}

  Result<std::unique_ptr<Listener>> listen(const Endpoint& /*endpoint*/) override {
    if (dead_) return fail(Fault::io, "dead");
    auto door = std::make_unique<Door>(network_, machine_, ends_);
    network_.doors_.at(machine_) = door.get();
    return door;
  }

  Result<std::shared_ptr<Channel>> dial(const Endpoint& endpoint, Instant deadline) override {
    Runtime& runtime = network_.runtime_;
    runtime.sleep(up_to(runtime, 400us));
    if (!dead_ && (network_.muted_[0] || network_.muted_[1] || network_.barred_.at(machine_))) {
      runtime.sleep(deadline - runtime.now());
      return fail(Fault::timeout, "no answer in time");
    }
    Door* door = network_.doors_.at(endpoint.port);
    if (dead_ || door == nullptr) return fail(Fault::io, "connection refused");
    const std::shared_ptr<Pipe> forth(new Pipe{machine_, runtime.make_condition()});
    const std::shared_ptr<Pipe> back(new Pipe{endpoint.port, runtime.make_condition()});
    forth->opposite = back;
    back->opposite = forth;
    std::erase_if(network_.pipes_, [](const auto& pipe) { return pipe.expired(); });
    network_.pipes_.insert(network_.pipes_.end(), {forth, back});
    const auto near = std::make_shared<End>(network_, back, forth);
    const auto far = std::make_shared<End>(network_, forth, back);
    ends_.push_back(near);
    door->owner_ends.push_back(far);
    door->knock(far);
    return near;
  }

  void die(bool silently) override {
    dead_ = true;
    if (Door* door = network_.doors_.at(machine_)) door->shut();
    for (const auto& weak : ends_) {
      if (const auto end = weak.lock()) {
        end->silent = silently;
        end->hang_up();
      }
    }
  }

 private:
  FakeNetwork& network_;
  const size_t machine_;
  bool dead_ = false;
  std::vector<std::weak_ptr<End>> ends_;
};

FakeNetwork::FakeNetwork(Runtime& runtime) : runtime_(runtime) {}
FakeNetwork::~FakeNetwork() = default;

std::unique_ptr<FakeNetwork::Socketry> FakeNetwork::attach(size_t machine) {
  return std::make_unique<Process>(*this, machine);
}

void FakeNetwork::mute(size_t machine, bool muted) {
  muted_.at(machine) = muted;
  for (const auto& weak : pipes_) {
    if (const auto pipe = weak.lock()) pipe->wake();
  }
}

void FakeNetwork::reset_one_connection(Random& random) {
  std::erase_if(pipes_, [](const auto& pipe) { return pipe.expired(); });
  if (pipes_.empty()) return;
  const auto pipe = pipes_[random() % pipes_.size()].lock();
  for (const auto& direction : {pipe, pipe->opposite.lock()}) {
    direction->reset = true;
    direction->wake();
  }
}

void FakeNetwork::reset_connections() {
  for (const auto& weak : pipes_) {
    if (const auto pipe = weak.lock()) {
      pipe->reset = true;
      pipe->wake();
    }
  }
}

}  // namespace dormouse::testing
