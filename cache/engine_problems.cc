// What the engine has to say of its devices.
#include "cache/engine.h"

namespace dormouse {
namespace {

using Impact = Problem::Impact;

constexpr const char* kHowToGiveUp =
    "to give the volume up with its dirty data, delete its [[volume]] and run `dormouse reload "
    "--discard-dirty-data`";

std::optional<Problem> disk_problem(const Volume& volume, bool writes_wait) {
  const Disk& disk = volume.disk;
  const Disk::State state = disk.state();
  const std::string cause = disk.health().message();
  const auto problem = [&](const char* kind, Impact impact, std::string message) {
    return Problem{kind, std::move(message), volume.name, impact};
  };
  const auto down = [&](const char* kind, const char* what, const char* remedy) {
    return problem(kind, Impact::outage,
                   fmt::format("the disk of volume \"{}\" {} ({}), so only what is cached can be "
                               "read; {}, and it is used again by itself; {}",
                               volume.name, what, cause, remedy, kHowToGiveUp));
  };
  switch (state) {
    case Disk::State::absent:
      return down("disk-absent", "is absent", "connect it");
    case Disk::State::unreadable:
      return down("disk-failing", "fails every read", "check the disk and its cables");
    case Disk::State::hung:
      return down("disk-hung", "hangs", "check or reset the disk");
    case Disk::State::wrong:
      return problem("disk-wrong", Impact::outage, cause);
    case Disk::State::working:
      break;
  }
  const char* const waiting = writes_wait ? ", so writes to the volume wait or fail" : "";
  if (!cause.empty()) {
    const bool clients_notice = writes_wait || volume.mode != WriteMode::write_back;
    return problem("disk-failing", clients_notice ? Impact::outage : Impact::risk,
                   fmt::format("the disk of volume \"{}\" fails writes ({}){}; its dirty data "
                               "stays in the cache; check the disk, and whether it is full",
                               volume.name, cause, waiting));
  }
  if (!disk.slow()) return std::nullopt;
  return problem("disk-slow", writes_wait ? Impact::outage : Impact::risk,
                 fmt::format("the disk of volume \"{}\", {}, takes a second or more for each "
                             "write{}; check the disk and its cables",
                             volume.name, disk.info().name, waiting));
}

}  // namespace

bool Engine::saturated(const Volume& volume) const {
  constexpr double kNearly = 0.8;
  const Shares& shares = store_->shares;
  return volume.disk.sick() &&
         (shares.log_used(volume, kNearly) || shares.sets_used(volume, kNearly));
}

Problems Engine::problems() const {
  Problems found;
  if (const Status failure = store_->device->health(); !failure.ok())
    found.push_back({"cache-failed", failure.message(), "", Impact::damage});
  if (const Status stall = store_->device->progress(); !stall.ok()) {
    found.push_back(
        {"cache-stalled", stall.message() + ", so this node takes no writes", "", Impact::outage});
  }
  for (const Volume* volume : volumes().all()) {
    if (auto problem = disk_problem(*volume, saturated(*volume)))
      found.push_back(std::move(*problem));
  }
  return found;
}

}  // namespace dormouse
