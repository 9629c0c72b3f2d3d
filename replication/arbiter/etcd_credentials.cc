#include "replication/arbiter/etcd_credentials.h"

#include <openssl/err.h>
#include <openssl/ssl.h>

#include "cache/base/posix.h"

namespace dormouse {
namespace {

Status read_if_named(const std::string& path, const char* key, std::string& content) {
  if (path.empty()) return {};
  Result<std::string> text = read_file(path, 16 * MiB);
  TRY(text.status().within(key));
  content = std::move(*text);
  return {};
}

}  // namespace

Result<EtcdCredentials> read_etcd_credentials(const EtcdSettings& settings) {
  EtcdCredentials found;
  TRY(read_if_named(settings.password_file, "pair.etcd_password_file", found.password));
  TRY(read_if_named(settings.ca_file, "pair.etcd_ca_file", found.authorities));
  TRY(read_if_named(settings.cert_file, "pair.etcd_cert_file", found.certificate));
  TRY(read_if_named(settings.key_file, "pair.etcd_key_file", found.key));
  // Only the line ending is removed, since a password may begin or end with a space.
  while (found.password.ends_with('\n') || found.password.ends_with('\r'))
    found.password.pop_back();
  if (!settings.password_file.empty() && found.password.empty()) {
    return fail(Fault::invalid, "pair.etcd_password_file: {} is empty; put the password in it",
                settings.password_file);
  }
  return found;
}

Status check_etcd_certificate(const EtcdSettings& settings) {
  if (settings.cert_file.empty()) return {};
  const std::unique_ptr<SSL_CTX, decltype(&SSL_CTX_free)> context(SSL_CTX_new(TLS_client_method()),
                                                                  SSL_CTX_free);
  CHECK(context != nullptr);
  // Otherwise OpenSSL would ask at the terminal for an encrypted key's pass phrase.
  SSL_CTX_set_default_passwd_cb(context.get(), [](char*, int, int, void*) { return 0; });
  const bool usable =
      SSL_CTX_use_certificate_chain_file(context.get(), settings.cert_file.c_str()) == 1 &&
      SSL_CTX_use_PrivateKey_file(context.get(), settings.key_file.c_str(), SSL_FILETYPE_PEM) ==
          1 &&
      SSL_CTX_check_private_key(context.get()) == 1;
  ERR_clear_error();
  if (usable) return {};
  return fail(Fault::invalid,
              "unusable pair.etcd_cert_file or pair.etcd_key_file: {} and {} must be a PEM "
              "certificate and its unencrypted key",
              settings.cert_file, settings.key_file);
}

}  // namespace dormouse
