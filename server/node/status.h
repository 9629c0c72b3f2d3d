#pragma once

#include <nlohmann/json_fwd.hpp>

#include "server/node/node.h"

namespace dormouse {

// The document of `dormouse status --json`; docs/status.md describes it. Touches no device.
nlohmann::ordered_json status_document(const Node& node);
std::string status_text(const Node& node);

// Ranges as [{"offset", "length"}], for one volume.
nlohmann::ordered_json ranges_document(const Ranges& ranges, VolumeId volume);

}  // namespace dormouse
