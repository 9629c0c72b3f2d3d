// The IP networks of node.allow. A Subnet is a plain value, which any thread may use.
#pragma once

#include <sys/socket.h>

#include <array>

#include "cache/base/result.h"

namespace dormouse {

struct Subnet {
  bool contains(const sockaddr_storage& address) const;

  std::array<uint8_t, 16> prefix{};  // IPv4 is mapped into IPv6
  unsigned bits = 128;
};
// Takes "192.0.2.0/24", "2001:db8::/32", or a single address.
Result<Subnet> parse_subnet(std::string_view input);

}  // namespace dormouse
