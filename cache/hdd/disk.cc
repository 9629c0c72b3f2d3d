#include "cache/hdd/disk.h"

#include "cache/hdd/fingerprint.h"

namespace dormouse {
namespace {
// A disk counts as failing once this many writes in a row have failed.
constexpr uint64_t kFailuresThatCount = 3;
// ATA cannot set a drive to stop by itself after less idle time than this.
constexpr Duration kShortestStandbyTimer = 5s;

Status no_answer(const std::string& location, Duration limit) {
  return fail(Fault::timeout, "{} has not answered within {:g} s", location, seconds(limit));
}

// A client's request fails with Fault::io, whether the disk gave an error or no answer.
Status as_io_error(const Status& outcome) {
  return outcome.is(Fault::timeout) ? Status(Fault::io, outcome.message()) : outcome;
}
}  // namespace

Result<std::unique_ptr<Device>> open_within(Runtime& runtime, IoThreads& threads, Duration limit,
                                            const std::string& location, Disk::Opener open) {
  const auto device = std::make_shared<std::unique_ptr<Device>>();
  const std::optional<Status> outcome =
      threads.run(IoThreads::Kind::read, runtime.now() + limit, [device, open = std::move(open)] {
        TRY_ASSIGN(*device, open());
        return Status();
      });
  TRY(outcome.value_or(no_answer(location, limit)));
  return std::move(*device);
}

Disk::Disk(Runtime& runtime, DeviceInfo volume, std::unique_ptr<Device> device,
           std::shared_ptr<Spindle> spindle, Duration io_timeout, Opener reopen)
    : runtime_(runtime),
      spindle_(std::move(spindle)),
      io_timeout_(io_timeout),
      reopen_(std::move(reopen)),
      writer_(runtime),
      threads_(runtime) {
  describe(std::move(volume));
  if (device) attach(std::move(device));
}

void Disk::start(std::function<void()> on_failure) {
  on_failure_.set(std::move(on_failure));
  threads_.start();
}

void Disk::attach(std::unique_ptr<Device> device) {
  device_info_.set(device->info());
  device_.set(devices_.emplace_back(std::move(device)));
}

void Disk::describe(DeviceInfo volume) {
  sample_ranges_ = fingerprint_ranges(volume.size_bytes);
  info_ = &infos_.emplace_back(std::move(volume));
}

Status Disk::resize(uint64_t size_bytes, std::unique_ptr<Device> reopened) {
  TRY(down() ? health() : Status());
  if (reopened) attach(std::move(reopened));
  if (size_bytes == info().size_bytes) return {};
  std::vector<uint32_t> samples;
  if (!samples_.get().empty()) {
    TRY_ASSIGN(samples, read_fingerprint(size_bytes));
  }
  // While the size changes there are no samples. A checkpoint in between then stores none, rather
  // than old samples that would not match at the new offsets.
  samples_.set({});
  DeviceInfo resized = device_info();
  resized.size_bytes = size_bytes;
  describe(std::move(resized));
  samples_.set(std::move(samples));
  return {};
}

// An NBD device may be repeating its unflushed writes. Closing it then would leave a write in
// flight that nobody knows of, so the writes are abandoned first, which waits for that one. Both
// steps can hang like any other call, so they happen on an I/O thread. A hung disk accepts no call,
// and keeps its devices until the next attempt.
void Disk::drop_devices() {
  device_.set(nullptr);
  if (devices_.empty()) return;
  const auto dropped = std::make_shared<Shared<Devices>>();
  dropped->set(std::exchange(devices_, {}));
  threads_.run(Kind::read, runtime_.now() + io_timeout_, [dropped] {
    for (const auto& device : dropped->exchange({})) device->abandon_unflushed();
    return Status();
  });
  devices_ = dropped->exchange({});
}

void Disk::close() {
  const IoGuard writer(writer_);
  closed_ = true;
  permit_until(Instant::min());
  drop_devices();
  threads_.stop();
}

void Disk::mark_down(State state, const Status& why) {
  why_down_.set({Fault::io, why.message()});
  state_ = state;
  const IoGuard writer(writer_);
  ++failed_flushes_;  // unflushed writes may be gone with the device
  if (can_reopen()) drop_devices();
}

Status Disk::reopen() {
  {
    const IoGuard writer(writer_);
    drop_devices();  // a device that is still open holds the lock on its file
  }
  TRY_ASSIGN(auto device, open_within(runtime_, threads_, io_timeout_, info().name, reopen_));
  const IoGuard writer(writer_);
  if (closed_) return fail(Fault::not_serving, "{} is closed", info().name);
  attach(std::move(device));
  spindle_->forget_state();
  return {};
}

void Disk::refresh_info() {
  const IoGuard writer(writer_);
  DeviceInfo found = device_info();
  found.size_bytes = info().size_bytes;
  describe(std::move(found));
}

void Disk::mark_up() {
  failures_in_a_row_ = 0;
  probe_requested_ = false;
  state_ = State::working;
}

bool Disk::release_by(Instant deadline) {
  const IoGuard writer(writer_);
  if (!unflushed_) return true;
  ++failed_flushes_;  // so that the data of the unflushed writes stays dirty
  if (!threads_.await_abandoned(deadline)) return false;
  for (const auto& device : devices_) device->abandon_unflushed();
  return true;
}

Result<uint64_t> Disk::modification_stamp() {
  const auto stamp = std::make_shared<uint64_t>();
  const Status asked = call(Kind::read, [stamp](Device& device) {
    *stamp = device.modification_stamp();
    return Status();
  });
  TRY(asked);
  return *stamp;
}

uint64_t Disk::final_modification_stamp() {
  threads_.give_up_at(runtime_.now() + 1s);
  Result<uint64_t> stamp = modification_stamp();
  return stamp.ok() ? *stamp : 0;
}

Range Disk::on_device(Range range) const {
  return Range::sized(offset_of(range.begin), range.size()).clip({0, info().size_bytes});
}

Status Disk::timed_out() const { return no_answer(info().name, io_timeout_); }

Status Disk::usable() const {
  if (closed_) return fail(Fault::not_serving, "{} is closed", info().name);
  if (!online()) return fail(Fault::not_serving, "{} is the other node's to use", info().name);
  return down() ? health() : Status();
}

// Returns when the disk should be spinning, for a call that begins now. A disk without power
// control may have stopped by itself while it was idle.
Instant Disk::spinning_by() {
  const Instant now = runtime_.now();
  if (!spindle_->controlled() && last_call_.load() <= now - kShortestStandbyTimer)
    self_started_by_ = now + spindle_->settings().model.spin_up_time;
  last_call_ = now;
  return std::max({now, spindle_->spinning_by(), self_started_by_.load()});
}

// Runs one request on an I/O thread. Fails with Fault::timeout if the device does not answer.
Status Disk::call(Kind kind, Request request, Duration extra_time) {
  const auto device = device_.get();
  if (!device) return fail(Fault::io, "{} is closed", info().name);
  const Instant deadline = spinning_by() + io_timeout_ + extra_time;
  // A started read does not keep its device open, so closing the device must be able to end it.
  IoThreads::Starter starter;
  if (request.start && device->info().cancels_reads && state_ == State::working)
    starter = [&](Device::ReadDone done) { return request.start(*device, std::move(done)); };
  std::optional<Status> outcome = threads_.run(
      kind, deadline, [device, run = std::move(request.run)] { return run(*device); }, starter);
  last_call_ = runtime_.now();
  return outcome ? std::move(*outcome) : timed_out();
}

// Wraps call() in the power control, the checks that the disk may be used, and the error counts.
Status Disk::request(Kind kind, WakeReason reason, const Request& run, bool is_flush) {
  const Spindle::Use use(*spindle_, reason);
  const auto attempt = [&]() -> Status {
    TRY(usable());  // checked again, because waking the disk takes time
    if (kind == Kind::read) return call(kind, run);
    // Finding a thread takes time too, and a write must not begin once the other node may have the
    // disk.
    const auto while_permitted = [run = run.run, &runtime = runtime_,
                                  until = permitted_until_.load()](Device& device) {
      return runtime.now() < until
                 ? run(device)
                 : fail(Fault::not_serving, "{} is the other node's to use", device.info().name);
    };
    return call(kind, while_permitted, is_flush ? flush_allowance_.take() : Duration());
  };
  ++traffic_.requests;
  Status outcome = attempt();
  // Something else may have stopped the disk, so the request is tried once more. A flush is never
  // repeated, because a second flush can succeed although the first lost writes.
  if (outcome.is(Fault::io) && !is_flush && !down() && spindle_->restart_if_stopped(reason))
    outcome = attempt();
  if (outcome.ok() || outcome.is(Fault::not_serving)) return outcome;
  ++traffic_.errors;
  if (outcome.is(Fault::io)) probe_requested_ = true;
  if (const auto on_failure = on_failure_.get()) on_failure();
  return outcome;
}

// The request reads into a buffer of its own, because it may outlive the caller and `out`.
Status Disk::read_with(Range offsets, MutableBytes out,
                       const std::function<Status(Request)>& submit) {
  fill_zero(out.subspan(offsets.size()));
  if (offsets.empty()) return {};
  const auto buffer = std::make_shared<Buffer>(offsets.size());
  Request read = [=](Device& device) { return device.read(offsets.begin, buffer->span()); };
  read.start = [&](Device& device, Device::ReadDone done) {
    auto keeps_buffer = [buffer, done = std::move(done)](const Status& outcome) { done(outcome); };
    const bool started = device.start_read(offsets.begin, buffer->span(), std::move(keeps_buffer));
    device.submit_reads();
    return started;
  };
  TRY(submit(std::move(read)));
  copy_bytes(out, buffer->span());
  return {};
}

Status Disk::read(Range range, MutableBytes out, WakeReason reason) {
  return as_io_error(read_with(on_device(range), out, [&](const Request& run) {
    TRY(usable());
    traffic_.bytes_read += on_device(range).size();
    return request(Kind::read, reason, run);
  }));
}

Status Disk::spin_up() {
  const Range middle =
      on_device(Range::sized(round_down(info().size_bytes / 2, kPageBytes), kPageBytes));
  const Buffer scratch(middle.size());
  return read(middle, scratch.span(), WakeReason::operator_request);
}

Status Disk::read_while_offline(Range range, MutableBytes out) {
  if (down()) return health();
  return as_io_error(read_with(on_device(range), out,
                               [&](Request run) { return call(Kind::read, std::move(run)); }));
}

Status Disk::inspect(Range range, MutableBytes out) {
  return inspect_offsets(on_device(range), out);
}

Status Disk::inspect_offsets(Range offsets, MutableBytes out) {
  return read_with(offsets, out, [&](Request run) {
    // Only the active node controls the power of a shared disk.
    std::optional<Spindle::Use> use;
    if (online()) use.emplace(*spindle_, WakeReason::start);
    ++traffic_.requests;
    traffic_.bytes_read += offsets.size();
    return call(Kind::read, std::move(run));
  });
}

Status Disk::probe() {
  const uint64_t size = info().size_bytes;
  const Buffer scratch(kPageBytes);
  Status outcome;
  for (const uint64_t offset : {size / 2, uint64_t{0}, size - 1, size / 4, size / 4 * 3}) {
    outcome = inspect(Range::sized(round_down(offset, kPageBytes), kPageBytes), scratch.span());
    if (outcome.ok() || outcome.is(Fault::timeout)) break;
  }
  return outcome;
}

Ranges Disk::allocated(Range range) {
  if (!usable().ok() || spindle_->asleep()) return {range};
  const auto runs = std::make_shared<Ranges>();
  const Status asked = call(Kind::read, [runs, offsets = on_device(range)](Device& device) {
    *runs = device.allocated(offsets);
    return Status();
  });
  if (!asked.ok()) return {range};
  Ranges found;
  for (const Range run : *runs) {
    found.push_back(Range::sized(address_of(volume_of(range.begin), run.begin), run.size()));
  }
  return found;
}

Status Disk::modify(Range offsets, WakeReason reason, const Request& run) {
  TRY(usable());
  const Instant began = runtime_.now();
  const Status outcome = request(Kind::write, reason, run, offsets.empty());
  if (outcome.is(Fault::not_serving)) return outcome;
  unflushed_ = true;
  write_timed_out_ = !offsets.empty() && outcome.is(Fault::timeout);
  for (size_t i = 0; i < sample_ranges_.size(); ++i) {
    if (sample_ranges_[i].overlaps(offsets)) stale_samples_ |= 1U << i;
  }
  if (!outcome.ok()) {
    last_failure_.set(as_io_error(outcome));
    if (!outcome.is(Fault::timeout)) ++failures_in_a_row_;
  }
  // A flush or a long run of zeroes may take its time on a sound disk.
  if (!offsets.empty() && offsets.size() <= MiB) slow_writes_.note_write(began, runtime_.now());
  return as_io_error(outcome);
}

Status Disk::write(Range range, Bytes data, WakeReason reason) {
  const Range offsets = on_device(range);
  if (offsets.empty()) return {};
  TRY(usable());
  traffic_.bytes_written += offsets.size();
  const auto copy = std::make_shared<Buffer>(offsets.size());
  copy_bytes(copy->span(), data.first(offsets.size()));
  TRY(modify(offsets, reason,
             [=](Device& device) { return device.write(offsets.begin, copy->span()); }));
  flush_allowance_.note_write(offsets.size());
  return {};
}

Status Disk::zero(Range range, bool may_deallocate, WakeReason reason) {
  for (Range rest = on_device(range); !rest.empty();) {
    const Range offsets = rest.piece(rest.begin, zero_step_bytes(may_deallocate));
    TRY(zero_step(offsets, may_deallocate, reason));
    rest.begin = offsets.end;
  }
  return {};
}

Status Disk::zero_step(Range offsets, bool may_deallocate, WakeReason reason) {
  const Instant began = runtime_.now();
  const Status zeroed = modify(offsets, reason, [=](Device& device) {
    return device.zero(offsets.begin, offsets.size(), may_deallocate);
  });
  const Duration taken = runtime_.now() - began;
  ZeroStep& step = zero_steps_.at(may_deallocate);
  if (!zeroed.ok()) step.reset();
  TRY(zeroed);
  step.note_success(offsets.size(), taken, info().zeroes_quickly);
  flush_allowance_.note_zeroing(offsets.size(), taken);
  return {};
}

Status Disk::flush() {
  if (!unflushed_) return {};
  const auto run = [](Device& device) { return device.flush(); };
  Status flushed = modify({}, WakeReason::opportunity, run);
  unflushed_ = !flushed.ok();
  if (unflushed_) ++failed_flushes_;
  return flushed;
}

Result<bool> Disk::commit(uint64_t failed_flushes_before) {
  TRY(flush());
  if (failed_flushes_before != failed_flushes_)
    return last_failure_.get().ok() ? fail(Fault::io, "a flush failed") : last_failure_.get();
  failures_in_a_row_ = 0;

  std::vector<uint32_t> samples = samples_.get();
  for (size_t i = 0; i < samples.size(); ++i) {
    if ((stale_samples_ >> i & 1U) == 0) continue;
    TRY_ASSIGN(samples[i], read_sample(sample_ranges_.at(i), WakeReason::opportunity));
  }
  stale_samples_ = 0;
  return samples_.exchange(samples) != samples;
}

// A sample that cannot be read is 0, because one bad sector must not take a volume down.
Result<uint32_t> Disk::read_sample(Range offsets, WakeReason reason) {
  const Buffer bytes(offsets.size());
  const Status outcome = read(offsets, bytes.span(), reason);
  if (outcome.is(Fault::not_serving) || (!outcome.ok() && down())) return outcome;
  return outcome.ok() ? checksum(bytes.span(), offsets.begin) : 0U;
}

Result<std::vector<uint32_t>> Disk::read_fingerprint(uint64_t size_bytes) {
  std::vector<uint32_t> samples;
  Status failure;
  bool any_read = false;
  for (const Range sampled : fingerprint_ranges(size_bytes)) {
    const Buffer bytes(sampled.size());
    const Status outcome = inspect_offsets(sampled, bytes.span());
    if (outcome.is(Fault::timeout)) return outcome;
    samples.push_back(outcome.ok() ? checksum(bytes.span(), sampled.begin) : 0U);
    any_read |= outcome.ok() && !sampled.empty();
    if (!outcome.ok()) failure = outcome;
  }
  if (!any_read) return Status(Fault::io, failure.message());
  return samples;
}

bool Disk::fails_writes() const { return failures_in_a_row_ >= kFailuresThatCount; }

Status Disk::health() const {
  if (threads_.hung()) return as_io_error(timed_out());
  if (state_ != State::working) return why_down_.get();
  return fails_writes() ? last_failure_.get() : Status();
}

}  // namespace dormouse
