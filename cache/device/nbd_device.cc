// A device behind an NBD URI, with one request at a time. A server that restarts may lose its write
// cache, so changes are kept until a flush covers them, and are made again on each new connection.
#include <libnbd.h>

#include <atomic>
#include <mutex>
#include <thread>

#include "cache/base/posix.h"
#include "cache/device/nbd_export.h"
#include "cache/device/nbd_uri.h"

namespace dormouse {
namespace {

constexpr int kGreetingLimitMilliseconds = 15'000;
constexpr Duration kReconnectLimit = 20s;
constexpr Duration kReconnectPause = 50ms;
// The device flushes by itself to keep no more than this.
constexpr uint64_t kMaxUnflushedBytes = 16 * MiB;

using Handle = std::unique_ptr<nbd_handle, decltype(&nbd_close)>;

Result<Handle> connect(const NbdUri& uri) {
  Handle handle(nbd_create(), nbd_close);
  if (!handle || nbd_add_meta_context(handle.get(), LIBNBD_CONTEXT_BASE_ALLOCATION) < 0)
    return last_nbd_failure().within(uri.text);
  TRY(uri.configure(handle.get()).within(uri.text));
  TRY(uri.start_connecting(handle.get()).within(uri.text));
  while (nbd_aio_is_connecting(handle.get()) == 1) {
    const int progress = nbd_poll(handle.get(), kGreetingLimitMilliseconds);
    if (progress < 0) return last_nbd_failure().within(uri.text);
    if (progress == 0) return fail(Fault::io, "{} does not answer", uri.text);
  }
  if (nbd_aio_is_ready(handle.get()) != 1)
    return fail(Fault::io, "{} refused the export", uri.text);
  // Or a request to a host that has lost power would be awaited for ever.
  keep_alive(nbd_aio_get_fd(handle.get()), std::chrono::seconds(5), 11);
  if (nbd_is_read_only(handle.get()) != 0) return fail(Fault::invalid, "{} is read-only", uri.text);
  return handle;
}

// Calls `send` for each part of a request, until one call fails as libnbd's do.
template <class Send>
int send_in_parts(Range range, uint64_t largest, Send send) {
  if (range.size() <= largest) return send(range);
  for (const Range part : Pieces(range, largest)) {
    if (send(part) < 0) return -1;
  }
  return 0;
}

class NbdDevice final : public NbdExportDevice {
 public:
  NbdDevice(NbdUri uri, Handle handle, const NbdExport& found)
      : NbdExportDevice(describe(uri.text, found), found),
        uri_(std::move(uri)),
        handle_(std::move(handle)),
        export_(found) {}

  Status flush() override {
    const std::lock_guard lock(mutex_);
    flush_below();
    return std::exchange(flush_failure_, {});
  }

  void abandon_unflushed() override {
    abandoning_ = true;
    const std::lock_guard lock(mutex_);
    abandoning_ = false;
    forget_unflushed();
  }

 private:
  struct Change {
    Range range;
    std::vector<std::byte> data;  // empty for zeroes
    uint32_t flags = 0;

    // Zeroes count too, so that their number is bounded.
    uint64_t weight() const { return 256 + data.size(); }
  };

  Status read_sectors(uint64_t offset, MutableBytes out) override {
    const Range all = Range::sized(offset, out.size());
    const std::lock_guard lock(mutex_);
    return call([&] {
      return send_in_parts(all, export_.max_transfer_bytes, [&](Range part) {
        return nbd_pread(handle_.get(), all.slice(out, part).data(), part.size(), part.begin, 0);
      });
    });
  }

  Status write_sectors(uint64_t offset, Bytes data) override {
    const Range all = Range::sized(offset, data.size());
    const std::lock_guard lock(mutex_);
    for (const Range piece : Pieces(all, kMaxUnflushedBytes / 2)) {
      const Bytes bytes = all.slice(data, piece);
      TRY(apply({piece, {bytes.begin(), bytes.end()}}));
    }
    return {};
  }

  Result<bool> send_zero(Range sectors, uint32_t flags) override {
    const std::lock_guard lock(mutex_);
    const Status zeroed = apply({sectors, {}, flags});
    if (zeroed.ok()) return true;
    if (handle_ && (last_error_ == ENOTSUP || last_error_ == EINVAL)) return false;
    return zeroed;
  }

