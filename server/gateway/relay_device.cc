#include "server/gateway/relay_device.h"

#include <mutex>

#include "server/gateway/relay.h"

namespace dormouse {
namespace {

using Kind = RelayRequest::Kind;

class RelayDevice final : public Device {
 public:
  RelayDevice(DeviceInfo info, std::unique_ptr<Relay> relay)
      : Device(std::move(info)), relay_(std::move(relay)) {}

  Status flush() override {
    const std::lock_guard lock(mutex_);
    flush_below();
    return std::exchange(flush_failure_, {});
  }

  void abandon_unflushed() override {
    const std::lock_guard lock(mutex_);
    relay_->abandon_unflushed();
  }

 private:
  // After a failure the cache above writes everything again, once flush() has told it.
  void flush_below() {
    const Status flushed = await({});
    if (flushed.ok()) return;
    flush_failure_ = flushed;
    relay_->abandon_unflushed();
  }

  Status run(RelayRequest request) {
    const std::lock_guard lock(mutex_);
    if (!relay_->has_room()) flush_below();
    return await(std::move(request));
  }

  Status await(RelayRequest request) {
    std::optional<int> outcome;
    request.done = [&](int error) { outcome = error; };
    relay_->submit(std::move(request));
    while (!outcome) relay_->poll_once();
    if (*outcome == 0) return {};
    return relay_->failure().ok() ? system_failure(*outcome, info().name)
                                  : Status(Fault::io, relay_->failure().message());
  }

  Status read_sectors(uint64_t offset, MutableBytes out) override {
    const Range all = Range::sized(offset, out.size());
    for (const Range piece : Pieces(all, Relay::kMaxRequestBytes)) {
      const auto data = std::make_shared<std::string>(piece.size(), '\0');
      TRY(run({.kind = Kind::read, .range = piece, .data = data}));
      copy_bytes(all.slice(out, piece), text_bytes(*data));
    }
    return {};
  }

  Status write_sectors(uint64_t offset, Bytes bytes) override {
    const Range all = Range::sized(offset, bytes.size());
    for (const Range piece : Pieces(all, Relay::kMaxRequestBytes)) {
      const auto data = std::make_shared<std::string>(piece.size(), '\0');
      copy_bytes(writable_bytes(*data), all.slice(bytes, piece));
      TRY(run({.kind = Kind::write, .range = piece, .data = data}));
    }
    return {};
  }

  Status zero_sectors(Range offsets, bool may_deallocate) override {
    if (!info().zeroes_quickly) return Device::zero_sectors(offsets, may_deallocate);
    for (const Range piece : Pieces(offsets, 64 * MiB)) {
      TRY(run({.kind = Kind::zero,
               .range = piece,
               .flags = may_deallocate ? 0U : LIBNBD_CMD_FLAG_NO_HOLE}));
    }
    return {};
  }

  std::mutex mutex_;  // held across I/O: this device never runs in a simulation
  const std::unique_ptr<Relay> relay_;
  Status flush_failure_;
};

}  // namespace

Result<std::unique_ptr<Device>> open_relay_device(Runtime& runtime, RelayOptions options) {
  DeviceInfo info{.name = options.uris.at(0)};
  options.connections = 1;
  options.flushes_by_itself = false;
  // A cache above can wait as long as it has room, and giving up would be final.
  options.wait_limit = 24h * 365;
  auto relay = std::make_unique<Relay>(runtime, std::move(options));
  const Instant deadline = runtime.now() + 10s;
  while (!relay->info()) {
    TRY(relay->failure());
    if (runtime.now() > deadline)
      return fail(Fault::timeout, "no node serves it ({})", relay->problems());
    relay->poll_once();
  }
  const ExportInfo& found = *relay->info();
  if (found.read_only) return fail(Fault::invalid, "{} is read-only", info.name);
  if (found.label) info.identity = fmt::format("Dormouse volume {:x}", found.label->volume);
  info.sector_bytes = found.sector_bytes;
  info.size_bytes = round_down(found.size_bytes, found.sector_bytes);
  info.zeroes_quickly = found.can_zero && found.can_trim;
  return std::make_unique<RelayDevice>(std::move(info), std::move(relay));
}

}  // namespace dormouse
