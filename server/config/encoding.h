// Reads text files however an editor or a spreadsheet has saved them. The function is pure.
#pragma once

#include "cache/base/result.h"

namespace dormouse {

// Takes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and returns UTF-8 whose lines
// end in LF.
Result<std::string> decode_text(std::string bytes);

}  // namespace dormouse
