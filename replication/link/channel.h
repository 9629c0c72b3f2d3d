// Connections between processes, injected so that a simulation can cut and delay them.
#pragma once

#include <initializer_list>

#include "cache/base/bytes.h"
#include "cache/base/runtime.h"

namespace dormouse {

// A reliable byte stream. One thread at a time sends or receives; close() may come from any.
// After a failure or a timeout it is of no more use.
class Channel {
 public:
  virtual ~Channel() = default;

  virtual Status send(std::initializer_list<Bytes> parts, Instant deadline) = 0;
  // Fills all of `out`.
  virtual Status receive(MutableBytes out, Instant deadline) = 0;
  // Fails the call in progress and all later ones.
  virtual void close() = 0;
  // Switches to TLS with a key that both ends know.
  virtual Status encrypt(Bytes key, bool as_server, Instant deadline) = 0;

  // Numeric addresses, without the port.
  virtual std::string local_host() const = 0;
  virtual std::string remote_host() const = 0;
};

class Listener {
 public:
  virtual ~Listener() = default;
  // Null once close() has been called, from any thread.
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

class Network {
 public:
  virtual ~Network() = default;
  // Fault::timeout if the name or the address is not there, which may change.
  virtual Result<std::unique_ptr<Listener>> listen(const Endpoint& endpoint) = 0;
  virtual Result<std::shared_ptr<Channel>> dial(const Endpoint& endpoint, Instant deadline) = 0;
};

std::unique_ptr<Network> make_tcp_network(Runtime& runtime);
// Replaces whatever is at `path` with a socket that only its owner may use.
Result<std::unique_ptr<Listener>> listen_unix(Runtime& runtime, const std::string& path);
Result<std::shared_ptr<Channel>> dial_unix(Runtime& runtime, const std::string& path);

}  // namespace dormouse
