#pragma once

#include <atomic>
#include <list>

#include "replication/link/channel.h"

namespace dormouse {

// Accepts connections and runs a handler for each on a thread of its own. At its limit it drops
// the oldest connection that has not earned trust, so strangers cannot crowd out a peer. If the
// system has no thread or descriptor for a connection, only that connection is lost.
class ConnectionServer {
 public:
  struct Connection {
    std::shared_ptr<Channel> channel;
    std::atomic<bool> trusted = false;
  };
  using Handler = std::function<void(Connection&)>;

  ConnectionServer(Runtime& runtime, std::unique_ptr<Listener> listener, Handler handler)
      : runtime_(runtime), listener_(std::move(listener)), handler_(std::move(handler)) {}
  ~ConnectionServer() { stop(); }

  void start();
  // Closes every connection and waits for the handlers.
  void stop();

 private:
  struct Served {
    Connection connection;
    std::atomic<bool> done = false;
    std::unique_ptr<Thread> thread;
  };
  void accept_all();
  void answer(Served& served);
  bool make_room();

  Runtime& runtime_;
  const std::unique_ptr<Listener> listener_;
  const Handler handler_;
  std::list<Served> served_;  // the accepting thread's own
  std::unique_ptr<Thread> thread_;
};

}  // namespace dormouse
