#include "server/protocol/nbd_command.h"

#include <algorithm>
#include <utility>

namespace dormouse {

NbdExtents extents_in_whole_sectors(const NbdCommand& command) {
  constexpr uint64_t kSector = 512;
  const Range asked = command.range;
  NbdExtents result;
  Address done = asked.begin;
  const auto extend_to = [&](Address end, uint32_t state) {
    if (end <= done) return;
    if (result.empty() || result.back().state != state) result.push_back({0, state});
    result.back().length += static_cast<uint32_t>(end - std::exchange(done, end));
  };
  Address at = asked.begin;
  for (const NbdExtent& extent : command.extents) {
    at = std::min(at + extent.length, asked.end);
    extend_to(at == asked.end ? at : round_down(at, kSector), extent.state);
    extend_to(std::min(round_up(at, kSector), asked.end), 0);
  }
  if (result.empty()) extend_to(asked.end, 0);
  return result;
}

}  // namespace dormouse
