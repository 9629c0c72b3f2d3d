#include "server/monitor/http_service.h"

#include <httplib.h>

#include <nlohmann/json.hpp>

namespace dormouse {
namespace {
constexpr Duration kSampleInterval = 5s;
constexpr size_t kSamplesKept = 720;
constexpr const char* kStatusPage =
#include "status_page.inc"
    ;
}  // namespace

HttpService::HttpService(Runtime& runtime, Sources sources)
    : runtime_(runtime),
      sources_(std::move(sources)),
      server_(std::make_unique<httplib::Server>()),
      sampler_(runtime) {
  const auto route = [&](const char* path, const char* type, std::function<std::string()> content) {
    server_->Get(path, [type, content = std::move(content)](const httplib::Request&,
                                                            httplib::Response& response) {
      response.set_content(content(), type);
    });
  };
  route("/", "text/html; charset=utf-8", [] { return kStatusPage; });
  route("/status", "application/json", sources_.status);
  route("/history", "application/json", [this] { return history(); });
  route("/metrics", "text/plain; version=0.0.4; charset=utf-8", sources_.metrics);
  server_->set_default_headers({{"Cache-Control", "no-store"},
                                {"X-Content-Type-Options", "nosniff"},
                                {"Content-Security-Policy",
                                 "default-src 'none'; connect-src 'self'; script-src "
                                 "'unsafe-inline'; style-src 'unsafe-inline'"}});
  server_->set_payload_max_length(0);
  server_->set_keep_alive_max_count(1);
  server_->set_keep_alive_timeout(1);
  server_->set_read_timeout(1s);
  // The library's default options would let a second node bind the same port.
  server_->set_socket_options([](int socket) {
    const int on = 1;
    setsockopt(socket, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    // The library's backlog of 5 is too short for a burst of scrapers. With this option, a
    // connection that has sent nothing takes no room in the backlog.
    setsockopt(socket, IPPROTO_TCP, TCP_DEFER_ACCEPT, &on, sizeof on);
    // Storage must not wait for a monitoring address that is not up yet.
    setsockopt(socket, IPPROTO_IP, IP_FREEBIND, &on, sizeof on);
  });
}

Result<std::unique_ptr<HttpService>> HttpService::bind(Runtime& runtime, Sources sources,
                                                       const Endpoint& endpoint) {
  std::unique_ptr<HttpService> service(new HttpService(runtime, std::move(sources)));
  if (!service->server_->bind_to_port(endpoint.host, endpoint.port))
    return system_failure(errno, "node.http: cannot listen on " + endpoint.text());
  return service;
}

void HttpService::start() {
  thread_ = runtime_.spawn("dm-http", [this] {
    server_->listen_after_bind();
    ended_ = true;
  });
  sampler_.start("dm-sample", [this] {
    const Sample sample = measure();
    const Lock lock(mutex_);
    samples_.push_back(sample);
    if (samples_.size() > kSamplesKept) samples_.pop_front();
    return kSampleInterval;
  });
}

HttpService::~HttpService() {
  // stop() does nothing until the server has begun to listen.
  while (thread_ && !ended_ && !server_->is_running()) runtime_.sleep(1ms);
  server_->stop();
}

std::string HttpService::history() const {
  const Sample latest = measure();
  nlohmann::json rows = nlohmann::json::array();
  const auto add = [&](const Sample& sample) {
    rows.push_back({{"seconds_ago", seconds(latest.at - sample.at)},
                    {"hit_bytes", sample.totals.hit_bytes},
                    {"missed_bytes", sample.totals.missed_bytes},
                    {"dirty_bytes", sample.totals.dirty_bytes}});
  };
  const Lock lock(mutex_);
  for (const Sample& sample : samples_) add(sample);
  add(latest);
  return rows.dump();
}

}  // namespace dormouse
