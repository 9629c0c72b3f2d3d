#pragma once

#include <cstdint>
#include <string>

namespace dormouse {

// What nbdkit's command line says, which it gives a plugin no way to ask. It rules even where the
// node's configuration differs, since nbdkit may have been started by hand.
struct NbdkitOptions {
  // Call before nbdkit leaves its working directory. Abbreviated options are not recognised.
  static NbdkitOptions of_this_process();

  uint64_t workers = 16;  // threads for each connection, beside the one that negotiates
  std::string address;
  std::string tls_psk;           // absolute; empty if TLS is off
  std::string tls_certificates;  // likewise, and if there is a PSK file
  bool exit_with_parent = false;
};

}  // namespace dormouse
