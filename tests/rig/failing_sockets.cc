// Preloaded into a node, this fails calls on the sockets of clients at 127.DIRECTION.ERRNO.1, where
// the direction is 1 for sending and 2 for receiving. Only large transfers fail, so the error comes
// after the handshake, in the middle of a reply or a request. The socket itself stays usable.
#include <arpa/inet.h>
#include <dlfcn.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>

namespace {

enum Direction : unsigned { kSending = 1, kReceiving = 2 };

bool fails(int socket, Direction direction, size_t size) {
  sockaddr_in peer{};
  socklen_t length = sizeof peer;
  if (size < 8192 || getpeername(socket, reinterpret_cast<sockaddr*>(&peer), &length) != 0 ||
      peer.sin_family != AF_INET)
    return false;
  const unsigned address = ntohl(peer.sin_addr.s_addr);
  if ((address >> 16 & 0xFF) != direction) return false;
  usleep(100000);  // as on a stalled network, other replies queue up behind this one
  errno = static_cast<int>(address >> 8 & 0xFF);
  return true;
}

}  // namespace

#define ORIGINAL(name) reinterpret_cast<decltype(&(name))>(dlsym(RTLD_NEXT, #name))

ssize_t send(int socket, const void* data, size_t size, int flags) {
  return fails(socket, kSending, size) ? -1 : ORIGINAL(send)(socket, data, size, flags);
}

ssize_t sendmsg(int socket, const msghdr* message, int flags) {
  size_t size = 0;
  for (size_t i = 0; i < message->msg_iovlen; ++i) size += message->msg_iov[i].iov_len;
  return fails(socket, kSending, size) ? -1 : ORIGINAL(sendmsg)(socket, message, flags);
}

ssize_t read(int socket, void* data, size_t size) {
  return fails(socket, kReceiving, size) ? -1 : ORIGINAL(read)(socket, data, size);
}

ssize_t recv(int socket, void* data, size_t size, int flags) {
  return fails(socket, kReceiving, size) ? -1 : ORIGINAL(recv)(socket, data, size, flags);
}
