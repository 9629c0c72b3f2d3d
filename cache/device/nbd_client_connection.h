// One connection to an NBD server, which carries any number of requests at once. It neither orders
// nor repeats them: NbdClient does that. Only one thread may use a connection at a time.
#pragma once

#include "cache/device/doorbell.h"
#include "cache/device/nbd_export.h"
#include "cache/device/nbd_uri.h"

namespace dormouse {

// A request, and the server's answer to it.
struct NbdClientRequest {
  enum class Kind {
    read,
    block_status,
    write,
    zero,
    flush,
    abandon_unflushed,  // is for NbdClient, and sends nothing to the server
  };

  Kind kind = Kind::read;
  Range range;
  MutableBytes buffer;  // of a read
  Bytes data;           // of a write
  uint32_t flags = 0;   // of a zero: LIBNBD_CMD_FLAG_*

  // A request that is larger than the server takes is sent as several commands.
  size_t unanswered_commands = 0;
  int error_number = 0;  // from the server, if it refused any of the commands
  NbdExtents extents;    // of a block status
};

class NbdClientConnection {
 public:
  // Fails at once when `cancel` rings, except while a host name is being looked up.
  static Result<std::unique_ptr<NbdClientConnection>> open(const NbdUri& uri,
                                                           const Doorbell& cancel);

  const NbdExport& export_info() const { return export_; }

  // Does not block. The request and its memory must stay valid until it has no unanswered commands
  // or this connection is destroyed. A request that needs no command has been answered on return.
  void send(NbdClientRequest& request);
  // Waits for the socket or the doorbell, and then sends and receives what it can. Returns true if
  // the doorbell has rung.
  bool exchange(const Doorbell& doorbell) { return exchange_within(doorbell, -1) == Event::rung; }

  // Fails once the connection is lost. An error in a request may then be the loss, and no answer.
  Status health() const;

 private:
  enum class Event { socket_ready, rung, timed_out };
  struct CloseHandle {
    void operator()(nbd_handle* nbd) const;
  };

  Status negotiate(const NbdUri& uri, const Doorbell& cancel);
  Event exchange_within(const Doorbell& doorbell, int milliseconds);
  void send_command(NbdClientRequest& request, Range part);

  std::unique_ptr<nbd_handle, CloseHandle> handle_;
  NbdExport export_;
  Status failure_;
};

}  // namespace dormouse
