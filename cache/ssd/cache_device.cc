#include "cache/ssd/cache_device.h"

namespace dormouse {
namespace {
// A request that has run for this long makes progress() fail.
constexpr Duration kHangLimit = 30s;
constexpr Duration kSpaceRetryDelay = 500ms;
}  // namespace

Status CacheDevice::flush() {
  // Flushes take turns. If two ran at once, the kernel might report a lost write to only one of
  // them, and the other would claim success.
  const IoGuard guard(flush_lock_);
  TRY(health());
  return latch(timed([&] { return device_->flush(); }));
}

Status CacheDevice::write_many(std::span<const Write> writes) {
  return until_written([&] { return write_if_space(writes); });
}

Status CacheDevice::write_sectors(uint64_t offset, Bytes data) {
  const auto request = [&] { return device_->write(offset, data); };
  return until_written([&] { return if_space(data.size(), request); });
}

Result<bool> CacheDevice::write_if_space(std::span<const Write> writes) {
  uint64_t bytes = 0;
  for (const Write& each : writes) bytes += each.data.size();
  return if_space(bytes, [&] { return device_->write_many(writes); });
}

Result<bool> CacheDevice::if_space(uint64_t bytes, const std::function<Status()>& request) {
  TRY(health());
  const Status outcome = timed(request);
  if (outcome.is(Fault::no_space)) return false;
  TRY(latch(outcome));
  bytes_written_ += bytes;
  return true;
}

bool CacheDevice::start_read_sectors(uint64_t offset, MutableBytes out, ReadDone& done) {
  const RequestsInFlight::Ticket ticket = in_flight_.add(runtime_.now());
  auto timed_done = [this, ticket, done = std::move(done)](const Status& outcome) {
    in_flight_.remove(ticket);
    done(outcome);
  };
  if (device_->start_read(offset, out, std::move(timed_done))) return true;
  in_flight_.remove(ticket);
  return false;
}

Status CacheDevice::until_written(const std::function<Result<bool>()>& attempt) {
  Result<bool> written = attempt();
  const auto waits = [&] {
    return written.ok() && !*written && runtime_.now() < wait_for_space_until_.load();
  };
  if (waits()) {
    if (++waiting_for_space_ == 1) runtime_.warn("writes wait: {}", out_of_space().message());
    while (waits()) {
      runtime_.sleep(kSpaceRetryDelay);
      written = attempt();
    }
    if (--waiting_for_space_ == 0 && written.ok() && *written)
      runtime_.info("{} has space again", info().name);
  }
  TRY(written);
  return *written ? Status() : latch(out_of_space());
}

Status CacheDevice::out_of_space() const {
  return fail(Fault::no_space, "the cache device {} is out of space", info().name);
}

Status CacheDevice::progress() const {
  if (waiting_for_space_ > 0) return out_of_space();
  const Instant now = runtime_.now();
  if (in_flight_.oldest() > now - kHangLimit) return {};
  return fail(Fault::timeout, "the cache device {} has not answered for {} s or more", info().name,
              seconds(kHangLimit));
}

Status CacheDevice::latch(const Status& status) {
  if (status.ok()) return {};
  failure_.set(status.within("the cache device has failed"));
  if (!failed_.exchange(true)) runtime_.warn("{}", health().message());
  return health();
}

}  // namespace dormouse
