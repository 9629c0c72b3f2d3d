// Text as people type it: sizes, durations, addresses and keywords.
#pragma once

#include <vector>

#include "replication/link/channel.h"

namespace dormouse {

// "4096", "128M", "128 mib", "1.5GiB". K, M, G and T alone or with "iB" are powers of 1024; with
// "B" they are powers of 1000.
Result<uint64_t> parse_size(std::string_view text);
// "250ms", "10s", "5 min", "24h", "2d"; a bare number is seconds.
Result<Duration> parse_duration(std::string_view text);
// "host:port", "[::1]:port", a host alone, or a port alone, which means loopback.
Result<Endpoint> parse_endpoint(std::string_view input, uint16_t default_port);
bool is_loopback(const std::string& host);

// Lower case without separators, so that "WriteBack" is "write-back".
std::string folded(std::string_view text);
// The candidate that needs the fewest edits.
std::string nearest(std::string_view word, const std::vector<std::string>& candidates);

}  // namespace dormouse
