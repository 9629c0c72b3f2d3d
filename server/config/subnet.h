#pragma once

#include <sys/socket.h>

#include <array>

#include "cache/base/result.h"

namespace dormouse {

// "192.0.2.0/24", "2001:db8::/32", or one address.
struct Subnet {
  bool contains(const sockaddr_storage& address) const;

  std::array<uint8_t, 16> prefix{};  // IPv4 is mapped into IPv6
  unsigned bits = 128;
};
Result<Subnet> parse_subnet(std::string_view input);

}  // namespace dormouse
