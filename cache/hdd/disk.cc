#include "cache/hdd/disk.h"

#include "cache/hdd/fingerprint.h"

namespace dormouse {

Disk::Disk(Runtime& runtime, std::unique_ptr<Device> device, std::shared_ptr<Spindle> spindle)
    : runtime_(runtime), spindle_(std::move(spindle)), writer_(runtime) {
  use(std::move(device));
}

void Disk::use(std::unique_ptr<Device> device) {
  const DeviceInfo& latest = infos_.emplace_back(device->info());
  device_.set(devices_.emplace_back(std::move(device)));
  info_ = &latest;
  sample_places_ = fingerprint_places(latest.size_bytes);
}

Status Disk::grow(std::unique_ptr<Device> larger) {
  // No samples prove nothing, whereas the old ones at the new places would prove a change.
  const bool sampled = !samples_.exchange({}).empty();
  use(std::move(larger));
  if (!sampled) return {};
  TRY_ASSIGN(auto samples, read_fingerprint(info().size_bytes));
  samples_.set(std::move(samples));
  return {};
}

void Disk::close() {
  const IoGuard writer(writer_);
  permit_until(Instant::min());
  device_.set(nullptr);
  devices_.clear();
}

void Disk::release() {
  const IoGuard writer(writer_);
  const auto device = device_.get();
  if (!device || !unflushed_) return;
  ++failed_flushes_;  // so their data stays dirty
  device->abandon_unflushed();
}

uint64_t Disk::modification_stamp() const {
  const auto device = device_.get();
  return device ? device->modification_stamp() : 0;
}

Range Disk::on_device(Range range) const {
  return Range::sized(offset_of(range.begin), range.size()).clip({0, info().size_bytes});
}

template <class Request>
Status Disk::request(Need need, Request run, bool may_repeat) {
  const auto offline = [&] {
    return fail(Fault::not_serving, "{} is the other node's to use", info().name);
  };
  const auto device = device_.get();
  if (!device) return fail(Fault::not_serving, "{} is closed", info().name);
  if (!online()) return offline();
  const Spindle::Use use(*spindle_, need);
  if (!online()) return offline();  // waking takes time
  ++traffic_.requests;
  Status outcome = run(*device);
  // Never a flush: a second one can succeed although the first lost writes.
  if (!outcome.ok() && may_repeat && spindle_->restart_if_stopped(need)) outcome = run(*device);
  if (!outcome.ok()) ++traffic_.errors;
  return outcome;
}

Status Disk::read(Range range, MutableBytes out, Need need) {
  const Range offsets = on_device(range);
  fill_zero(out.subspan(offsets.size()));
  if (offsets.empty()) return {};
  traffic_.bytes_read += offsets.size();
  return request(
      need, [&](Device& device) { return device.read(offsets.begin, out.first(offsets.size())); });
}

Status Disk::spin_up() {
  const Range middle =
      on_device(Range::sized(round_down(info().size_bytes / 2, kPageBytes), kPageBytes));
  const Buffer scratch(middle.size());
  return read(middle, scratch.span(), Need::operator_request);
}

Status Disk::glance(Range range, MutableBytes out) {
  const Range offsets = on_device(range);
  fill_zero(out);
  const auto device = device_.get();
  if (!device) return fail(Fault::io, "{} is closed", info().name);
  return device->read(offsets.begin, out.first(offsets.size()));
}

Ranges Disk::allocated(Range range) {
  const auto device = device_.get();
  if (!device || !online() || spindle_->asleep()) return {range};
  Ranges found;
  for (const Range run : device->allocated(on_device(range))) {
    found.push_back(Range::sized(address_of(volume_of(range.begin), run.begin), run.size()));
  }
  return found;
}

Status Disk::note_write(Range offsets, const Status& outcome) {
  if (outcome.is(Fault::not_serving)) return outcome;
  unflushed_ = true;
  for (size_t i = 0; i < sample_places_.size(); ++i) {
    if (sample_places_[i].overlaps(offsets)) stale_samples_ |= 1U << i;
  }
  if (!outcome.ok()) {
    last_failure_.set(outcome);
    ++failures_in_a_row_;
  }
  return outcome;
}

Status Disk::write(Range range, Bytes data, Need need) {
  const Range offsets = on_device(range);
  if (offsets.empty()) return {};
  traffic_.bytes_written += offsets.size();
  return note_write(offsets, request(need, [&](Device& device) {
                      return device.write(offsets.begin, data.first(offsets.size()));
                    }));
}

Status Disk::zero(Range range, bool may_deallocate, Need need) {
  const Range offsets = on_device(range);
  if (offsets.empty()) return {};
  return note_write(offsets, request(need, [&](Device& device) {
                      return device.zero(offsets.begin, offsets.size(), may_deallocate);
                    }));
}

Status Disk::flush() {
  if (!unflushed_) return {};
  const auto run = [](Device& device) { return device.flush(); };
  Status flushed = note_write({}, request(Need::opportunity, run, false));
  unflushed_ = !flushed.ok();
  if (unflushed_) ++failed_flushes_;
  return flushed;
}

Result<bool> Disk::commit(uint64_t ticket) {
  TRY(flush());
  if (ticket != failed_flushes_)
    return last_failure_.get().ok() ? fail(Fault::io, "a flush failed") : last_failure_.get();
  failures_in_a_row_ = 0;

  std::vector<uint32_t> samples = samples_.get();
  for (size_t i = 0; i < samples.size(); ++i) {
    if ((stale_samples_ >> i & 1U) == 0) continue;
    TRY_ASSIGN(samples[i], read_sample(sample_places_.at(i), Need::opportunity));
  }
  stale_samples_ = 0;
  return samples_.exchange(samples) != samples;
}

// Zero stands for a place that could not be read: one bad sector must not take a volume down.
Result<uint32_t> Disk::read_sample(Range offsets, Need need) {
  const Buffer bytes(offsets.size());
  const Status outcome = read(offsets, bytes.span(), need);
  if (outcome.is(Fault::not_serving)) return outcome;
  return outcome.ok() ? checksum(bytes.span(), offsets.begin) : 0U;
}

Result<std::vector<uint32_t>> Disk::read_fingerprint(uint64_t size_bytes) {
  std::vector<uint32_t> samples;
  for (const Range place : fingerprint_places(size_bytes)) {
    TRY_ASSIGN(const uint32_t sample, read_sample(place, Need::start));
    samples.push_back(sample);
  }
  return samples;
}

Status Disk::health() const {
  constexpr uint64_t kFailuresThatCount = 3;
  return failures_in_a_row_ >= kFailuresThatCount ? last_failure_.get() : Status();
}

}  // namespace dormouse
