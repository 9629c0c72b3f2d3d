#include "cache/ssd/cache_device.h"

namespace dormouse {
namespace {
constexpr Duration kHangLimit = 30s;
constexpr Duration kSpaceRetryDelay = 500ms;
}  // namespace

Status CacheDevice::flush() {
  // Of two flushes side by side, only one may be told of a lost write; the other must not report
  // success before that is known.
  const IoGuard guard(flush_lock_);
  TRY(health());
  return latch(timed([&] { return device_->flush(); }));
}

Status CacheDevice::write_many(std::span<const Write> writes) {
  for (const Write& each : writes) bytes_written_ += each.data.size();
  return write_patiently([&] { return device_->write_many(writes); });
}

Result<bool> CacheDevice::write_if_space(std::span<const Write> writes) {
  TRY(health());
  const Status outcome = timed([&] { return device_->write_many(writes); });
  if (outcome.is(Fault::no_space)) return false;
  TRY(latch(outcome));
  for (const Write& each : writes) bytes_written_ += each.data.size();
  return true;
}

Status CacheDevice::write_sectors(uint64_t offset, Bytes data) {
  bytes_written_ += data.size();
  return write_patiently([&] { return device_->write(offset, data); });
}

Status CacheDevice::timed(const std::function<Status()>& request) {
  const Instant began = runtime_.now();
  {
    const Lock lock(mutex_);
    in_flight_.insert(began);
  }
  Status outcome = request();
  const Lock lock(mutex_);
  in_flight_.erase(in_flight_.find(began));
  return outcome;
}

Status CacheDevice::write_patiently(const std::function<Status()>& request) {
  TRY(health());
  Status outcome = timed(request);
  const auto waits = [&] {
    return outcome.is(Fault::no_space) && runtime_.now() < patient_until_.load();
  };
  if (!waits()) return latch(outcome);
  if (++waiting_for_space_ == 1) runtime_.warn("writes wait for space: {}", outcome.message());
  while (waits() && !failed_) {
    runtime_.sleep(kSpaceRetryDelay);
    outcome = timed(request);
  }
  Status latched = latch(outcome);
  if (--waiting_for_space_ == 0 && latched.ok()) runtime_.info("{} has space again", info().name);
  return latched;
}

Status CacheDevice::progress() const {
  if (waiting_for_space_ > 0)
    return fail(Fault::no_space, "the cache device {} is out of space", info().name);
  const Instant now = runtime_.now();
  const Lock lock(mutex_);
  if (in_flight_.empty() || now - *in_flight_.begin() < kHangLimit) return {};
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
