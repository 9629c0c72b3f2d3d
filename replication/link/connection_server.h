// Accepts connections and runs a handler for each on a thread of its own. One thread calls start()
// and stop().
//
// At its limit the server drops the oldest connection that its handler has not marked as trusted,
// so that unauthenticated connections cannot crowd out the peer. If the system has no thread or
// descriptor for a connection, only that connection is lost.
#pragma once

#include <atomic>
#include <list>

#include "replication/link/channel.h"

namespace dormouse {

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
  std::list<Served> served_;  // used only by the accepting thread
  std::unique_ptr<Thread> thread_;
};

}  // namespace dormouse
