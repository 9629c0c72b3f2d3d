#include "server/plugin/nbdkit_tls.h"

#include "server/plugin/import_table.h"
#include "server/plugin/nbdkit_guard.h"
#include "server/tls/priorities.h"

namespace dormouse {
namespace {

NbdkitTls* installed_tls = nullptr;

int on_priority_set(gnutls_session_t session, const char* priorities, const char** /*error_at*/) {
  try {
    return gnutls_priority_set_direct(session, preferring_chacha(priorities).c_str(), nullptr);
  } catch (const std::bad_alloc&) {
    return GNUTLS_E_MEMORY_ERROR;
  }
}

}  // namespace

Status NbdkitTls::install() {
  installed_tls = this;
  const bool has_tls = redirect_import("gnutls_priority_set_direct", on_priority_set);
  if (store_.empty()) return {};
  return has_tls && redirect_import("gnutls_credentials_set", on_credentials_set) &&
                 redirect_import("gnutls_deinit", on_deinit)
             ? Status()
             : unsupported_nbdkit("GnuTLS");
}

int NbdkitTls::on_credentials_set(gnutls_session_t session, gnutls_credentials_type_t /*type*/,
                                  void* /*nbdkits_own*/) {
  NbdkitTls& self = *installed_tls;
  try {
    const ServerCredentials::Pointer credentials = self.store_.for_new_session();
    const Lock lock(self.mutex_);
    self.sessions_[session] = credentials;
    return credentials->apply_to(session);
  } catch (const std::bad_alloc&) {
    return GNUTLS_E_MEMORY_ERROR;
  }
}

void NbdkitTls::on_deinit(gnutls_session_t session) {
  NbdkitTls& self = *installed_tls;
  // The entry leaves the map before the session is freed, since a new session may get the same
  // address at once. The credentials must still outlive the session.
  const auto kept_until_return = [&] {
    const Lock lock(self.mutex_);
    return self.sessions_.extract(session);
  }();
  gnutls_deinit(session);
}

}  // namespace dormouse
