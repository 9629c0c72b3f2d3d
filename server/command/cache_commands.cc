// The commands that work on a stopped node's cache: format, drain, rebind and inspect.
#include <nlohmann/json.hpp>

#include "replication/role/command_rules.h"
#include "replication/role/rules.h"
#include "replication/role/topology.h"
#include "server/command/commands.h"
#include "server/control/control_client.h"
#include "server/control/progress_line.h"
#include "server/node/status.h"

namespace dormouse {
namespace {

peer::PairState pair_state_of(const Superblock& superblock) {
  peer::PairState state;
  state.ParseFromString(superblock.pair_state);
  return state;
}

std::string standing(const Superblock& superblock) {
  const peer::PairState state = pair_state_of(superblock);
  if (state.pair_id() == 0) return "never paired";
  if (state.rolled_back()) return "gone back in time; the peer has newer data";
  if (state.half_synced()) return "partly synced";
  if (!includes(state.membership(), superblock.cache_id))
    return "left out; the peer may have newer data";
  if (state.membership().standby() == 0) return "the only node in sync";
  return fmt::format("{} and in sync when it stopped; the peer may have gone on since",
                     state.membership().active() == superblock.cache_id ? "active" : "standby");
}

Status drain_stopped(Runtime& runtime, const Config& config) {
  DiskOpener disks(runtime);
  TRY_ASSIGN(const Storage storage, Storage::open(runtime, config, disks));
  Engine& engine = *storage.engine;
  const Superblock superblock = engine.status().superblock();
  const peer::PairState state = pair_state_of(superblock);
  const bool sole = is_sole_member(state, superblock.cache_id);
  TRY_ASSIGN(const bool shared, disks_are_shared(superblock, config.pair));
  if (config.pair.shared_disks &&
      make_tcp_network(runtime)->dial(config.pair.peer, runtime.now() + config.pair.timeout).ok()) {
    return fail(
        Fault::refused,
        "the disks are shared, and the peer is running; start this node and let the pair decide");
  }
  if (shared && !sole) {
    return fail(Fault::refused,
                "the disks are shared, and this node was not the last to serve them alone; drain "
                "that one, or start the pair");
  }
  engine.admin().take_shared_disks();
  engine.start();
  Status drained;
  {
    ProgressLine line(runtime);
    Worker reporter(runtime);
    reporter.start("dm-progress", [&] {
      line.show("draining", engine.status().dirty_bytes());
      return 250ms;
    });
    drained = engine.admin().drain();
  }
  TRY(storage.close());
  TRY(drained);
  TRY(check_drained_disks_are_current(state, superblock.cache_id));
  fmt::print("Drained the stopped node's cache.\n");
  if (state.pair_id() != 0 && !sole)
    fmt::print("Its place in the pair: {}.\n", standing(superblock));
  return {};
}

}  // namespace

Status format_command(Runtime& runtime, const Config& config) {
  TRY_ASSIGN(const Geometry geometry, format_storage(runtime, config));
  fmt::print("Formatted {}: {} sets of {} and a log of {}. The node will use up to {} of memory.\n",
             config.cache_device, geometry.set_count, format_size(geometry.set_bytes),
             format_size(geometry.log_bytes), format_size(predict_memory(config, geometry)));
  return {};
}

Status drain_command(Runtime& runtime, const Config& config) {
  admin::Request request;
  request.mutable_drain();
  const Status forwarded = forward_command(runtime, config, request);
  return forwarded.is(Fault::not_serving) ? drain_stopped(runtime, config) : forwarded;
}

Status rebind_command(Runtime& runtime, const Config& config) {
  DiskOpener disks(runtime);
  TRY_ASSIGN(const Storage storage, Storage::open(runtime, config, disks, true));
  storage.engine->start();  // closing may need room in the log
  TRY(storage.close());
  fmt::print("The cache now belongs to the configured disks.\n");
  return {};
}

Status inspect_command(Runtime& runtime, const Config& config, bool as_json) {
  TRY_ASSIGN(auto device, open_cache_device(config));
  TRY_ASSIGN(const RingFile ring, RingFile::open_existing(config.run_dir));
  TRY_ASSIGN(const Inspection found, inspect_cache(runtime, std::move(device), ring.memory()));
  const Ranges& lost = found.lost;
  const Superblock& superblock = found.superblock;

  nlohmann::ordered_json document{{"format_version", kFormatVersion},
                                  {"cache_id", fmt::format("{:016x}", superblock.cache_id)},
                                  {"size_bytes", superblock.geometry.total_bytes()},
                                  {"stopped_cleanly", superblock.stopped_cleanly},
                                  {"ring_lost", found.ring_lost},
                                  {"epoch", pair_state_of(superblock).membership().epoch()},
                                  {"standing", standing(superblock)}};
  std::string text =
      fmt::format("cache   {:016x}, format {}, {}, {}\npair    {}\n", superblock.cache_id,
                  kFormatVersion, format_size(superblock.geometry.total_bytes()),
                  superblock.stopped_cleanly ? "stopped cleanly"
                  : found.ring_lost          ? "lost power"
                                             : "killed",
                  standing(superblock));
  for (const VolumeRecord& volume : superblock.volumes) {
    RangeSet dirty;
    dirty.add(found.dirty.within(Range::sized(address_of(volume.id, 0), volume.size_bytes)));
    document["volumes"].push_back({{"name", volume.name},
                                   {"size_bytes", volume.size_bytes},
                                   {"disk", volume.identity},
                                   {"dirty_bytes", dirty.bytes()},
                                   {"dirty_ranges", ranges_document(dirty.within(), volume.id)},
                                   {"lost_ranges", ranges_document(lost, volume.id)}});
    text += fmt::format("volume  {}: {}, disk \"{}\", {} dirty in {} ranges\n", volume.name,
                        format_size(volume.size_bytes), volume.identity, format_size(dirty.bytes()),
                        dirty.run_count());
    for (const Range range : lost) {
      if (volume_of(range.begin) == volume.id)
        text += fmt::format("        LOST: {} bytes at {}\n", range.size(), offset_of(range.begin));
    }
  }
  fmt::print("{}", as_json ? document.dump(2, ' ', false,
                                           nlohmann::ordered_json::error_handler_t::replace) +
                                 "\n"
                           : text);
  return {};
}

}  // namespace dormouse