  NbdExtents block_status(Range sectors) override {
    const std::lock_guard lock(mutex_);
    NbdExtents extents;
    if (!export_.can_block_status) return extents;
    const Status asked = call([&] {
      extents.clear();
      return nbd_block_status(handle_.get(), sectors.size(), sectors.begin,
                              {collect_nbd_extents, &extents, nullptr}, 0);
    });
    return asked.ok() ? extents : NbdExtents();
  }

  // The rest require mutex_.

  Status apply(Change change) {
    if (unflushed_bytes_ + change.weight() > kMaxUnflushedBytes) flush_below();
    TRY(call([&] { return send(change); }));
    // A server without a flush has no write cache.
    if (!export_.can_flush) return {};
    change.flags &= ~uint32_t{LIBNBD_CMD_FLAG_FAST_ZERO};
    unflushed_bytes_ += change.weight();
    unflushed_.push_back(std::move(change));
    return {};
  }

  int send(const Change& change) {
    nbd_handle* nbd = handle_.get();
    if (change.data.empty()) {
      return send_in_parts(change.range, export_.max_command_bytes, [&](Range part) {
        return nbd_zero(nbd, part.size(), part.begin, change.flags);
      });
    }
    return send_in_parts(change.range, export_.max_transfer_bytes, [&](Range part) {
      const Bytes bytes = change.range.slice(Bytes(change.data), part);
      return nbd_pwrite(nbd, bytes.data(), part.size(), part.begin, 0);
    });
  }

  // After a failure the cache above writes everything again, once flush() has told it.
  void flush_below() {
    const Status flushed =
        call([&] { return export_.can_flush ? nbd_flush(handle_.get(), 0) : 0; });
    if (!flushed.ok()) flush_failure_ = flushed;
    forget_unflushed();
  }

  void forget_unflushed() {
    unflushed_.clear();
    unflushed_bytes_ = 0;
  }

  // Repeats the request on new connections until a server answers it. The limit is for the whole
  // outage, so once it has passed each further request gets one attempt.
  template <class Request>
  Status call(Request request) {
    for (;; std::this_thread::sleep_for(kReconnectPause)) {
      Status outcome = handle_ ? Status() : reconnect();
      if (outcome.ok() && request() < 0) outcome = note_failure();
      if (handle_) {
        outage_began_.reset();
        return outcome;
      }
      const auto now = std::chrono::steady_clock::now();
      const auto began = outage_began_.value_or(now);
      outage_began_ = began;
      if (now > began + kReconnectLimit || outcome.is(Fault::refused) || abandoning_)
        return outcome;
    }
  }

  // Lets go of the connection if it is the cause.
  Status note_failure() {
    last_error_ = nbd_get_errno();
    Status failure = last_nbd_failure().within(info().name);
    if (last_error_ == ESHUTDOWN || nbd_aio_is_ready(handle_.get()) != 1) handle_.reset();
    return failure;
  }

  Status reconnect() {
    TRY_ASSIGN(Handle fresh, connect(uri_));
    const NbdExport found = NbdExport::of(fresh.get());
    if (round_down(found.size_bytes, info().sector_bytes) != info().size_bytes)
      return fail(Fault::refused, "{} came back with another size", info().name);
    handle_ = std::move(fresh);
    export_ = found;
    for (const Change& change : unflushed_) {
      if (send(change) == 0) continue;
      Status failure = note_failure();
      if (!handle_) return failure;
      flush_failure_ = failure.within("cannot restore a write that the server may have lost");
      forget_unflushed();
      break;
    }
    return {};
  }

  const NbdUri uri_;
  std::atomic<bool> abandoning_ = false;  // ends a wait for the server

  std::mutex mutex_;  // held across I/O: this device never runs in a simulation
  Handle handle_;
  NbdExport export_;
  int last_error_ = 0;
  std::optional<std::chrono::steady_clock::time_point> outage_began_;
  std::vector<Change> unflushed_;  // in order
  uint64_t unflushed_bytes_ = 0;
  Status flush_failure_;  // for the next flush() to report
};

}  // namespace

Result<std::unique_ptr<Device>> open_nbd_device(const std::string& uri) {
  TRY_ASSIGN(NbdUri parsed, NbdUri::parse_for_connecting(uri, {}));
  TRY_ASSIGN(Handle handle, connect(parsed));
  const NbdExport found = NbdExport::of(handle.get());
  return std::make_unique<NbdDevice>(std::move(parsed), std::move(handle), found);
}

}  // namespace dormouse
