#include "server/config/subnet.h"

#include <arpa/inet.h>

#include <charconv>

#include "cache/base/posix.h"

namespace dormouse {

Result<Subnet> parse_subnet(std::string_view input) {
  const std::string text = trimmed(input);
  const size_t slash = std::min(text.find('/'), text.size());
  const bool ipv4 = text.find(':') == std::string::npos;
  Subnet subnet;
  bool valid = inet_pton(AF_INET6, ((ipv4 ? "::ffff:" : "") + text.substr(0, slash)).c_str(),
                         subnet.prefix.data()) == 1;
  if (slash < text.size()) {
    uint8_t bits = 0;
    const auto [rest, error] = std::from_chars(&text[slash + 1], text.data() + text.size(), bits);
    subnet.bits = bits + (ipv4 ? 96U : 0U);
    valid &= error == std::errc() && *rest == '\0' && subnet.bits <= 128;
  }
  if (valid) return subnet;
  return fail(Fault::invalid, R"("{}" is not an IP address or a network such as "192.0.2.0/24")",
              text);
}

bool Subnet::contains(const sockaddr_storage& address) const {
  std::array<uint8_t, 16> bytes{0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xFF, 0xFF};
  if (address.ss_family == AF_INET) {
    std::memcpy(&bytes[12], &reinterpret_cast<const sockaddr_in&>(address).sin_addr, 4);
  } else if (address.ss_family == AF_INET6) {
    std::memcpy(bytes.data(), &reinterpret_cast<const sockaddr_in6&>(address).sin6_addr, 16);
  } else {
    return false;
  }
  for (unsigned bit = 0; bit < bits; ++bit) {
    if (((bytes.at(bit / 8) ^ prefix.at(bit / 8)) & 0x80U >> bit % 8) != 0) return false;
  }
  return true;
}

}  // namespace dormouse
