// A node's read-only HTTP server. It serves / (a status page), /status, /history (for the page's
// charts) and /metrics. One thread binds, starts and destroys the service. Requests are answered on
// the service's own threads.
#pragma once

#include <atomic>
#include <deque>
#include <functional>

#include "cache/base/worker.h"
#include "replication/link/channel.h"

namespace httplib {
class Server;
}

namespace dormouse {

class HttpService {
 public:
  // Totals over all volumes, for the charts.
  struct Totals {
    uint64_t hit_bytes = 0;
    uint64_t missed_bytes = 0;
    uint64_t dirty_bytes = 0;
  };
  // Where the answers come from. Several threads call these functions at once.
  struct Sources {
    std::function<std::string()> status;
    std::function<std::string()> metrics;
    std::function<Totals()> totals;
  };

  // Starts no thread, so the process may fork before start().
  static Result<std::unique_ptr<HttpService>> bind(Runtime& runtime, Sources sources,
                                                   const Endpoint& endpoint);
  void start();
  ~HttpService();

 private:
  struct Sample {
    Instant at;
    Totals totals;
  };
  HttpService(Runtime& runtime, Sources sources);
  Sample measure() const { return {runtime_.now(), sources_.totals()}; }
  std::string history() const;

  Runtime& runtime_;
  const Sources sources_;
  const std::unique_ptr<httplib::Server> server_;
  mutable Mutex mutex_;
  std::deque<Sample> samples_ GUARDED_BY(mutex_);
  Worker sampler_;
  std::atomic<bool> ended_ = false;
  std::unique_ptr<Thread> thread_;
};

}  // namespace dormouse
