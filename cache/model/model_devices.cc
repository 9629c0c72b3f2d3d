#include "cache/model/model_devices.h"

namespace dormouse {

void ModelDevice::spend(Duration duration) {
  get_ready();
  busy_time_ += duration;
  runtime_.sleep(duration);
}

void ModelDevice::transfer(Range range) {
  const Duration access =
      std::exchange(position_, range.end) == range.begin ? Duration() : timing_.access_time;
  spend(access + from_seconds(static_cast<double>(range.size()) / timing_.bytes_per_second));
}

Status ModelDevice::flush() {
  const IoGuard turn(arm_);
  spend(timing_.flush_time);
  return {};
}

Status ModelDevice::read_sectors(uint64_t offset, MutableBytes out) {
  const IoGuard turn(arm_);
  const Range range = Range::sized(offset, out.size());
  transfer(range);
  fill_zero(out);
  for (auto page = pages_.lower_bound(round_down(offset, kPageBytes));
       page != pages_.end() && page->first < range.end; ++page) {
    const Range whole = Range::sized(page->first, kPageBytes);
    copy_bytes(range.slice(out, whole.clip(range)),
               whole.slice(text_bytes(page->second), whole.clip(range)));
  }
  return {};
}

Status ModelDevice::write_sectors(uint64_t offset, Bytes data) {
  const IoGuard turn(arm_);
  const Range range = Range::sized(offset, data.size());
  transfer(range);
  for (const Range part : Pieces(range, kPageBytes)) {
    const Range whole = part.widen(kPageBytes);
    if (part == whole && all_zero(range.slice(data, part))) {
      pages_.erase(whole.begin);
    } else if (pages_.contains(whole.begin) || !all_zero(range.slice(data, part))) {
      std::string& page = pages_.try_emplace(whole.begin, kPageBytes, '\0').first->second;
      copy_bytes(whole.slice(writable_bytes(page), part), range.slice(data, part));
    }
  }
  return {};
}

class ModelDisk::Driver final : public PowerDriver {
 public:
  explicit Driver(ModelDisk& disk) : disk_(disk) {}

  std::string name() const override { return "model"; }
  Status standby() override {
    if (!disk_.stopped()) disk_.naps_.push_back({disk_.runtime_.now()});
    return {};
  }
  Status wake() override {
    disk_.get_ready();
    return {};
  }
  Result<PowerState> state() override {
    return disk_.stopped() ? PowerState::asleep : PowerState::awake;
  }

 private:
  ModelDisk& disk_;
};

std::unique_ptr<PowerDriver> ModelDisk::make_driver() { return std::make_unique<Driver>(*this); }

void ModelDisk::get_ready() {
  // The disk has to come to rest before it can start again.
  if (stopped())
    naps_.back().end = std::max(runtime_.now(), naps_.back().begin + model_.spin_down_time);
  const Duration wait =
      naps_.empty() ? Duration() : naps_.back().end + model_.spin_up_time - runtime_.now();
  if (wait > 0s) runtime_.sleep(wait);
}

double ModelDisk::joules(Instant since) const {
  const Instant now = runtime_.now();
  double total = model_.spinning_watts * seconds(now - since) + kBusyWatts * seconds(busy_time());
  const auto draw = [&](Instant begin, Instant end, double watts) {
    total += (watts - model_.spinning_watts) * seconds(std::min(end, now) - std::min(begin, now));
  };
  for (const Nap& nap : naps_) {
    draw(nap.begin, nap.begin + model_.spin_down_time, model_.spin_down_watts);
    draw(nap.begin + model_.spin_down_time, nap.end, model_.standby_watts);
    if (nap.end != kNever) draw(nap.end, nap.end + model_.spin_up_time, model_.spin_up_watts);
  }
  return total;
}

}  // namespace dormouse
