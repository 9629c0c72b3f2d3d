#include "cache/hdd/spindle.h"

#include <array>

namespace dormouse {
namespace {
constexpr size_t kRememberedWakes = 100;
}

const char* name_of(PowerState state) {
  constexpr std::array kNames{"awake", "asleep", "waking", "unknown"};
  return kNames.at(static_cast<size_t>(state));
}

const char* name_of(WakeReason reason) {
  constexpr std::array kNames{"read miss",          "lack of space", "dirty age", "lost redundancy",
                              "operator",           "write-through", "resync",    "start",
                              "woken from outside", "write-back"};
  return kNames.at(static_cast<size_t>(reason));
}

Spindle::Spindle(Runtime& runtime, std::unique_ptr<PowerDriver> driver,
                 const SleepSettings& settings, std::string why_none)
    : runtime_(runtime),
      settings_(settings),
      created_(runtime.now()),
      transition_(runtime),
      driver_(std::move(driver)),
      controlled_(driver_ != nullptr),
      policy_(settings, created_),
      state_(PowerState::unknown),
      problem_(std::move(why_none)),
      driver_name_(driver_ ? driver_->name() : "none") {}

void Spindle::replace_driver(std::unique_ptr<PowerDriver> driver, std::string why_none) {
  // Some disks start only when they are told to, so the old driver wakes the disk before it goes.
  if (!driver && asleep()) wake(WakeReason::start);
  const IoGuard transition(transition_);
  driver_ = std::move(driver);
  controlled_ = driver_ != nullptr;
  forget_state();
  const Lock lock(mutex_);
  problem_ = std::move(why_none);
  driver_name_ = driver_ ? driver_->name() : "none";
}

Spindle::Use::Use(Spindle& spindle, WakeReason reason)
    : spindle_(spindle), reason_(reason), began_(spindle.runtime_.now()) {
  {
    const Lock lock(spindle_.mutex_);
    ++spindle_.users_;
    if (reason != WakeReason::opportunity) ++spindle_.demands_;
    if (!spindle_.controlled() || (spindle_.state_ == PowerState::awake && !spindle_.stopping_))
      return;
  }
  spindle_.wake(reason);
}

Spindle::Use::~Use() {
  const Instant now = spindle_.runtime_.now();
  const Lock lock(spindle_.mutex_);
  --spindle_.users_;
  if (reason_ != WakeReason::opportunity) spindle_.policy_.note_demand(began_, now);
}

void Spindle::record_wake(WakeReason reason) {
  const Instant now = runtime_.now();
  asleep_total_ += now - fell_asleep_;
  ++spin_ups_;
  policy_.note_spin_up(now);
  wakes_.push_back({now, reason, now - fell_asleep_});
  if (wakes_.size() > kRememberedWakes) wakes_.pop_front();
}

void Spindle::wake(WakeReason reason) {
  const uint64_t failed_before = failed_wakes_;
  const IoGuard transition(transition_);
  // Threads that waited behind a failed attempt share its failure, rather than each try again.
  if (!controlled() || failed_wakes_ != failed_before) return;
  bool was_asleep = false;
  {
    const Lock lock(mutex_);
    if (state_ == PowerState::awake) return;
    was_asleep = state_ == PowerState::asleep;
    if (was_asleep) record_wake(reason);
    state_ = PowerState::waking;
  }
  // A disk in an unknown state is woken too, because an earlier run may have left it stopped.
  const Status woken = driver_->wake();
  if (woken.ok()) {
    spinning_by_ = runtime_.now() + settings_.model.spin_up_time;
  } else {
    ++failed_wakes_;
    runtime_.warn("cannot wake a disk: {}", woken.message());
  }
  // The request goes ahead either way: most disks start by themselves, and the others fail it.
  const Lock lock(mutex_);
  state_ = woken.ok() ? PowerState::awake : PowerState::unknown;
  constexpr const char* kWakeFailed = "wake failed: ";
  if (problem_.starts_with(kWakeFailed)) problem_.clear();
  if (!woken.ok()) problem_ = kWakeFailed + woken.message();
}

Status Spindle::confirm(const Status& command, PowerState expected) {
  TRY(command);
  TRY_ASSIGN(const PowerState found, driver_->state());
  if (found == expected || found == PowerState::unknown) return {};
  return fail(Fault::refused, "the drive accepted the command but is still {}", name_of(found));
}

Status Spindle::sleep(uint64_t demands_seen) {
  const IoGuard transition(transition_);
  if (!controlled()) return fail(Fault::refused, "the disk has no power control");
  {
    const Lock lock(mutex_);
    if (state_ == PowerState::asleep) return {};
    if (users_ > 0 || demands_ != demands_seen) return fail(Fault::refused, "the disk is in use");
    stopping_ = true;
  }
  const Status stopped = confirm(driver_->standby(), PowerState::asleep);
  const Lock lock(mutex_);
  stopping_ = false;
  if (stopped.ok()) {
    state_ = PowerState::asleep;
    fell_asleep_ = runtime_.now();
    problem_.clear();
    return {};
  }
  // After an error the disk may have stopped all the same, so its next use starts it.
  state_ = stopped.is(Fault::refused) ? PowerState::awake : PowerState::unknown;
  problem_ = "standby failed: " + stopped.message();
  return {Fault::io, problem_};
}

void Spindle::check_still_asleep() {
  const IoGuard transition(transition_);
  if (!asleep()) return;
  Result<PowerState> found = driver_->state();
  if (!found.ok() || *found != PowerState::awake) return;
  const Instant now = runtime_.now();
  const Lock lock(mutex_);
  record_wake(WakeReason::outside);
  policy_.note_demand(now, now);
  state_ = PowerState::awake;
}

bool Spindle::restart_if_stopped(WakeReason reason) {
  {
    const IoGuard transition(transition_);
    if (!controlled()) return false;
    Result<PowerState> found = driver_->state();
    if (!found.ok() || *found != PowerState::asleep) return false;
    const Lock lock(mutex_);
    state_ = PowerState::asleep;
    fell_asleep_ = runtime_.now();
  }
  wake(reason);
  return true;
}

void Spindle::forget_state() {
  const Lock lock(mutex_);
  if (state_ == PowerState::asleep) asleep_total_ += runtime_.now() - fell_asleep_;
  state_ = PowerState::unknown;
}

Status Spindle::test_driver() {
  const IoGuard transition(transition_);
  return controlled() ? driver_->state().status() : Status(Fault::refused, report().problem);
}

bool Spindle::asleep() const {
  const Lock lock(mutex_);
  return state_ == PowerState::asleep || stopping_;
}

uint64_t Spindle::demands() const {
  const Lock lock(mutex_);
  return demands_;
}

Instant Spindle::sleep_at() const {
  const Lock lock(mutex_);
  return controlled() && users_ == 0 ? policy_.sleep_at() : kNever;
}

Spindle::Report Spindle::report() const {
  const Instant now = runtime_.now();
  const Lock lock(mutex_);
  const Duration asleep_now = state_ == PowerState::asleep ? now - fell_asleep_ : Duration();
  const Duration asleep = asleep_total_ + asleep_now;
  const PowerModel& model = settings_.model;
  const double cycle_joules =
      (model.spin_up_watts - model.spinning_watts) * seconds(model.spin_up_time) +
      (model.spin_down_watts - model.spinning_watts) * seconds(model.spin_down_time);
  const double joules = model.standby_watts * seconds(asleep) +
                        model.spinning_watts * seconds(now - created_ - asleep) +
                        cycle_joules * static_cast<double>(spin_ups_);
  return {state_, driver_name_, problem_, spin_ups_, asleep, asleep_now, joules, wakes_};
}

}  // namespace dormouse
