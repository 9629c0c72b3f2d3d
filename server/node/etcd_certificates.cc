#include "server/node/etcd_certificates.h"

#include <fmt/chrono.h>
#include <openssl/err.h>
#include <openssl/pem.h>

#include <algorithm>

namespace dormouse {
namespace {

constexpr std::time_t kMostNoticeSeconds = std::time_t{14} * 24 * 3600;

struct Lifetime {
  std::time_t begins;
  std::time_t ends;
};

std::time_t time_of(const ASN1_TIME* time) {
  std::tm parts{};
  return ASN1_TIME_to_tm(time, &parts) == 1 ? timegm(&parts) : 0;
}

// Returns the lifetime of each certificate in a PEM file.
std::vector<Lifetime> lifetimes_in(const std::string& path) {
  std::vector<Lifetime> lifetimes;
  const std::unique_ptr<BIO, decltype(&BIO_free)> file(BIO_new_file(path.c_str(), "r"), BIO_free);
  while (file) {
    const std::unique_ptr<X509, decltype(&X509_free)> certificate(
        PEM_read_bio_X509(file.get(), nullptr, nullptr, nullptr), X509_free);
    if (!certificate) break;
    lifetimes.push_back({time_of(X509_get0_notBefore(certificate.get())),
                         time_of(X509_get0_notAfter(certificate.get()))});
  }
  // Reaching the end of the file leaves an error, which the thread's next TLS call would find.
  ERR_clear_error();
  return lifetimes;
}

void note_expiry(Problems& problems, const char* key, const std::string& path, Lifetime lifetime,
                 std::time_t now) {
  // The notice is at most a fifth of the lifetime. Otherwise a certificate that lasts a few days
  // and is renewed automatically would always be a problem.
  const std::time_t notice =
      std::clamp<std::time_t>((lifetime.ends - lifetime.begins) / 5, 0, kMostNoticeSeconds);
  if (lifetime.ends - now > notice) return;
  const bool expired = now > lifetime.ends;
  problems.push_back(
      {expired ? "certificate-expired" : "certificate-expiring",
       fmt::format("{} ({}) {} on {:%Y-%m-%d at %H:%M} UTC, and without etcd no failover works; "
                   "renew it",
                   key, path, expired ? "expired" : "expires", fmt::gmtime(lifetime.ends))});
}

}  // namespace

Problems etcd_certificate_problems(const EtcdSettings& etcd, std::time_t now) {
  Problems problems;
  if (etcd.endpoints.empty()) return problems;
  // Every certificate of a chain is needed, so the first to expire counts. A bundle of authorities
  // may keep retired ones, so the last to expire counts.
  if (const auto chain = lifetimes_in(etcd.cert_file); !chain.empty())
    note_expiry(problems, "pair.etcd_cert_file", etcd.cert_file,
                std::ranges::min(chain, {}, &Lifetime::ends), now);
  if (const auto bundle = lifetimes_in(etcd.ca_file); !bundle.empty())
    note_expiry(problems, "pair.etcd_ca_file", etcd.ca_file,
                std::ranges::max(bundle, {}, &Lifetime::ends), now);
  return problems;
}

}  // namespace dormouse
