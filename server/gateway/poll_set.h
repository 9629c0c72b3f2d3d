// Watches a list of pollfds from within an Asio loop. The relay needs this, because libnbd owns its
// sockets and only says which events it wants. For the loop's thread.
#pragma once

#include <poll.h>

#include <asio/io_context.hpp>
#include <memory>
#include <optional>
#include <span>
#include <vector>

namespace dormouse {

class PollSet {
 public:
  explicit PollSet(asio::io_context& context) : context_(context) {}
  ~PollSet() { forget_sockets(); }

  // Makes the loop wake for the events in `wanted`. Call this before the loop runs again after any
  // socket may have been closed. A new socket may have the number of a closed one, so the caller
  // passes an equal `version` only while the sockets are the same ones as at the last call.
  void watch(std::span<const pollfd> wanted, std::optional<uint64_t> version);
  // Moves the events that have occurred into the `revents` of the list that was given to watch().
  void take_events(std::span<pollfd> wanted);

 private:
  struct Socket;
  bool has_sockets_of(std::span<const pollfd> wanted) const;
  // Returns how many waits it has cancelled.
  size_t forget_sockets();

  asio::io_context& context_;
  std::vector<std::shared_ptr<Socket>> sockets_;  // null where the list has no descriptor
  std::optional<uint64_t> version_;
};

}  // namespace dormouse
