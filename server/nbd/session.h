#pragma once

#include "cache/base/posix.h"
#include "server/relay/relay.h"

namespace dormouse {

// The server's side of NBD for one local client: fixed newstyle, with base:allocation. It is
// written here, on the relay's thread, because a thread for each request, as nbdkit has, would
// double the cost of a request. Never blocks.
class LocalClient : public std::enable_shared_from_this<LocalClient> {
 public:
  LocalClient(Descriptor socket, Relay& relay);

  pollfd interest() const;
  // Reads requests and hands them to the relay, for as long as it has room.
  void receive(short events);
  void send_replies();
  // Takes no further request.
  void hang_up() { stage_ = Stage::over; }
  bool finished() const {
    return stage_ == Stage::over && pending_ == 0 && sent_ == output_.size();
  }
  bool has_transmitted() const { return transmitted_; }

 private:
  enum class Stage { flags, options, transmission, over };
  // Each returns the bytes it used, or 0 if it needs more.
  size_t take_flags(std::string_view input);
  size_t take_option(std::string_view input);
  size_t take_request(std::string_view input);
  void answer_option(uint32_t option, uint32_t type, std::string_view data = {});
  void answer_meta_context(uint32_t option, std::string_view data);
  void describe_export(uint32_t option);
  uint16_t transmission_flags() const;
  int check_request(const RelayRequest& request) const;
  void submit(uint64_t cookie, RelayRequest request);
  void answer_plainly(uint64_t cookie, RelayRequest::Kind kind, int error);
  void answer_read(uint64_t cookie, uint64_t offset, const std::string& data);
  void answer_block_status(uint64_t cookie, Range asked, bool only_one, const NbdExtents& extents);
  bool may_take_more() const;

  const Descriptor socket_;
  Relay& relay_;
  const Instant size_ticket_;
  Stage stage_ = Stage::flags;
  bool no_zeroes_ = false;
  bool structured_replies_ = false;
  bool wants_block_status_ = false;
  bool transmitted_ = false;
  uint64_t size_bytes_ = 0;  // as this client was told it
  std::string input_;
  size_t filled_ = 0;
  std::string output_;
  size_t sent_ = 0;
  size_t pending_ = 0;
};

}  // namespace dormouse
