// The real engine and policies, with only the clock and the devices replaced.
#include "server/replay/replay.h"

#include <nlohmann/json.hpp>

#include "cache/api/engine.h"
#include "cache/device/borrowed_device.h"
#include "cache/model/scheduler.h"
#include "server/config/values.h"
#include "server/trace/trace.h"

namespace dormouse {
namespace {

constexpr double kSsdWatts = 1.0;
constexpr size_t kReplayDepth = 64;

Status choose_policy(ReplayOptions& options) {
  using Policy = SleepSettings::Kind;
  SleepSettings& sleep = options.sleep;
  const std::string name = normalize_keyword(options.policy.substr(0, options.policy.find(':')));
  const auto* kind = std::ranges::find_if(SleepSettings::kKinds,
                                          [&](Policy each) { return name == name_of(each); });
  if (kind == SleepSettings::kKinds.end())
    return fail(Fault::invalid, "--policy is adaptive, fixed:10s or never");
  sleep.kind = *kind;
  if (const size_t colon = options.policy.find(':'); colon != std::string::npos) {
    TRY_ASSIGN(sleep.idle, parse_duration(options.policy.substr(colon + 1)));
  }
  sleep.read_ahead = options.read_ahead.value_or(sleep.kind == Policy::adaptive);
  sleep.model.spin_down_watts = options.spin_down_watts.value_or(sleep.model.spinning_watts);
  if (sleep.model.standby_watts >= sleep.model.spinning_watts)
    return fail(Fault::invalid, "--standby-watts must be below --spinning-watts");
  return {};
}

// Each request is sent at its time, whether or not earlier ones have been answered.
Status send_requests(Runtime& runtime, Engine& engine, const std::vector<TraceRequest>& trace,
                     Instant begin) {
  const Buffer zeroes = Buffer::zeroed(MiB);
  const Buffer scratch(MiB);
  Status failure;
  size_t next = 0;
  const auto client = [&] {
    while (next < trace.size() && failure.ok()) {
      const TraceRequest& request = trace[next++];
      if (begin + request.at > runtime.now()) runtime.sleep(begin + request.at - runtime.now());
      for (const Range piece : Pieces(request.range, MiB)) {
        const Status done =
            request.write
                ? engine.io().execute(IoRequest::write(piece, zeroes.span(0, piece.size())))
                : engine.io().execute(IoRequest::read(piece, scratch.span(0, piece.size())));
        if (!done.ok()) failure = done;
      }
    }
  };
  std::vector<std::unique_ptr<Thread>> clients;
  for (size_t i = 0; i < kReplayDepth; ++i) clients.push_back(runtime.spawn("client", client));
  clients.clear();
  return failure;
}

Result<nlohmann::ordered_json> replay(Runtime& runtime, const ReplayOptions& options,
                                      const std::vector<TraceRequest>& trace) {
  uint64_t volume_bytes = MiB;
  for (const TraceRequest& request : trace)
    volume_bytes = std::max(volume_bytes, round_up(request.range.end, MiB));
  ModelDevice ssd(runtime, "the modelled SSD", round_up(options.format.size_bytes, kPageBytes),
                  kSsdTiming);
  ModelDisk disk(runtime, volume_bytes, options.sleep.model);
  const auto volumes = [&] {
    std::vector<VolumeSetup> setups;
    setups.push_back({"trace", std::make_unique<BorrowedDevice>(disk),
                      std::make_shared<Spindle>(runtime, disk.make_driver(), options.sleep)});
    return setups;
  };
  const Buffer ring = Buffer::zeroed(8 * MiB);
  TRY(format_cache(runtime, std::make_unique<BorrowedDevice>(ssd), ring.span(), volumes(),
                   options.format));
  TRY_ASSIGN(const auto engine, Engine::open(runtime, std::make_unique<BorrowedDevice>(ssd),
                                             ring.span(), volumes(), {options.memory_bytes}));
  engine->start();

  const Instant begin = runtime.now();
  const double joules_before = disk.joules(begin);
  TRY(send_requests(runtime, *engine, trace, begin));
  const double elapsed = seconds(runtime.now() - begin);
  if (!options.svg.empty())
    TRY(write_file(options.svg, draw_timeline(disk.naps(), begin, runtime.now())));

  const Volume& volume = engine->status().volumes().numbered(0);
  const auto hits =
      static_cast<double>(volume.read_from_memory.total() + volume.read_from_ssd.total());
  const double reads = hits + static_cast<double>(volume.read_from_disk.total());
  const Spindle::Report power = volume.disk.spindle().report();
  return nlohmann::ordered_json{{"seconds", elapsed},
                                {"hdd_joules", disk.joules(begin) - joules_before},
                                {"ssd_joules", kSsdWatts * elapsed},
                                {"always_on_joules", options.sleep.model.spinning_watts * elapsed},
                                {"spin_ups", power.spin_ups},
                                {"read_hit_ratio", reads > 0 ? hits / reads : 1.0},
                                {"requests", trace.size()},
                                {"hdd_read_bytes", volume.disk.traffic().bytes_read.load()},
                                {"ssd_written_bytes", engine->status().usage().written_bytes},
                                {"modelled", true}};
}

void print_summary(const nlohmann::ordered_json& report) {
  const auto number = [&](const char* key) { return report[key].get<double>(); };
  const double always_on = std::max(number("always_on_joules"), 1e-9);
  fmt::print("{} requests over {}. All figures are modelled.\n", report["requests"].get<uint64_t>(),
             format_duration(number("seconds")));
  fmt::print("disk energy   {:.1f} Wh, {:.1f}% of a disk that never stops\n",
             number("hdd_joules") / 3600, 100 * number("hdd_joules") / always_on);
  fmt::print("SSD energy    {:.1f} Wh, another {:.1f}%\n", number("ssd_joules") / 3600,
             100 * number("ssd_joules") / always_on);
  fmt::print("spin-ups      {:.0f}, or {:.1f} a day\n", number("spin_ups"),
             number("spin_ups") * 86400 / std::max(number("seconds"), 1.0));
  fmt::print("read hits     {:.1f}% of bytes\n", 100 * number("read_hit_ratio"));
}

}  // namespace

Status replay_command(ReplayOptions options) {
  TRY(choose_policy(options));
  if (options.format.size_bytes == 0 || options.format.size_bytes > 4 * TiB)
    return fail(Fault::invalid, "--cache-size must be above 0 and at most 4 TiB");
  TRY_ASSIGN(std::string bytes, read_file(options.trace, 8 * GiB));
  auto trace = parse_trace(std::move(bytes));
  TRY(trace.status().within(options.trace));
  Status outcome;
  Scheduler(1).run(trace->back().at + 24h * 3650, [&](Runtime& runtime) {
    auto report = replay(runtime, options, *trace);
    outcome = report.status();
    if (report.ok()) options.json ? fmt::print("{}\n", report->dump(2)) : print_summary(*report);
  });
  return outcome;
}

}  // namespace dormouse
