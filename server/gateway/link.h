#pragma once

#include <libnbd.h>
#include <poll.h>

#include <vector>

#include "cache/base/runtime.h"
#include "server/gateway/export_label.h"

namespace dormouse {

struct RelayOptions {
  std::vector<std::string> uris;
  size_t connections = 2;
  Duration wait_limit = 10min;  // without any node serving
  bool flushes_by_itself = true;
  std::string tls_psk_file;
  std::string tls_certificates;
};

// What a server says of its export.
struct ExportInfo {
  uint64_t size_bytes = 0;
  uint64_t sector_bytes = 1;
  bool read_only = false;
  bool multi_conn = false;
  bool can_flush = false;
  bool can_fua = false;
  bool can_zero = false;
  bool can_trim = false;
  std::optional<ExportLabel> label;  // only from Dormouse
};

// One libnbd connection, made without blocking.
class Link {
 public:
  enum class Purpose { scout, serve };  // a scout only asks about the export
  enum class State { connecting, asking, ready, dead };

  // Fails only for a URI or options that can never work.
  static Result<std::unique_ptr<Link>> dial(const std::string& uri, const RelayOptions& options,
                                            Purpose purpose, GatewayTag tag, Instant now);
  ~Link();

  pollfd interest() const;
  void advance(short events);
  // While held, requests gather in the socket, to leave in as few packets as they can.
  void hold_packets(bool hold);

  State state() const { return state_; }
  const std::string& problem() const { return problem_; }
  const ExportInfo& info() const { return info_; }
  nbd_handle* handle() const { return handle_.get(); }
  Instant dialed_at() const { return dialed_at_; }

 private:
  Link(Purpose purpose, GatewayTag tag, Instant now)
      : purpose_(purpose), tag_(tag), dialed_at_(now) {}
  void ask();
  void read_info();
  void die();

  const Purpose purpose_;
  const GatewayTag tag_;
  const Instant dialed_at_;
  State state_ = State::connecting;
  bool holding_ = false;
  std::string problem_;
  ExportInfo info_;
  std::unique_ptr<nbd_handle, decltype(&nbd_close)> handle_{nbd_create(), nbd_close};
};

}  // namespace dormouse
