#include <nlohmann/json.hpp>

#include "server/command/commands.h"
#include "server/control/control_client.h"
#include "server/control/find_node.h"

namespace dormouse {
namespace {

using nlohmann::json;

std::string size_of(const json& bytes) { return format_size(bytes.get<uint64_t>()); }
std::string text_of(const json& value) { return value.is_string() ? value.get<std::string>() : ""; }

void print_peer(const json& status) {
  const json& peer = status["peer"];
  std::string line = text_of(peer["state"]);
  if (peer["transport"].is_string())
    line += fmt::format(", over {} ({})", text_of(peer["transport"]),
                        text_of(peer["transport_reason"]));
  if (peer["state"] == "syncing")
    line += fmt::format(", {} left", size_of(peer["resync"]["left_bytes"]));
  if (peer["resync"]["left_seconds"].is_number())
    line += ", about " + format_duration(peer["resync"]["left_seconds"]);
  if (peer["problem"].is_string()) line += ": " + text_of(peer["problem"]);
  fmt::print("peer    {}{}\n", peer["name"].is_string() ? text_of(peer["name"]) + ", " : "", line);
  const json& etcd = status["etcd"];
  fmt::print("etcd    {}\n", etcd.is_null()              ? "none; failover is by hand"
                             : etcd["problem"].is_null() ? "no problem seen"
                                                         : text_of(etcd["problem"]));
}

void print_volume(const json& volume) {
  fmt::print("volume  {}: {}, {}, {} dirty{}\n", text_of(volume["name"]),
             size_of(volume["size_bytes"]), text_of(volume["mode"]), size_of(volume["dirty_bytes"]),
             volume.contains("state") ? "; " + text_of(volume["state"]) : "");
  const json& read = volume["read_bytes"];
  fmt::print("        read {} from memory, {} from the SSD, {} from the disk; wrote {}\n",
             size_of(read["memory"]), size_of(read["ssd"]), size_of(read["disk"]),
             size_of(volume["written_bytes"]));
  const json& disk = volume["disk"];
  if (disk["power_control"] == "none") {
    fmt::print("        no power control ({})\n", text_of(disk["power_problem"]));
  } else {
    const std::string last = disk["last_wake_reason"].is_string()
                                 ? fmt::format(" (last: {})", text_of(disk["last_wake_reason"]))
                                 : "";
    fmt::print("        disk {}; {} spin-ups{}; slept {}; an estimated {:.3g} Wh used\n",
               text_of(disk["state"]), disk["spin_ups"].get<uint64_t>(), last,
               format_duration(disk["asleep_seconds"]),
               disk["estimated_joules"].get<double>() / 3600);
    if (disk["power_problem"].is_string())
      fmt::print("        {}\n", text_of(disk["power_problem"]));
  }
  if (disk["failure"].is_string())
    fmt::print("        disk failing: {}\n", text_of(disk["failure"]));
  for (const json& range : volume["lost_ranges"])
    fmt::print("        LOST: {} bytes at {}\n", range["length"].get<uint64_t>(),
               range["offset"].get<uint64_t>());
}

void print_problems(const json& problems) {
  for (const json& problem : problems) {
    fmt::print("{:<8}{}: {}\n",
               problem["impact"] == "risk"     ? "risk"
               : problem["impact"] == "outage" ? "OUTAGE"
                                               : "DAMAGE",
               text_of(problem["kind"]), text_of(problem["message"]));
  }
  if (!problems.empty()) fmt::print("\n");
}

enum CheckExit { kWell, kAtRisk, kCritical, kUnknown };

CheckExit check_exit_for(const json& status) {
  if (status["health"] == "safe" || status["health"] == "single") return kWell;
  // The node lists its worst problem first.
  const json problems = problems_in(status);
  const bool only_risk = problems.empty() || problems[0]["impact"] == "risk";
  return status["health"] == "at-risk" && only_risk ? kAtRisk : kCritical;
}

}  // namespace

int status_check_command(Runtime& runtime, const std::string& config_path) {
  Result<FoundNode> found = find_node(runtime, config_path);
  Result<json> status = found.ok() ? ask_status(runtime, found->config) : found.status();
  if (status.ok()) {
    fmt::print("{}\n", text_of((*status)["summary"]));
    return check_exit_for(*status);
  }
  // If the file has a mistake, the node may be running somewhere else, so its state is unknown.
  const bool stopped = status.status().is(Fault::not_serving) && found->file_error.ok();
  fmt::print("{}: {}.\n", stopped ? "NOT SERVING" : "UNKNOWN", status.status().message());
  return stopped ? kCritical : kUnknown;
}

Status status_command(Runtime& runtime, const Config& config, bool as_json) {
  admin::Request request;
  request.mutable_status();
  TRY_ASSIGN(const std::string document, ask_node(runtime, config, request));
  if (as_json) {
    fmt::print("{}\n", document);
    return {};
  }
  const json status = json::parse(document);
  fmt::print("{}\n\n", text_of(status["summary"]));
  print_problems(problems_in(status));
  fmt::print("node    {}, {}, epoch {}\n", text_of(status["node"]), text_of(status["role"]),
             status["epoch"].get<uint64_t>());
  if (status["topology"] != "single") print_peer(status);
  const json& cache = status["cache"];
  fmt::print("cache   {}; {} of {} sets free, {} dirty; log {:.0f}% full\n",
             size_of(cache["size_bytes"]), cache["free_sets"].get<uint64_t>(),
             cache["sets"].get<uint64_t>(), cache["dirty_sets"].get<uint64_t>(),
             100 * cache["log_fullness"].get<double>());
  for (const json& volume : status["volumes"]) print_volume(volume);
  return {};
}

}  // namespace dormouse
