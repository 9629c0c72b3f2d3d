// Gives nbdkit's TLS sessions credentials that can be replaced while nbdkit runs, and prefers a
// cipher that never needs a change of keys. A session keeps the credentials that it began with. Any
// thread may call. A process has one NbdkitTls, which is never destroyed.
#pragma once

#include <unordered_map>

#include "cache/base/mutex.h"
#include "server/plugin/nbdkit_options.h"
#include "server/tls/server_credentials.h"

namespace dormouse {

class NbdkitTls {
 public:
  // Call before nbdkit accepts a client.
  Status install(const NbdkitOptions& options);
  // See FrontEnd::reload_credentials().
  Result<std::string> reload();
  Problems problems() const;

 private:
  Result<ServerCredentials::Pointer> read_files() const;
  ServerCredentials::Pointer for_new_session();
  static int on_credentials_set(gnutls_session_t session, gnutls_credentials_type_t type,
                                void* nbdkits_own);
  static void on_deinit(gnutls_session_t session);

  std::string psk_file_;
  std::string certificate_directory_;
  Shared<ServerCredentials::Pointer> current_;   // null if nbdkit was given no files
  Shared<ServerCredentials::Pointer> reloaded_;  // as of the start or the last reload
  Mutex mutex_;
  std::unordered_map<gnutls_session_t, ServerCredentials::Pointer> sessions_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
