// What a gateway and a node tell each other within plain NBD. The gateway's identity goes in the
// export's name, and the volume's identity and history come back as the export's description. Both
// texts are released formats. These are plain values, which any thread may use.
#pragma once

#include <cinttypes>
#include <cstdio>
#include <optional>

#include "cache/base/result.h"

namespace dormouse {

// Identifies a gateway's connections. A gateway starts a new generation whenever it gives up on its
// connections, and the node then fences the older generations. A gateway that is restarted has the
// same identity and a higher generation.
struct GatewayTag {
  uint64_t gateway = 0;  // 0 for any other client
  uint64_t generation = 0;
};

struct ExportName {
  std::string volume;
  GatewayTag tag;

  std::string text() const {
    return fmt::format("{}{}{:x}.{:x}", volume, kMark, tag.gateway, tag.generation);
  }

  static ExportName parse(const std::string& text) {
    const size_t mark = text.rfind(kMark);
    GatewayTag tag;
    if (mark == std::string::npos ||
        std::sscanf(text.c_str() + mark + kMark.size(), "%" SCNx64 ".%" SCNx64, &tag.gateway,
                    &tag.generation) != 2) {
      return {text, {}};
    }
    return {text.substr(0, mark), tag};
  }

  static constexpr std::string_view kMark = "@gateway=";
};

struct ExportLabel {
  uint64_t volume = 0;
  // These change whenever flushed writes, or answered but unflushed writes, may have been lost.
  uint64_t flushed_history = 0;
  uint64_t unflushed_history = 0;
  uint64_t epoch = 0;
  // The term differs between any two periods of serving, on either node.
  uint64_t term = 0;
  // The volume's disk can zero only by writing, so a cache in front of it passes on no trims.
  bool zeroes_slowly = false;

  std::string text() const {
    return fmt::format("Dormouse volume {:x}, history {:x}.{:x}, epoch {}, term {:x}{}", volume,
                       flushed_history, unflushed_history, epoch, term,
                       zeroes_slowly ? kZeroesSlowly : "");
  }

  static std::optional<ExportLabel> parse(const char* text) {
    ExportLabel label;
    const bool parsed =
        text != nullptr && std::sscanf(text,
                                       "Dormouse volume %" SCNx64 ", history %" SCNx64 ".%" SCNx64
                                       ", epoch %" SCNu64 ", term %" SCNx64,
                                       &label.volume, &label.flushed_history,
                                       &label.unflushed_history, &label.epoch, &label.term) == 5;
    if (!parsed) return std::nullopt;
    label.zeroes_slowly = std::string_view(text).find(kZeroesSlowly) != std::string_view::npos;
    return label;
  }

  static constexpr std::string_view kZeroesSlowly = ", zeroes slowly";
};

}  // namespace dormouse
