#include "cache/api/cache_status.h"

#include "cache/engine/components.h"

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

const Volumes& CacheStatus::volumes() const { return parts_.store->volumes; }
const Geometry& CacheStatus::geometry() const { return parts_.store->geometry; }
Superblock CacheStatus::superblock() const { return parts_.store->superblock(); }

CacheUsage CacheStatus::usage() const {
  const SetStore::Usage sets = parts_.store->sets.usage();
  return {.free_sets = sets.free_sets,
          .dirty_sets = sets.dirty_sets,
          .eviction = parts_.cleaner.state(),
          .log_fullness = parts_.store->log.fullness(),
          .written_bytes = parts_.store->device->bytes_written(),
          .corrupt_clean_blocks = sets.corrupt_clean_blocks};
}

uint64_t CacheStatus::dirty_bytes() const {
  uint64_t total = 0;
  for (const Volume* volume : volumes().all()) total += dirty_bytes(*volume);
  return total;
}

uint64_t CacheStatus::dirty_bytes(const Volume& volume) const {
  return std::min(parts_.store->dirty_bytes(volume.id), volume.size_bytes());
}

bool CacheStatus::saturated(const Volume& volume) const {
  return parts_.store->shares.saturated(volume);
}

Status CacheStatus::device_health() const { return parts_.store->device->health(); }
Status CacheStatus::device_progress() const { return parts_.store->device->progress(); }
bool CacheStatus::stop_has_begun() const { return parts_.store->device->stopping(); }
bool CacheStatus::aborted() const { return parts_.store->stopping; }

Problems CacheStatus::problems() const {
  Problems found;
  if (const Status failure = device_health(); !failure.ok())
    found.push_back({"cache-failed", failure.message(), "", Impact::damage});
  if (const Status stall = device_progress(); !stall.ok()) {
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
