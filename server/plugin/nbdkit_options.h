// The options on nbdkit's command line, which nbdkit gives a plugin no way to ask for. They take
// precedence over the node's configuration, since nbdkit may have been started by hand. The main
// thread reads them once, and any thread may use the result.
#pragma once

#include <cstdint>
#include <string>

namespace dormouse {

struct NbdkitOptions {
  // Call before nbdkit leaves its working directory. Abbreviated options are not recognised.
  static NbdkitOptions of_this_process();

  uint64_t workers = 16;  // threads for each connection, beside the one that negotiates
  std::string address;
  std::string tls_psk;           // absolute; empty if TLS is off
  std::string tls_certificates;  // absolute; empty if TLS is off or there is a PSK file
  bool exit_with_parent = false;
};

}  // namespace dormouse
