#pragma once

#include <libnbd.h>
#include <poll.h>

#include <vector>

#include "cache/base/runtime.h"
#include "cache/device/nbd_export.h"
#include "server/protocol/export_label.h"
#include "server/relay/remote_server.h"

namespace dormouse {

struct RelayOptions {
  std::vector<std::string> uris;
  size_t connections = 2;
  Duration wait_limit = 10min;  // without any node serving
  bool flushes_by_itself = true;
  std::string tls_psk_file;
  std::string tls_certificates;
  // At the wait limit it then fails only the requests that wait, and goes on looking.
  bool outlasts_wait_limit = false;
  GatewayTag first_tag;  // a random identity, unless one is given
  // Asked before each connection that could write. A failure is final.
  std::function<Status()> may_connect;
  // True if nobody holds anything that was read from the volume or written to it.
  std::function<bool()> is_unused;
};

struct ExportInfo : NbdExport {
  std::optional<ExportLabel> label;  // only from Dormouse
};

// One libnbd connection, made without blocking.
class Link {
 public:
  enum class Purpose { scout, serve };  // a scout only asks about the export
  enum class State { connecting, asking, ready, dead };

  static std::unique_ptr<Link> dial(RemoteServer& server, Purpose purpose, GatewayTag tag,
                                    Instant now);
  ~Link();

  pollfd interest() const;
  void advance(short events);
  // While held, requests gather in the socket, to leave in as few packets as they can.
  void hold_packets(bool hold);

  // Notes an exchange of `bytes` with the server.
  void count_traffic(uint64_t bytes);
  // With certificates, TLS changes its keys after 2^24 records, which breaks a busy connection to
  // nbdkit 1.32 and can abort that server. So a connection is replaced before then.
  enum class Renewal { not_due, due, overdue };
  Renewal renewal() const;

  State state() const { return state_; }
  const std::string& problem() const { return problem_; }
  bool failed_verification() const;
  const ExportInfo& info() const { return info_; }
  nbd_handle* handle() const { return handle_.get(); }
  Instant dialed_at() const { return dialed_at_; }

 private:
  Link(const NbdUri& uri, Purpose purpose, GatewayTag tag, Instant now)
      : uri_(uri), purpose_(purpose), tag_(tag), dialed_at_(now) {}
  void ask();
  void read_info();
  void die(std::string why = last_nbd_failure().message());

  const NbdUri& uri_;
  const Purpose purpose_;
  const GatewayTag tag_;
  const Instant dialed_at_;
  State state_ = State::connecting;
  bool holding_ = false;
  uint64_t tls_records_ = 0;  // at most this many in either direction
  std::string problem_;
  ExportInfo info_;
  std::unique_ptr<nbd_handle, decltype(&nbd_close)> handle_{nbd_create(), nbd_close};
};

}  // namespace dormouse
