#pragma once

#include <deque>

#include "cache/base/worker.h"
#include "replication/link/channel.h"

namespace httplib {
class Server;
}

namespace dormouse {

class Node;

// Read-only: / (a page), /status, /history (for the page's charts) and /metrics.
class HttpService {
 public:
  // Starts no thread.
  static Result<std::unique_ptr<HttpService>> bind(const Node& node, const Endpoint& endpoint);
  void start();
  ~HttpService();

 private:
  struct Sample {
    Instant at;
    uint64_t hit_bytes;
    uint64_t missed_bytes;
    uint64_t dirty_bytes;
  };
  explicit HttpService(const Node& node);
  Sample measure() const;
  std::string history() const;

  const Node& node_;
  const std::unique_ptr<httplib::Server> server_;
  mutable Mutex mutex_;
  std::deque<Sample> samples_ GUARDED_BY(mutex_);
  Worker sampler_;
  std::atomic<bool> ended_ = false;
  std::unique_ptr<Thread> thread_;
};

}  // namespace dormouse
