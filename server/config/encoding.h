#pragma once

#include "cache/base/result.h"

namespace dormouse {

// UTF-8, from that or from UTF-16 or UTF-32, with or without a byte-order mark. Lines end in LF.
Result<std::string> decode_text(std::string bytes);

}  // namespace dormouse
