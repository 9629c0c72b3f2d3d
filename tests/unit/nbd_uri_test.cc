#include "cache/device/nbd_uri.h"

#include <gtest/gtest.h>

namespace dormouse {
namespace {

TEST(NbdUri, TakesEveryPartApart) {
  Result<NbdUri> uri =
      NbdUri::parse("nbds://web%31@[fe80::1%25eth0]:99/a%20b/c?tls-psk-file=/k%26&other=1#rest");
  ASSERT_TRUE(uri.ok()) << uri.status().message();
  EXPECT_TRUE(uri->tls);
  EXPECT_EQ(uri->user, "web1");
  EXPECT_EQ(uri->host, "fe80::1%eth0");
  EXPECT_EQ(uri->port, 99U);
  EXPECT_EQ(uri->export_name, "a b/c");
  EXPECT_EQ(uri->credentials.psk_file, "/k&");
}

TEST(NbdUri, HasTheDefaultsOfLibnbd) {
  Result<NbdUri> bare = NbdUri::parse("nbd://");
  EXPECT_EQ(bare->host, "localhost");
  EXPECT_EQ(bare->port, 10809U);
  EXPECT_EQ(bare->export_name, "");
  Result<NbdUri> local = NbdUri::parse("nbd+unix:///data@gateway=7.1?socket=/run/a.sock");
  EXPECT_EQ(local->export_name, "data@gateway=7.1");
  EXPECT_EQ(local->socket, "/run/a.sock");
  EXPECT_EQ(NbdUri::parse("nbd+vsock://:100000")->host, "2");
}

TEST(NbdUri, RefusesWhatCannotWorkAndNamesIt) {
  for (const char* text :
       {"", "host", "http://host", "nbd+ssh://host", "nbd://host:65536", "nbd://host:x",
        "nbd://::1/data", "nbd://host/100%", "nbd://host/%0", "nbd://host/%00", "nbd+unix:///data",
        "nbd://host?socket=/a", "nbd+vsock://name", "nbd://host?tls-psk-file=/k",
        "nbds://host?tls-verify-peer=0", "nbds://host?a=1;tls-verify-peer=false"}) {
    const Status outcome = NbdUri::parse(text).status();
    EXPECT_TRUE(outcome.is(Fault::invalid)) << text;
    EXPECT_TRUE(outcome.message().starts_with(text)) << outcome.message();
  }
}

}  // namespace
}  // namespace dormouse
