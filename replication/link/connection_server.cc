#include "replication/link/connection_server.h"

#include <system_error>

namespace dormouse {
namespace {
constexpr size_t kMaxConnections = 64;
}

void ConnectionServer::start() {
  thread_ = runtime_.spawn("dm-accept", [this] { accept_all(); });
}

void ConnectionServer::stop() {
  listener_->close();
  thread_.reset();
}

bool ConnectionServer::make_room() {
  served_.remove_if([](const Served& served) { return served.done.load(); });
  if (served_.size() < kMaxConnections) return true;
  for (auto served = served_.begin(); served != served_.end(); ++served) {
    if (served->connection.trusted) continue;
    served->connection.channel->close();
    served_.erase(served);
    return true;
  }
  return false;
}

void ConnectionServer::answer(Served& served) {
  try {
    handler_(served.connection);
  } catch (const std::system_error& error) {
    runtime_.warn("a connection was dropped for lack of a thread or a descriptor: {}",
                  error.what());
  }
  served.connection.channel->close();
  served.done = true;
}

void ConnectionServer::accept_all() {
  while (std::shared_ptr<Channel> channel = listener_->accept()) {
    if (!make_room()) continue;
    Served& served = served_.emplace_back();
    served.connection.channel = std::move(channel);
    try {
      served.thread = runtime_.spawn("dm-answer", [this, &served] { answer(served); });
    } catch (const std::system_error& error) {
      runtime_.warn("a connection was dropped for lack of a thread: {}", error.what());
      served.connection.channel->close();
      served_.pop_back();
    }
  }
  for (const Served& served : served_) served.connection.channel->close();
  served_.clear();
}

}  // namespace dormouse
