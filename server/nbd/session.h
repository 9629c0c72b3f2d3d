// The server's side of one NBD connection. A session negotiates, hands the client's requests to a
// backend, and sends the replies. It never blocks, and runs on the backend's thread, because a
// thread for each request, as nbdkit has, would double the cost of a request.
//
// The owner polls interest(), then calls send_replies() and receive(), until finished(). A session
// must be owned by a shared_ptr, since its pending requests keep it alive.
#pragma once

#include <poll.h>

#include <memory>
#include <string>
#include <string_view>

#include "cache/base/posix.h"
#include "server/nbd/backend.h"
#include "server/nbd/negotiation.h"

namespace dormouse {

class NbdSession : public std::enable_shared_from_this<NbdSession> {
 public:
  NbdSession(Descriptor socket, NbdBackend& backend);

  pollfd interest() const;
  // Reads requests and submits them, for as long as the backend has room. `events` are the ones
  // that poll(2) reported.
  void receive(short events);
  void send_replies();
  // Stops taking requests. Those already submitted are still answered.
  void hang_up() { hung_up_ = true; }
  bool finished() const { return hung_up_ && pending_ == 0 && sent_ == output_.size(); }
  // False for a client that has so far only asked about the export.
  bool has_opened_export() const {
    return negotiation_.stage() == NbdNegotiation::Stage::export_opened;
  }

 private:
  bool may_take_more() const;
  // Returns how many bytes of `input` the request took, or 0 if the request is incomplete.
  size_t take_request(std::string_view input);
  int check_request(const NbdRequest& request) const;
  void submit(uint64_t cookie, NbdRequest request);
  void answer_without_data(uint64_t cookie, NbdRequest::Kind kind, int error);
  void answer_read(uint64_t cookie, uint64_t offset, const std::string& data);
  void answer_block_status(uint64_t cookie, Range asked, bool only_one, const NbdExtents& extents);

  const Descriptor socket_;
  NbdBackend& backend_;
  const Instant size_ticket_;
  std::string input_;
  size_t filled_ = 0;  // how many bytes of input_ hold data
  std::string output_;
  size_t sent_ = 0;  // how many bytes of output_ the socket has taken
  NbdNegotiation negotiation_{output_};
  size_t pending_ = 0;  // requests that the backend has not completed
  bool hung_up_ = false;
};

}  // namespace dormouse
