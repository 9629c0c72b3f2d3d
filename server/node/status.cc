#include "server/node/status.h"

#include <nlohmann/json.hpp>

#include "server/node/health.h"

namespace dormouse {
namespace {

using Json = nlohmann::ordered_json;

Json or_null(const std::string& text) { return text.empty() ? Json() : Json(text); }

Json disk_document(const Disk& disk, Instant now) {
  const Spindle::Report power = disk.spindle().report();
  Json wakes = Json::array();
  for (const Spindle::Wake& wake : power.wakes) {
    wakes.push_back({{"seconds_ago", seconds(now - wake.at)},
                     {"reason", name_of(wake.reason)},
                     {"slept_seconds", seconds(wake.slept)}});
  }
  const Disk::Traffic& traffic = disk.traffic();
  return {
      {"state", name_of(power.state)},
      {"spin_ups", power.spin_ups},
      {"last_wake_reason", power.wakes.empty() ? Json() : Json(name_of(power.wakes.back().reason))},
      {"power_control", power.driver},
      {"power_problem", or_null(power.problem)},
      {"policy", name_of(disk.spindle().settings().kind)},
      {"asleep_seconds", seconds(power.asleep_total)},
      {"asleep_now_seconds", seconds(power.asleep_now)},
      {"estimated_joules", power.estimated_joules},
      {"wakes", wakes},
      {"requests", traffic.requests.load()},
      {"read_bytes", traffic.bytes_read.load()},
      {"written_bytes", traffic.bytes_written.load()},
      {"errors", traffic.errors.load()},
      {"failure", or_null(disk.health().message())}};
}

Json volume_document(const Node& node, const Volume& volume, VolumeState state,
                     const Ranges& lost) {
  return {{"name", volume.name},
          {"state", name_of(state)},
          {"size_bytes", volume.size_bytes()},
          {"dirty_bytes", node.engine().status().dirty_bytes(volume)},
          {"mode", name_of(volume.mode)},
          {"written_bytes", volume.written.total()},
          {"read_bytes",
           {{"memory", volume.read_from_memory.total()},
            {"ssd", volume.read_from_ssd.total()},
            {"disk", volume.read_from_disk.total()}}},
          {"lost_ranges", ranges_document(lost, volume.id)},
          {"disk", disk_document(volume.disk, node.runtime().now())}};
}

Json cache_document(const CacheStatus& cache) {
  const Geometry& geometry = cache.geometry();
  const CacheUsage usage = cache.usage();
  constexpr std::array kStates{"normal", "waiting", "writing-back"};
  return {{"size_bytes", geometry.total_bytes()},
          {"set_bytes", geometry.set_bytes},
          {"block_bytes", geometry.block_bytes},
          {"sets", geometry.set_count},
          {"free_sets", usage.free_sets},
          {"dirty_sets", usage.dirty_sets},
          {"eviction", kStates.at(static_cast<size_t>(usage.eviction))},
          {"log_bytes", geometry.log_bytes},
          {"log_fullness", usage.log_fullness},
          {"written_bytes", usage.written_bytes},
          {"corrupt_clean_blocks", usage.corrupt_clean_blocks},
          {"failure", or_null(cache.device_health().message())},
          {"stall", or_null(cache.device_progress().message())}};
}

Json peer_document(const PairStatus& status, const MirrorCounters& counters) {
  return {{"state", name_of(status.peer_state)},
          {"transport", or_null(status.transport)},
          {"transport_reason", or_null(status.transport_reason)},
          {"name", or_null(status.peer_name)},
          {"listen", or_null(status.peer_nbd_listen)},
          {"problem", or_null(status.peer_problem)},
          {"resync",
           {{"left_bytes", status.resync_bytes_left},
            {"total_bytes", status.resync_total_bytes},
            {"left_seconds",
             status.resync_time_left ? Json(seconds(*status.resync_time_left)) : Json()},
            {"sent_bytes", counters.resync_bytes.load()}}},
          {"mirror",
           {{"batches", counters.batches.load()},
            {"records", counters.records.load()},
            {"bytes", counters.bytes.load()},
            {"rdma_work_requests", counters.work_requests.load()},
            {"mended_bytes", counters.repaired_bytes.load()}}}};
}

Json problems_document(const Problems& problems) {
  Json list = Json::array();
  for (const Problem& problem : problems) {
    list.push_back({{"kind", problem.kind},
                    {"message", problem.message},
                    {"volume", or_null(problem.volume)},
                    {"impact", name_of(problem.impact)}});
  }
  return list;
}

// A path or an error message need not be valid UTF-8.
std::string json_text(const Json& document) {
  return document.dump(2, ' ', false, Json::error_handler_t::replace);
}

}  // namespace

Json ranges_document(const Ranges& ranges, VolumeId volume) {
  Json list = Json::array();
  for (const Range range : ranges) {
    if (volume_of(range.begin) == volume)
      list.push_back({{"offset", offset_of(range.begin)}, {"length", range.size()}});
  }
  return list;
}

Json status_document(const Node& node) {
  const auto config = node.config();
  const PairStatus pair = node.pair().status();
  const Ranges lost = node.lost_ranges();
  Json volumes = Json::array();
  for (const VolumeConfig& entry : config->volumes) {
    if (const Volume* volume = node.engine().status().volumes().find(entry.name))
      volumes.push_back(volume_document(node, *volume, state_of_volume(pair, entry.name), lost));
  }
  const Verdict verdict = judge(pair, node.engine().status().dirty_bytes());
  Json etcd;
  if (!config->etcd.endpoints.empty()) etcd = {{"problem", or_null(pair.arbiter.message())}};
  return {{"node", config->name},
          {"role", name_of(pair.role)},
          {"epoch", pair.epoch},
          {"health", name_of(verdict.health)},
          {"summary", verdict.summary},
          {"problems", problems_document(verdict.problems)},
          {"reason", or_null(pair.reason)},
          {"promotable", pair.promotable},
          {"demoted", pair.demoted},
          {"version", DORMOUSE_VERSION},
          {"topology", !config->pair.paired        ? "single"
                       : config->pair.shared_disks ? "shared"
                                                   : "mirrored"},
          {"unprotected_bytes",
           pair.peer_state == PeerState::in_sync ? 0 : node.engine().status().dirty_bytes()},
          {"peer", peer_document(pair, node.pair().counters())},
          {"etcd", etcd},
          {"cache", cache_document(node.engine().status())},
          {"volumes", volumes}};
}

std::string status_text(const Node& node) { return json_text(status_document(node)); }

std::string settings_text(const Config& config) {
  Json volumes = Json::object();
  for (const VolumeConfig& volume : config.volumes) volumes[volume.name] = volume.settings;
  return json_text({{"path", config.path}, {"settings", config.settings}, {"volumes", volumes}});
}

}  // namespace dormouse
