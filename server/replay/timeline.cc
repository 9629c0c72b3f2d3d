#include "server/config/values.h"
#include "server/replay/replay.h"

namespace dormouse {

std::string draw_timeline(const std::vector<ModelDisk::Nap>& naps, Instant begin, Instant end) {
  constexpr double kLeft = 40;
  constexpr double kWidth = 920;
  constexpr int kTicks = 6;
  const double span = std::max(seconds(end - begin), 1e-9);
  const auto x = [&](Instant at) {
    return kLeft + kWidth * seconds(std::min(at, end) - begin) / span;
  };
  std::string svg = fmt::format(
      R"(<svg xmlns="http://www.w3.org/2000/svg" width="1000" height="130" font-family="sans-serif" font-size="13">
<rect width="1000" height="130" fill="white"/>
<text x="{0}" y="22">Modelled disk: <tspan fill="#c2410c">spinning</tspan> and <tspan fill="#64748b">asleep</tspan></text>
<rect x="{0}" y="36" width="{1}" height="50" fill="#cbd5e1"/>
)",
      kLeft, kWidth);
  // A short period awake is drawn wider than it was, so that it shows at all.
  const auto awake = [&](Instant from, Instant to) {
    svg += fmt::format(
        "<rect x=\"{:.2f}\" y=\"36\" width=\"{:.2f}\" height=\"50\" fill=\"#c2410c\"/>\n", x(from),
        std::max(x(to) - x(from), 1.0));
  };
  Instant woke = begin;
  for (const ModelDisk::Nap& nap : naps) awake(std::exchange(woke, nap.end), nap.begin);
  if (woke != kNever) awake(woke, end);
  for (int tick = 0; tick <= kTicks; ++tick) {
    svg += fmt::format("<text x=\"{:.0f}\" y=\"106\" text-anchor=\"middle\">{}</text>\n",
                       kLeft + kWidth * tick / kTicks, format_duration(span * tick / kTicks));
  }
  return svg + "</svg>\n";
}

}  // namespace dormouse
