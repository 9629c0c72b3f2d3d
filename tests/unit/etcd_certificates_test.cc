// Notice of the end of etcd's certificates.
#include "server/node/etcd_certificates.h"

#include <gtest/gtest.h>
#include <unistd.h>

#include "cache/base/posix.h"

namespace dormouse::testing {
namespace {

class EtcdCertificates : public ::testing::Test {
 protected:
  void TearDown() override { unlink(path_.c_str()); }

  void issue(std::initializer_list<const char*> lifetimes_in_days) {
    std::string bundle;
    for (const char* days : lifetimes_in_days) {
      bundle += *run_command({"openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-keyout",
                              path_, "-subj", "/CN=a", "-days", days},
                             60s) +
                "\n";
    }
    ASSERT_TRUE(write_file(path_, bundle).ok());
  }

  std::string kind_on_day(std::string EtcdSettings::*file, std::time_t day) const {
    EtcdSettings settings{.endpoints = {{.address = {"127.0.0.1", 2379}, .tls = true}}};
    settings.*file = path_;
    const Problems found = etcd_certificate_problems(settings, std::time(nullptr) + day * 86400);
    return found.empty() ? "" : found[0].kind;
  }

 private:
  const std::string path_ = fmt::format("{}etcd-{}.pem", ::testing::TempDir(), getpid());
};

TEST_F(EtcdCertificates, NoticeIsTwoWeeksOrAFifthOfTheLifetime) {
  issue({"365"});
  EXPECT_EQ(kind_on_day(&EtcdSettings::cert_file, 350), "");
  EXPECT_EQ(kind_on_day(&EtcdSettings::cert_file, 352), "certificate-expiring");
  EXPECT_EQ(kind_on_day(&EtcdSettings::cert_file, 366), "certificate-expired");
  issue({"10"});
  EXPECT_EQ(kind_on_day(&EtcdSettings::cert_file, 7), "");
  EXPECT_EQ(kind_on_day(&EtcdSettings::cert_file, 9), "certificate-expiring");
}

TEST_F(EtcdCertificates, AChainNeedsEveryLinkButABundleOnlyOneAuthority) {
  issue({"365", "10"});
  EXPECT_EQ(kind_on_day(&EtcdSettings::cert_file, 20), "certificate-expired");
  EXPECT_EQ(kind_on_day(&EtcdSettings::ca_file, 20), "");
  EXPECT_EQ(kind_on_day(&EtcdSettings::ca_file, 366), "certificate-expired");
}

}  // namespace
}  // namespace dormouse::testing
