// A device behind an NBD URI. One request at a time; a lost connection is made again on the next.
#include <libnbd.h>

#include <mutex>

#include "cache/base/posix.h"
#include "cache/device/device.h"

namespace dormouse {
namespace {

constexpr uint64_t kMaxCommandBytes = GiB;  // for commands that carry no data
constexpr int kGreetingLimitMilliseconds = 15'000;

using Handle = std::unique_ptr<nbd_handle, decltype(&nbd_close)>;

Status last_failure(const std::string& uri) {
  const char* text = nbd_get_error();
  return fail(nbd_get_errno() == ENOSPC ? Fault::no_space : Fault::io, "{}: {}", uri,
              text != nullptr ? text : "NBD request failed");
}

Result<Handle> connect(const std::string& uri) {
  Handle handle(nbd_create(), nbd_close);
  if (!handle || nbd_set_uri_allow_local_file(handle.get(), true) < 0 ||
      nbd_add_meta_context(handle.get(), LIBNBD_CONTEXT_BASE_ALLOCATION) < 0 ||
      nbd_aio_connect_uri(handle.get(), uri.c_str()) < 0) {
    return last_failure(uri);
  }
  while (nbd_aio_is_connecting(handle.get()) == 1) {
    const int progress = nbd_poll(handle.get(), kGreetingLimitMilliseconds);
    if (progress < 0) return last_failure(uri);
    if (progress == 0) return fail(Fault::io, "{} does not answer", uri);
  }
  if (nbd_aio_is_ready(handle.get()) != 1) return fail(Fault::io, "{} refused the export", uri);
  // Or a request to a host that has lost power would be awaited for ever.
  keep_alive(nbd_aio_get_fd(handle.get()), std::chrono::seconds(5), 11);
  if (nbd_is_read_only(handle.get()) != 0) return fail(Fault::invalid, "{} is read-only", uri);
  return handle;
}

class NbdDevice final : public Device {
 public:
  NbdDevice(DeviceInfo info, Handle handle) : Device(std::move(info)), handle_(std::move(handle)) {
    const int64_t limit = nbd_get_block_size(handle_.get(), LIBNBD_SIZE_MAXIMUM);
    if (limit > 0) max_transfer_ = std::min(max_transfer_, std::bit_floor(uint64_t(limit)));
  }

  Status flush() override {
    const std::lock_guard lock(mutex_);
    TRY(call([](nbd_handle* nbd) { return nbd_can_flush(nbd) == 1 ? nbd_flush(nbd, 0) : 0; }));
    unflushed_ = false;
    if (std::exchange(writes_in_doubt_, false)) {
      return fail(Fault::io, "{}: the connection broke with unflushed writes", info().name);
    }
    return {};
  }

  Ranges allocated(Range offsets) override {
    struct Scan {
      Address at;
      Range wanted;
      Ranges found;
    } scan{round_down(offsets.begin, info().sector_bytes), offsets, {}};
    const auto collect = [](void* user, const char*, uint64_t, uint32_t* entries, size_t count,
                            int*) {
      auto& state = *static_cast<Scan*>(user);
      for (size_t i = 0; i + 1 < count; i += 2) {
        const Range extent = Range::sized(state.at, entries[i]);
        if ((entries[i + 1] & LIBNBD_STATE_ZERO) == 0)
          append_range(state.found, extent.clip(state.wanted));
        state.at = extent.end;
      }
      return 0;
    };
    const std::lock_guard lock(mutex_);
    const Range sectors = offsets.widen(info().sector_bytes);
    while (scan.at < offsets.end) {
      const Range piece = sectors.piece(scan.at, kMaxCommandBytes);
      const Status asked = call([&](nbd_handle* nbd) {
        return nbd_block_status(nbd, piece.size(), piece.begin, {collect, &scan, nullptr}, 0);
      });
      if (!asked.ok() || scan.at == piece.begin) break;
    }
    append_range(scan.found, offsets.clip({scan.at, offsets.end}));
    return scan.found;
  }

 private:
  template <class Request>
  Status call(Request request) {
    if (!handle_) {
      TRY_ASSIGN(Handle fresh, connect(info().name));
      if (round_down(uint64_t(nbd_get_size(fresh.get())), info().sector_bytes) !=
          info().size_bytes) {
        return fail(Fault::io, "{} came back with another size", info().name);
      }
      handle_ = std::move(fresh);
    }
    if (request(handle_.get()) >= 0) return {};
    Status failure = last_failure(info().name);
    if (nbd_get_errno() == ESHUTDOWN || nbd_aio_is_ready(handle_.get()) != 1) {
      handle_.reset();
      writes_in_doubt_ |= unflushed_;
    }
    return failure;
  }

  template <class Request>
  Status for_pieces(Range offsets, uint64_t unit, bool writes, Request request) {
    const std::lock_guard lock(mutex_);
    for (const Range piece : Pieces(offsets, unit)) {
      TRY(call([&](nbd_handle* nbd) { return request(nbd, piece); }));
      unflushed_ |= writes;
    }
    return {};
  }

  Status read_sectors(uint64_t offset, MutableBytes out) override {
    const Range all = Range::sized(offset, out.size());
    return for_pieces(all, max_transfer_, false, [&](nbd_handle* nbd, Range piece) {
      return nbd_pread(nbd, all.slice(out, piece).data(), piece.size(), piece.begin, 0);
    });
  }

  Status write_sectors(uint64_t offset, Bytes data) override {
    const Range all = Range::sized(offset, data.size());
    return for_pieces(all, max_transfer_, true, [&](nbd_handle* nbd, Range piece) {
      return nbd_pwrite(nbd, all.slice(data, piece).data(), piece.size(), piece.begin, 0);
    });
  }

  Status zero_sectors(Range offsets, bool may_deallocate) override {
    // nbdkit 1.32 can report success after zeroing only the first 64 MiB of a longer request.
    const Status zeroed = for_pieces(offsets, 64 * MiB, true, [&](nbd_handle* nbd, Range piece) {
      return nbd_zero(nbd, piece.size(), piece.begin, may_deallocate ? 0 : LIBNBD_CMD_FLAG_NO_HOLE);
    });
    return zeroed.ok() ? zeroed : Device::zero_sectors(offsets, may_deallocate);
  }

  std::mutex mutex_;  // held across I/O: this device never runs in a simulation
  Handle handle_;
  uint64_t max_transfer_ = 16 * MiB;
  bool unflushed_ = false;
  bool writes_in_doubt_ = false;
};

}  // namespace

Result<std::unique_ptr<Device>> open_nbd_device(const std::string& uri) {
  TRY_ASSIGN(Handle handle, connect(uri));
  const int64_t size = nbd_get_size(handle.get());
  if (size < 0) return last_failure(uri);
  DeviceInfo info{.name = uri};
  info.sector_bytes =
      uint64_t(std::max<int64_t>(nbd_get_block_size(handle.get(), LIBNBD_SIZE_MINIMUM), 1));
  info.size_bytes = round_down(uint64_t(size), info.sector_bytes);
  info.zeroes_quickly = nbd_can_zero(handle.get()) == 1 && nbd_can_trim(handle.get()) == 1;
  return std::make_unique<NbdDevice>(std::move(info), std::move(handle));
}

}  // namespace dormouse
