// The JSON documents in which a node describes itself. docs/monitoring.md lists their fields. Any
// thread may call these functions, and none of them touches a device.
#pragma once

#include <nlohmann/json_fwd.hpp>

#include "server/node/node.h"

namespace dormouse {

// Returns the document of `dormouse status --json`.
nlohmann::ordered_json status_document(const Node& node);
std::string status_text(const Node& node);
// Returns JSON with the file's "path", its "settings", and the settings of the "volumes" by name.
std::string settings_text(const Config& config);

// Returns one volume's ranges as [{"offset", "length"}].
nlohmann::ordered_json ranges_document(const Ranges& ranges, VolumeId volume);

}  // namespace dormouse
