// A client's socket, in the clear or under TLS. No call blocks. The object remembers whether the
// socket is worth reading and writing, so that its owner makes no system call in vain. It is for
// one thread.
#pragma once

#include <sys/uio.h>

#include <span>

#include "cache/base/posix.h"
#include "server/tls/server_credentials.h"

namespace dormouse {

class ClientSocket {
 public:
  // The socket must be in non-blocking mode.
  explicit ClientSocket(Descriptor socket) : socket_(std::move(socket)) {}
  ~ClientSocket();
  ClientSocket(const ClientSocket&) = delete;
  ClientSocket& operator=(const ClientSocket&) = delete;

  int descriptor() const { return socket_.get(); }

  // Each of these turns false when a call finds the socket empty or full, and true again when the
  // owner says that the socket is ready.
  bool readable() const { return readable_; }
  bool writable() const { return writable_; }
  void mark_readable() { readable_ = true; }
  void mark_writable() { writable_ = true; }

  // Both return how many bytes were moved. Bytes that send() has not taken must come first in the
  // next call.
  size_t receive(MutableBytes out);
  size_t send(std::span<iovec> parts);
  // The client has closed its side, and may still be reading.
  bool input_ended() const { return input_ended_; }
  // Once this is a failure, the socket is of no more use.
  const Status& failure() const { return failure_; }

  // Takes the TLS handshake as far as it can go, and returns true once it is complete. With
  // certificates, the client must have one from the same authority.
  void begin_tls(ServerCredentials::Pointer credentials);
  bool continue_tls_handshake();
  bool uses_tls() const { return credentials_ != nullptr; }

  // Ends the connection. The descriptor stays open until the destructor.
  void shut_down();

 private:
  size_t receive_tls(MutableBytes out);
  size_t send_tls(std::span<iovec> parts);
  void check_errno();
  bool check_tls(ssize_t code);

  const Descriptor socket_;
  bool readable_ = false;
  bool writable_ = true;
  bool input_ended_ = false;
  Status failure_;

  ServerCredentials::Pointer credentials_;
  gnutls_session_t tls_ = nullptr;
  bool tls_established_ = false;
  bool record_is_pending_ = false;  // GnuTLS has encrypted a record that the socket has not taken
};

}  // namespace dormouse
