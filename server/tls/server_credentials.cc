#include "server/tls/server_credentials.h"

#include <fmt/chrono.h>
#include <gnutls/x509.h>
#include <unistd.h>

#include <algorithm>
#include <span>
#include <sstream>

#include "cache/base/posix.h"

namespace dormouse {
namespace {

constexpr std::time_t kExpiryNoticeSeconds = std::chrono::seconds(14 * 24h).count();
constexpr size_t kMaxCredentialFileBytes = 16 * MiB;

gnutls_datum_t datum_of(std::string& text) {
  return {reinterpret_cast<unsigned char*>(text.data()), static_cast<unsigned>(text.size())};
}

Status tls_status(int code, const std::string& what) {
  if (code >= 0) return {};
  std::string reason = gnutls_strerror(code);
  if (reason.ends_with('.')) reason.pop_back();
  return fail(Fault::invalid, "{}: {}", what, reason);
}

// Empty unless `hex` is pairs of hexadecimal digits.
std::string decode_hex(std::string hex) {
  std::string bytes(hex.size() / 2, '\0');
  size_t size = bytes.size();
  const gnutls_datum_t digits = datum_of(hex);
  const bool valid = hex.size() % 2 == 0 && gnutls_hex_decode(&digits, bytes.data(), &size) == 0;
  return valid ? bytes : std::string();
}

std::string utc_text(std::time_t time) {
  return fmt::format("{:%Y-%m-%d %H:%M:%S} UTC", fmt::gmtime(time));
}

}  // namespace

Result<ServerCredentials::Pointer> ServerCredentials::from_psk_file(const std::string& path) {
  const std::shared_ptr<ServerCredentials> own(new ServerCredentials);
  TRY_ASSIGN(own->contents_, read_file(path, kMaxCredentialFileBytes));
  std::istringstream lines(own->contents_);
  size_t number = 0;
  for (std::string line; std::getline(lines, line);) {
    ++number;
    const size_t colon = line.find(':');
    std::string user = line.substr(0, colon);
    const std::string key =
        colon == std::string::npos ? std::string() : decode_hex(trimmed(line.substr(colon + 1)));
    // psktool writes an unusual name as '#' and its hex. Any other such line is a comment.
    const bool marked = line.starts_with('#');
    if (marked) user = decode_hex(user.substr(1));
    if (!user.empty() && !key.empty()) {
      own->keys_.emplace(user, key);
    } else if (!marked && !trimmed(line).empty()) {
      return fail(Fault::invalid,
                  "{}: line {} is not \"user:key\" with the key in hex; `openssl rand -hex 32` "
                  "makes such a key",
                  path, number);
    }
  }
  if (own->keys_.empty())
    return fail(Fault::invalid, "{} holds no key; add a line \"user:key\", with the key in hex",
                path);
  TRY(tls_status(gnutls_psk_allocate_server_credentials(&own->psk_), path));
  gnutls_psk_set_server_credentials_function(own->psk_, find_key);
  return own;
}

Result<ServerCredentials::Pointer> ServerCredentials::from_certificates(
    const std::string& directory) {
  const std::string ca_path = directory + "/ca-cert.pem";
  const std::string crl_path = directory + "/ca-crl.pem";
  const std::string certificate_path = directory + "/server-cert.pem";
  const std::string key_path = directory + "/server-key.pem";
  // Each file is read once, so that the dates are those of the certificates in use.
  TRY_ASSIGN(std::string ca, read_file(ca_path, kMaxCredentialFileBytes));
  TRY_ASSIGN(std::string certificate, read_file(certificate_path, kMaxCredentialFileBytes));
  TRY_ASSIGN(std::string key, read_file(key_path, kMaxCredentialFileBytes));

  const std::shared_ptr<ServerCredentials> own(new ServerCredentials);
  own->contents_ = ca + certificate + key;
  TRY_ASSIGN(own->authorities_, parse_certificates(ca_path, ca));
  TRY_ASSIGN(own->server_, parse_certificates(certificate_path, certificate));
  TRY(tls_status(gnutls_certificate_allocate_credentials(&own->x509_), directory));
  const gnutls_datum_t ca_pem = datum_of(ca);
  TRY(tls_status(gnutls_certificate_set_x509_trust_mem(own->x509_, &ca_pem, GNUTLS_X509_FMT_PEM),
                 ca_path));
  if (access(crl_path.c_str(), F_OK) == 0) {
    TRY_ASSIGN(std::string crl, read_file(crl_path, kMaxCredentialFileBytes));
    own->contents_ += crl;
    const gnutls_datum_t crl_pem = datum_of(crl);
    TRY(tls_status(gnutls_certificate_set_x509_crl_mem(own->x509_, &crl_pem, GNUTLS_X509_FMT_PEM),
                   crl_path + " is not a revocation list from an authority in ca-cert.pem"));
  }
  const gnutls_datum_t certificate_pem = datum_of(certificate);
  const gnutls_datum_t key_pem = datum_of(key);
  TRY(tls_status(
      gnutls_certificate_set_x509_key_mem(own->x509_, &certificate_pem, &key_pem,
                                          GNUTLS_X509_FMT_PEM),
      key_path + " must be the key of server-cert.pem, in PEM form and with no passphrase"));
  TRY(tls_status(gnutls_certificate_set_known_dh_params(own->x509_, GNUTLS_SEC_PARAM_MEDIUM),
                 directory));
  return own;
}

Result<ServerCredentials::CertificateFile> ServerCredentials::parse_certificates(
    const std::string& path, std::string& pem) {
  gnutls_x509_crt_t* list = nullptr;
  unsigned count = 0;
  const gnutls_datum_t text = datum_of(pem);
  TRY(tls_status(gnutls_x509_crt_list_import2(&list, &count, &text, GNUTLS_X509_FMT_PEM, 0),
                 path + " must hold certificates in PEM form"));
  CertificateFile file{path};
  for (gnutls_x509_crt_t certificate : std::span(list, count)) {
    Validity validity{"", gnutls_x509_crt_get_activation_time(certificate),
                      gnutls_x509_crt_get_expiration_time(certificate)};
    if (gnutls_datum_t name{}; gnutls_x509_crt_get_dn3(certificate, &name, 0) == 0) {
      validity.subject.assign(reinterpret_cast<const char*>(name.data), name.size);
      gnutls_free(name.data);
    }
    file.certificates.push_back(std::move(validity));
    gnutls_x509_crt_deinit(certificate);
  }
  gnutls_free(list);
  if (count == 0) return fail(Fault::invalid, "{} must hold certificates in PEM form", path);
  return file;
}

ServerCredentials::~ServerCredentials() {
  if (psk_ != nullptr) gnutls_psk_free_server_credentials(psk_);
  if (x509_ != nullptr) gnutls_certificate_free_credentials(x509_);
}

int ServerCredentials::apply_to(gnutls_session_t session) const {
  gnutls_session_set_ptr(session, const_cast<ServerCredentials*>(this));
  return psk_ != nullptr ? gnutls_credentials_set(session, GNUTLS_CRD_PSK, psk_)
                         : gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, x509_);
}

