// The nodes compare digests so that they need not send the data. Any thread may call this.
#pragma once

#include "cache/base/bytes.h"

namespace dormouse {

std::string sha256(Bytes bytes);

}  // namespace dormouse
