#include "server/plugin/nbdkit_tls.h"

#include <algorithm>
#include <span>

#include "server/plugin/import_table.h"
#include "server/plugin/nbdkit_guard.h"

namespace dormouse {
namespace {

NbdkitTls* installed_tls = nullptr;

// With AES, TLS 1.3 changes keys after 2^24 records, and GnuTLS cannot do that while one thread
// reads and another writes, as nbdkit's do. ChaCha20 needs no such change. The ciphers are only put
// in another order, so the system's policy holds, and a client without ChaCha20 is still served.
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

int on_priority_set(gnutls_session_t session, const char* priorities, const char** /*error_at*/) {
  try {
    return gnutls_priority_set_direct(session, preferring_chacha(priorities).c_str(), nullptr);
  } catch (const std::bad_alloc&) {
    return GNUTLS_E_MEMORY_ERROR;
  }
}

}  // namespace

Status NbdkitTls::install(const NbdkitOptions& options) {
  installed_tls = this;
  psk_file_ = options.tls_psk;
  certificate_directory_ = options.tls_certificates;
  const bool has_tls = redirect_import("gnutls_priority_set_direct", on_priority_set);
  if (psk_file_.empty() && certificate_directory_.empty()) return {};
  TRY_ASSIGN(const ServerCredentials::Pointer credentials, read_files());
  current_.set(credentials);
  reloaded_.set(credentials);
  return has_tls && redirect_import("gnutls_credentials_set", on_credentials_set) &&
                 redirect_import("gnutls_deinit", on_deinit)
             ? Status()
             : unsupported_nbdkit("GnuTLS");
}

Result<ServerCredentials::Pointer> NbdkitTls::read_files() const {
  return psk_file_.empty() ? ServerCredentials::from_certificates(certificate_directory_)
                           : ServerCredentials::from_psk_file(psk_file_);
}

Result<std::string> NbdkitTls::reload() {
  if (!current_.get()) return std::string();
  auto fresh = read_files();
  if (!fresh.ok()) {
    return fresh.status().within(psk_file_.empty() ? "the old TLS certificates stay in use"
                                                   : "the old TLS keys stay in use");
  }
  current_.set(*fresh);
  if (reloaded_.exchange(*fresh)->same_as(**fresh)) return std::string();
  return fmt::format("Reloaded {}.", (*fresh)->describe());
}

Problems NbdkitTls::problems() const {
  const ServerCredentials::Pointer credentials = current_.get();
  return credentials ? credentials->problems(std::time(nullptr)) : Problems();
}

ServerCredentials::Pointer NbdkitTls::for_new_session() {
  // As in plain nbdkit, a key that is taken out of the file stops working at once. Certificates
  // wait for a reload, since their files cannot be replaced in one step.
  if (!psk_file_.empty()) {
    if (auto fresh = read_files(); fresh.ok()) current_.set(*fresh);
  }
  return current_.get();
}

int NbdkitTls::on_credentials_set(gnutls_session_t session, gnutls_credentials_type_t /*type*/,
                                  void* /*nbdkits_own*/) {
  NbdkitTls& self = *installed_tls;
  try {
    const ServerCredentials::Pointer credentials = self.for_new_session();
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