int ServerCredentials::find_key(gnutls_session_t session, const char* user, gnutls_datum_t* key) {
  const auto& keys = static_cast<const ServerCredentials*>(gnutls_session_get_ptr(session))->keys_;
  const auto found = std::find_if(keys.begin(), keys.end(),
                                  [&](const auto& entry) { return entry.first == user; });
  // GnuTLS then goes on with a random key, so that a stranger cannot tell which users exist.
  constexpr int kUnknownUser = 1;
  if (found == keys.end()) return kUnknownUser;
  key->size = static_cast<unsigned>(found->second.size());
  key->data = static_cast<unsigned char*>(gnutls_malloc(key->size));
  if (key->data == nullptr) return -1;
  std::copy(found->second.begin(), found->second.end(), key->data);
  return 0;
}

std::string ServerCredentials::describe() const {
  if (psk_ != nullptr)
    return fmt::format("{} TLS key{}", keys_.size(), keys_.size() == 1 ? "" : "s");
  return "the TLS certificates; the server's is valid until " +
         utc_text(server_.certificates.front().until);
}

std::optional<Problem> ServerCredentials::problem_of(const CertificateFile& file, std::time_t now) {
  const auto valid = [&](const Validity& one) { return one.from <= now && now <= one.until; };
  // An authority that has been renewed may stand in the file twice.
  const auto superseded = [&](const Validity& one) {
    return std::any_of(file.certificates.begin(), file.certificates.end(),
                       [&](const Validity& other) {
                         return other.subject == one.subject && valid(other) &&
                                (!valid(one) || other.until > one.until);
                       });
  };
  std::optional<Problem> expiring;
  for (const Validity& one : file.certificates) {
    const std::time_t notice = std::min(kExpiryNoticeSeconds, (one.until - one.from) / 5);
    if ((valid(one) && one.until - now > notice) || superseded(one)) continue;
    const std::string name = fmt::format("the certificate \"{}\" in {}", one.subject, file.path);
    if (now < one.from) {
      return Problem{"certificate-expired",
                     fmt::format("{} is not valid before {}, so clients cannot connect; check this "
                                 "node's clock, or replace it and run `dormouse reload`",
                                 name, utc_text(one.from)),
                     "", Problem::Impact::outage};
    }
    if (now > one.until) {
      return Problem{"certificate-expired",
                     fmt::format("{} expired on {}, so clients cannot connect; replace it and run "
                                 "`dormouse reload`",
                                 name, utc_text(one.until)),
                     "", Problem::Impact::outage};
    }
    expiring = Problem{"certificate-expiring",
                       fmt::format("{} expires on {}; renew it and run `dormouse reload`", name,
                                   utc_text(one.until))};
  }
  return expiring;
}

Problems ServerCredentials::problems(std::time_t now) const {
  Problems found;
  for (const CertificateFile* file : {&server_, &authorities_}) {
    if (std::optional<Problem> problem = problem_of(*file, now)) found.push_back(*problem);
  }
  return found;
}

}  // namespace dormouse
