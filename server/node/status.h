#pragma once

#include <nlohmann/json_fwd.hpp>

#include "server/node/node.h"

namespace dormouse {

// The document of `dormouse status --json`; docs/monitoring.md describes it. Touches no device.
nlohmann::ordered_json status_document(const Node& node);
std::string status_text(const Node& node);
// JSON: the file's "path", its "settings", and those of the "volumes" by name.
std::string settings_text(const Config& config);

// Ranges as [{"offset", "length"}], for one volume.
nlohmann::ordered_json ranges_document(const Ranges& ranges, VolumeId volume);

}  // namespace dormouse
