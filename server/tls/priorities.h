// The order in which a node prefers TLS ciphers. Any thread may call.
#pragma once

#include <string>

namespace dormouse {

// Returns a GnuTLS priority string that allows what `priorities` does. With AES, TLS 1.3 changes
// keys after 2^24 records, and GnuTLS cannot do that while one thread reads and another writes, as
// the threads of nbdkit and of some clients do. ChaCha20 needs no such change. The ciphers are only
// put in another order, so the system's policy holds, and a client without ChaCha20 is still
// served.
std::string preferring_chacha(const char* priorities);

}  // namespace dormouse
