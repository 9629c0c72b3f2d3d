// The NBD server at one URI, and how to reach it without blocking. A host name is looked up on a
// background thread, and connections go to the addresses that were found last. A slow or dead name
// server therefore holds up only the first connection. For one thread.
#pragma once

#include <sys/socket.h>

#include <vector>

#include "cache/device/nbd_uri.h"

namespace dormouse {

class RemoteServer {
 public:
  struct Address {
    sockaddr_storage storage{};
    socklen_t size = 0;

    const sockaddr* generic() const { return reinterpret_cast<const sockaddr*>(&storage); }
  };
  // This call blocks. `flags` are those of getaddrinfo(3).
  static Result<std::vector<Address>> look_up(const NbdUri& uri, int flags = 0);

  // Fails only for a URI or credentials that cannot work.
  static Result<std::unique_ptr<RemoteServer>> open(const std::string& uri,
                                                    const TlsCredentials& credentials);
  RemoteServer(const RemoteServer&) = delete;
  RemoteServer& operator=(const RemoteServer&) = delete;
  ~RemoteServer();

  const NbdUri& uri() const { return uri_; }
  // Configures a new handle, and begins to connect it.
  Status start_connecting(nbd_handle* nbd);
  // Call this after a failed connection, so that the next one tries another address if there is
  // one.
  void try_next_address() { ++address_index_; }

 private:
  struct Lookups;
  explicit RemoteServer(NbdUri uri) : uri_(std::move(uri)) {}
  Status restart_lookups();

  const NbdUri uri_;
  std::shared_ptr<Lookups> lookups_;  // only for a host name; shared with the thread
  size_t address_index_ = 0;
};

}  // namespace dormouse
