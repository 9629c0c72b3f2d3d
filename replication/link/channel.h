// Connections between processes: between the two nodes, and from the `dormouse` command to a node.
// The interfaces are injected so that a simulation can cut and delay connections. A successful send
// means only that the local kernel has the bytes.
#pragma once

#include <initializer_list>

#include "cache/base/bytes.h"
#include "cache/base/runtime.h"

namespace dormouse {

// A reliable byte stream. One thread at a time may send, and another may receive meanwhile. Any
// thread may call close(). After a failure or a timeout the channel cannot be used again.
class Channel {
 public:
  virtual ~Channel() = default;

  virtual Status send(std::initializer_list<Bytes> parts, Instant deadline) = 0;
  // send() does not wait while the other end has yet to receive no more than this, unless the
  // kernel is short of memory.
  virtual uint64_t send_buffer_bytes() const { return 32 * KiB; }
  // Fills all of `out`.
  virtual Status receive(MutableBytes out, Instant deadline) = 0;
  // For the thread that receives. It polls for kPollLimit at most, and returns true if the next
  // message, which the other end sent with one call and which has `bytes`, has arrived whole.
  virtual bool poll_for_message(size_t bytes) = 0;
  // Fails the call in progress and all later ones.
  virtual void close() = 0;
  // Switches to TLS with a key that both ends know.
  virtual Status encrypt(Bytes key, bool as_server, Instant deadline) = 0;

  // These return numeric addresses, without the port.
  virtual std::string local_host() const = 0;
  virtual std::string remote_host() const = 0;
};

class Listener {
 public:
  virtual ~Listener() = default;
  // Blocks until a connection arrives. Returns null once any thread has called close().
  virtual std::shared_ptr<Channel> accept() = 0;
  virtual void close() = 0;
};

struct Endpoint {
  std::string host;
  uint16_t port = 0;

  std::string text() const {
    return host.find(':') == std::string::npos ? fmt::format("{}:{}", host, port)
                                               : fmt::format("[{}]:{}", host, port);
  }
};

// Any thread may use a Network.
class Network {
 public:
  virtual ~Network() = default;
  // Fails with Fault::timeout if the name does not resolve or the host lacks the address. Either
  // may change, so the caller can try again.
  virtual Result<std::unique_ptr<Listener>> listen(const Endpoint& endpoint) = 0;
  virtual Result<std::shared_ptr<Channel>> dial(const Endpoint& endpoint, Instant deadline) = 0;
};

std::unique_ptr<Network> make_tcp_network(Runtime& runtime);
// Replaces whatever is at `path` with a socket that only its owner may use.
Result<std::unique_ptr<Listener>> listen_unix(Runtime& runtime, const std::string& path);
Result<std::shared_ptr<Channel>> dial_unix(Runtime& runtime, const std::string& path);

}  // namespace dormouse
