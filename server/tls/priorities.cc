#include "server/tls/priorities.h"

#include <gnutls/gnutls.h>

#include <algorithm>
#include <vector>

namespace dormouse {

std::string preferring_chacha(const char* priorities) {
  gnutls_priority_t parsed = nullptr;
  if (gnutls_priority_init(&parsed, priorities, nullptr) < 0) return priorities;
  const unsigned* list = nullptr;
  const int count = gnutls_priority_cipher_list(parsed, &list);
  std::vector<unsigned> ciphers(list, list + std::max(count, 0));
  gnutls_priority_deinit(parsed);
  std::stable_partition(ciphers.begin(), ciphers.end(),
                        [](unsigned cipher) { return cipher == GNUTLS_CIPHER_CHACHA20_POLY1305; });
  std::string reordered = std::string(priorities) + ":%SERVER_PRECEDENCE:-CIPHER-ALL";
  for (const unsigned cipher : ciphers) {
    if (const char* name = gnutls_cipher_get_name(static_cast<gnutls_cipher_algorithm_t>(cipher)))
      reordered.append(":+").append(name);
  }
  return reordered;
}

}  // namespace dormouse
