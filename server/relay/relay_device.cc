#include "server/relay/relay_device.h"

#include <atomic>
#include <mutex>

#include "server/relay/relay.h"

namespace dormouse {
namespace {

using Kind = NbdRequest::Kind;

class RelayDevice final : public NbdExportDevice {
 public:
  RelayDevice(DeviceInfo info, std::unique_ptr<Relay> relay)
      : NbdExportDevice(std::move(info), relay->info().value()), relay_(std::move(relay)) {}

  Status flush() override {
    const std::lock_guard lock(mutex_);
    flush_below();
    return std::exchange(flush_failure_, {});
  }

  void abandon_unflushed() override {
    abandoning_ = true;
    const std::lock_guard lock(mutex_);
    abandoning_ = false;
    relay_->abandon_unflushed();
  }

 private:
  // A failure is kept for the next flush() to report. The cache above then writes everything again,
  // so the relay need not keep its own copies.
  void flush_below() {
    const Status flushed = await({.kind = Kind::flush}).status;
    if (flushed.ok()) return;
    flush_failure_ = flushed;
    relay_->abandon_unflushed();
  }

  struct Outcome {
    int error_number = 0;
    Status status;
  };

  Outcome run(NbdRequest request) {
    const std::lock_guard lock(mutex_);
    if (!relay_->has_room()) flush_below();
    return await(std::move(request));
  }

  Outcome await(NbdRequest request) {
    int error = EINPROGRESS;
    request.done = [&](int error_number) { error = error_number; };
    relay_->submit(std::move(request));
    while (error == EINPROGRESS)
      abandoning_ ? relay_->cancel_pending(ECANCELED) : relay_->poll_once();
    if (error == 0) return {};
    if (!relay_->failure().ok()) return {error, {Fault::io, relay_->failure().message()}};
    if (error == ETIMEDOUT)
      return {error, fail(Fault::io, "no node serves it ({})", relay_->problems())};
    return {error, system_failure(error, info().name)};
  }

  Status read_sectors(uint64_t offset, MutableBytes out) override {
    const Range all = Range::sized(offset, out.size());
    for (const Range piece : Pieces(all, kMaxNbdRequestBytes)) {
      const auto data = std::make_shared<std::string>(piece.size(), '\0');
      TRY(run({.kind = Kind::read, .range = piece, .data = data}).status);
      copy_bytes(all.slice(out, piece), text_bytes(*data));
    }
    return {};
  }

  Status write_sectors(uint64_t offset, Bytes bytes) override {
    const Range all = Range::sized(offset, bytes.size());
    for (const Range piece : Pieces(all, kMaxNbdRequestBytes)) {
      const auto data = std::make_shared<std::string>(piece.size(), '\0');
      copy_bytes(writable_bytes(*data), all.slice(bytes, piece));
      TRY(run({.kind = Kind::write, .range = piece, .data = data}).status);
    }
    return {};
  }

  Result<bool> send_zero(Range sectors, uint32_t flags) override {
    const auto [error, status] = run({.kind = Kind::zero, .range = sectors, .flags = flags});
    if (error == ENOTSUP || error == EINVAL) return false;
    TRY(status);
    return true;
  }

  NbdExtents block_status(Range sectors) override {
    const auto extents = std::make_shared<NbdExtents>();
    const Outcome asked = run({.kind = Kind::block_status, .range = sectors, .extents = extents});
    return asked.status.ok() ? std::move(*extents) : NbdExtents();
  }

  std::atomic<bool> abandoning_ = false;  // makes await() stop waiting for the server
  std::mutex mutex_;  // may be held across I/O, as no simulation uses this device
  const std::unique_ptr<Relay> relay_;
  Status flush_failure_;
};

}  // namespace

Result<std::unique_ptr<Device>> open_relay_device(Runtime& runtime, RelayOptions options) {
  const std::string name = options.uris.at(0);
  options.connections = 1;
  options.flushes_by_itself = false;
  options.outlasts_wait_limit = true;
  auto relay = std::make_unique<Relay>(runtime, std::move(options));
  const Instant deadline = runtime.now() + 10s;
  while (!relay->info()) {
    TRY(relay->failure());
    if (runtime.now() > deadline)
      return fail(Fault::timeout, "no node serves it ({})", relay->problems());
    relay->poll_once();
  }
  const ExportInfo& found = *relay->info();
  if (found.read_only) return fail(Fault::invalid, "{} is read-only", name);
  DeviceInfo info = NbdExportDevice::describe(name, found);
  if (found.label) info.identity = fmt::format("Dormouse volume {:x}", found.label->volume);
  if (found.label && found.label->zeroes_slowly) info.zeroes_quickly = false;
  return std::make_unique<RelayDevice>(std::move(info), std::move(relay));
}

}  // namespace dormouse
