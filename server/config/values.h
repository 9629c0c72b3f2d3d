// Text as people type it: encodings, sizes, durations, addresses and keywords.
#pragma once

#include <sys/socket.h>

#include <array>
#include <vector>

#include "replication/link/channel.h"

namespace dormouse {

// UTF-8, from that or from UTF-16 or UTF-32, with or without a byte-order mark. Lines end in LF.
Result<std::string> decode_text(std::string bytes);

// "4096", "128M", "128 mib", "1.5GiB". K, M, G and T alone or with "iB" are powers of 1024; with
// "B" they are powers of 1000.
Result<uint64_t> parse_size(std::string_view text);
// "250ms", "10s", "5 min", "24h", "2d"; a bare number is seconds.
Result<Duration> parse_duration(std::string_view text);
// "host:port", "[::1]:port", a host alone, or a port alone, which means loopback.
Result<Endpoint> parse_endpoint(std::string_view input, uint16_t default_port);
bool is_loopback(const std::string& host);

// "192.0.2.0/24", "2001:db8::/32", or one address.
struct Subnet {
  bool contains(const sockaddr_storage& address) const;

  std::array<uint8_t, 16> prefix{};  // IPv4 is mapped into IPv6
  unsigned bits = 128;
};
Result<Subnet> parse_subnet(std::string_view input);

// Lower case without separators, so that "WriteBack" is "write-back".
std::string folded(std::string_view text);
// The candidate that needs the fewest edits.
std::string nearest(std::string_view word, const std::vector<std::string>& candidates);

}  // namespace dormouse
