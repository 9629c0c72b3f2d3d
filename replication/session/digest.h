#pragma once

#include "cache/base/bytes.h"

namespace dormouse {

// What the nodes compare in place of the data.
std::string sha256(Bytes bytes);

}  // namespace dormouse
