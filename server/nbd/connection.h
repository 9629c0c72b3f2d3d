// One client's connection. It moves bytes between the socket and the protocol's two phases, and
// waits for whatever they need next. Only its loop's thread uses a connection, except for
// on_task_completed().
#pragma once

#include <asio/posix/stream_descriptor.hpp>
#include <asio/steady_timer.hpp>
#include <memory>

#include "server/nbd/client_socket.h"
#include "server/nbd/negotiation.h"
#include "server/nbd/transmission.h"

namespace dormouse {

class NbdLoop;

class NbdConnection final : public NbdTaskOwner,
                            public std::enable_shared_from_this<NbdConnection> {
 public:
  NbdConnection(NbdLoop& loop, Descriptor socket, std::unique_ptr<NbdSession> session);
  ~NbdConnection() override;

  // Asks the loop for a turn.
  void schedule();
  // Reads once, submits what has arrived, and sends once. The turn is short, so that one busy
  // client cannot keep the loop from the others.
  void take_turn();
  // Takes no more requests. Those that have arrived whole are still answered.
  void hang_up();
  // The loop calls this once a second while clients are starving for buffers. A client that keeps
  // its buffers waiting for several such calls is dropped.
  void check_for_stall();

  void on_task_completed(NbdTask& task) override;

 private:
  void negotiate();
  bool advance_negotiation();
  void transmit();
  void receive_requests();
  void end();

  bool wants_input() const;
  bool has_more_to_do() const;
  void await_events();
  void await_socket(asio::posix::descriptor_base::wait_type event, bool& waiting);
  void await_timer(Instant until);
  void keep_unparsed(std::string_view bytes);

  NbdLoop& loop_;
  ClientSocket socket_;
  asio::posix::stream_descriptor events_;  // borrows the socket's descriptor
  asio::steady_timer timer_;
  const Instant handshake_deadline_;
  std::unique_ptr<NbdSession> session_;
  // At most one of these two is present, and neither is once the connection has ended.
  std::optional<NbdNegotiation> negotiation_;
  std::optional<NbdTransmission> transmission_;
  std::string unparsed_;  // received, but incomplete or waiting for room

  bool scheduled_ = false;
  bool awaiting_readable_ = false;
  bool awaiting_writable_ = false;
  bool hung_up_ = false;
  bool shut_down_ = false;
  uint64_t progress_at_last_check_ = 0;
  int stalled_checks_ = 0;
};

}  // namespace dormouse
