// The TLS keys or certificates of a node's NBD server, as read from their files at one moment. The
// object is immutable, so any thread may use it. Its messages never quote a key.
#pragma once

#include <gnutls/gnutls.h>

#include <ctime>
#include <map>
#include <vector>

#include "cache/base/problem.h"
#include "cache/base/result.h"

namespace dormouse {

class ServerCredentials {
 public:
  using Pointer = std::shared_ptr<const ServerCredentials>;

  // Reads a file of "user:hex key" lines.
  static Result<Pointer> from_psk_file(const std::string& path);
  // Reads a directory with ca-cert.pem, server-cert.pem, server-key.pem and perhaps ca-crl.pem.
  // Dates are not checked here: see problems().
  static Result<Pointer> from_certificates(const std::string& directory);

  ServerCredentials(const ServerCredentials&) = delete;
  ServerCredentials& operator=(const ServerCredentials&) = delete;
  ~ServerCredentials();

  // Uses the session's user pointer, so this object must outlive the session. Returns a GnuTLS
  // code.
  int apply_to(gnutls_session_t session) const;
  bool is_psk() const { return psk_ != nullptr; }
  bool same_as(const ServerCredentials& other) const { return contents_ == other.contents_; }
  // Such as "3 TLS keys".
  std::string describe() const;
  // Lists the certificates that are not valid at `now`, or soon will not be, at most one for each
  // file.
  Problems problems(std::time_t now) const;

 private:
  struct Validity {
    std::string subject;
    std::time_t from;
    std::time_t until;
  };
  struct CertificateFile {
    std::string path;
    std::vector<Validity> certificates;
  };

  ServerCredentials() = default;
  static Result<CertificateFile> parse_certificates(const std::string& path, std::string& pem);
  static std::optional<Problem> problem_of(const CertificateFile& file, std::time_t now);
  static int find_key(gnutls_session_t session, const char* user, gnutls_datum_t* key);

  std::string contents_;  // of every file, to tell whether anything has changed
  gnutls_psk_server_credentials_t psk_ = nullptr;
  std::map<std::string, std::string> keys_;
  gnutls_certificate_credentials_t x509_ = nullptr;
  CertificateFile server_;
  CertificateFile authorities_;
};

}  // namespace dormouse
