// Gives nbdkit's TLS sessions credentials that can be replaced while nbdkit runs, and prefers a
// cipher that never needs a change of keys. A session keeps the credentials that it began with. Any
// thread may call. A process has one NbdkitTls, which is never destroyed.
#pragma once

#include <unordered_map>

#include "cache/base/mutex.h"
#include "server/tls/credential_store.h"

namespace dormouse {

class NbdkitTls {
 public:
  explicit NbdkitTls(CredentialStore& store) : store_(store) {}

  // Call this after the store is opened, and before nbdkit accepts a client.
  Status install();

 private:
  static int on_credentials_set(gnutls_session_t session, gnutls_credentials_type_t type,
                                void* nbdkits_own);
  static void on_deinit(gnutls_session_t session);

  CredentialStore& store_;
  Mutex mutex_;
  std::unordered_map<gnutls_session_t, ServerCredentials::Pointer> sessions_ GUARDED_BY(mutex_);
};

}  // namespace dormouse
