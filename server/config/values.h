// Parses sizes, durations, addresses and keywords as people type them, in the configuration and on
// the command line. The functions are pure.
#pragma once

#include <vector>

#include "replication/link/channel.h"

namespace dormouse {

// "4096", "128M", "128 mib", "1.5GiB". K, M, G and T alone or with "iB" are powers of 1024; with
// "B" they are powers of 1000.
Result<uint64_t> parse_size(std::string_view text);
// "250ms", "10s", "5 min", "24h", "2d"; a bare number is seconds.
Result<Duration> parse_duration(std::string_view text);
// Such as "3 min 20 s".
std::string format_duration(double seconds);
// "host:port", "[::1]:port", a host alone, or a port alone, which means loopback.
Result<Endpoint> parse_endpoint(std::string_view input, uint16_t default_port);
bool is_loopback(const std::string& host);

// Returns the text in lower case and without separators, so that "WriteBack" matches "write-back".
std::string normalize_keyword(std::string_view text);
// Returns the candidate that the fewest edits would turn `word` into. Requires a candidate.
std::string nearest(std::string_view word, const std::vector<std::string>& candidates);

}  // namespace dormouse
