#include "server/node/etcd_certificates.h"

#include <fmt/chrono.h>
#include <openssl/err.h>
#include <openssl/pem.h>

#include <algorithm>

namespace dormouse {
namespace {

using WallTime = std::chrono::system_clock::time_point;
constexpr std::chrono::days kExpiryNotice{14};

// When each certificate in a PEM file expires.
std::vector<std::time_t> expiry_times(const std::string& path) {
  std::vector<std::time_t> times;
  const std::unique_ptr<BIO, decltype(&BIO_free)> file(BIO_new_file(path.c_str(), "r"), BIO_free);
  while (file) {
    const std::unique_ptr<X509, decltype(&X509_free)> certificate(
        PEM_read_bio_X509(file.get(), nullptr, nullptr, nullptr), X509_free);
    std::tm expiry{};
    if (!certificate || ASN1_TIME_to_tm(X509_get0_notAfter(certificate.get()), &expiry) != 1) break;
    times.push_back(timegm(&expiry));
  }
  // Reaching the end of the file leaves an error, which the thread's next TLS call would find.
  ERR_clear_error();
  return times;
}

void note_expiry(Problems& problems, const char* key, const std::string& path, std::time_t expiry,
                 WallTime now) {
  const std::chrono::seconds left(expiry - std::chrono::system_clock::to_time_t(now));
  if (left > kExpiryNotice) return;
  const bool expired = left < 0s;
  problems.push_back(
      {expired ? "certificate-expired" : "certificate-expiring",
       fmt::format("{} ({}) {} on {:%Y-%m-%d at %H:%M} UTC, and without etcd no failover works; "
                   "renew it",
                   key, path, expired ? "expired" : "expires", fmt::gmtime(expiry))});
}

}  // namespace

Problems etcd_certificate_problems(const EtcdSettings& etcd, WallTime now) {
  Problems problems;
  if (etcd.endpoints.empty()) return problems;
  // Every link of a chain is needed, whereas a bundle of authorities may keep retired ones.
  if (const auto chain = expiry_times(etcd.cert_file); !chain.empty())
    note_expiry(problems, "pair.etcd_cert_file", etcd.cert_file, std::ranges::min(chain), now);
  if (const auto bundle = expiry_times(etcd.ca_file); !bundle.empty())
    note_expiry(problems, "pair.etcd_ca_file", etcd.ca_file, std::ranges::max(bundle), now);
  return problems;
}

}  // namespace dormouse
