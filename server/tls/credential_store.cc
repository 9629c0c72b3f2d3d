#include "server/tls/credential_store.h"

namespace dormouse {

Status CredentialStore::open(const std::string& psk_file,
                             const std::string& certificate_directory) {
  psk_file_ = psk_file;
  certificate_directory_ = certificate_directory;
  if (psk_file_.empty() && certificate_directory_.empty()) return {};
  TRY_ASSIGN(const ServerCredentials::Pointer credentials, read_files());
  current_.set(credentials);
  reloaded_.set(credentials);
  return {};
}

Result<ServerCredentials::Pointer> CredentialStore::read_files() const {
  return psk_file_.empty() ? ServerCredentials::from_certificates(certificate_directory_)
                           : ServerCredentials::from_psk_file(psk_file_);
}

Result<std::string> CredentialStore::reload() {
  if (empty()) return std::string();
  auto fresh = read_files();
  if (!fresh.ok()) {
    return fresh.status().within(psk_file_.empty() ? "the old TLS certificates stay in use"
                                                   : "the old TLS keys stay in use");
  }
  current_.set(*fresh);
  if (reloaded_.exchange(*fresh)->same_as(**fresh)) return std::string();
  return fmt::format("Reloaded {}.", (*fresh)->describe());
}

Problems CredentialStore::problems() const {
  const ServerCredentials::Pointer credentials = current_.get();
  return credentials ? credentials->problems(std::time(nullptr)) : Problems();
}

ServerCredentials::Pointer CredentialStore::for_new_session() {
  // As in plain nbdkit, a key that is taken out of the file stops working at once. Certificates
  // wait for a reload, since their files cannot be replaced in one step.
  if (!psk_file_.empty()) {
    if (auto fresh = read_files(); fresh.ok()) current_.set(*fresh);
  }
  return current_.get();
}

}  // namespace dormouse
