#include "server/control/control_client.h"

#include <unistd.h>

#include <nlohmann/json.hpp>

#include "replication/link/messages.h"

namespace dormouse {

std::string format_duration(double seconds) {
  const auto whole = static_cast<uint64_t>(std::min(seconds, 1e12));
  if (whole < 60) return fmt::format("{} s", whole);
  if (whole < 3600) return fmt::format("{} min {} s", whole / 60, whole % 60);
  return fmt::format("{} h {} min", whole / 3600, whole / 60 % 60);
}

ProgressLine::~ProgressLine() {
  if (shown_) fmt::print(stderr, "\r\x1b[K");
}

void ProgressLine::show(const std::string& activity, uint64_t bytes_left) {
  if (isatty(STDERR_FILENO) == 0 || bytes_left == 0) return;
  std::string estimate;
  if (bytes_left >= most_left_) {
    most_left_ = bytes_left;
    most_left_at_ = runtime_.now();
  } else {
    const double rate =
        static_cast<double>(most_left_ - bytes_left) / seconds(runtime_.now() - most_left_at_);
    estimate = ", about " + format_duration(static_cast<double>(bytes_left) / rate);
  }
  fmt::print(stderr, "\r{}: {} left{}\x1b[K", activity, format_size(bytes_left), estimate);
  shown_ = true;
}

Result<std::string> ask_node(Runtime& runtime, const Config& config,
                             const admin::Request& request) {
  auto channel = dial_unix(runtime, config.control_socket());
  if (!channel.ok() && access(config.control_socket().c_str(), W_OK) != 0 && errno == EACCES) {
    return fail(Fault::refused, "no permission to use {}; run this as the user that runs the node",
                config.control_socket());
  }
  if (!channel.ok()) {
    return fail(Fault::not_serving,
                "node \"{}\" is not running ({}); start it with `dormouse serve -c {}`",
                config.name, channel.status().message(), config.path);
  }
  TRY(send_message(**channel, request, runtime.now() + 5s));
  ProgressLine progress(runtime);
  for (;;) {
    admin::Reply reply;
    const Instant deadline =
        request.has_status() || request.has_settings() ? runtime.now() + 5s : kNever;
    TRY(receive_message(**channel, reply, deadline)
            .within(fmt::format("node \"{}\" did not answer", config.name)));
    if (!reply.error().empty()) return Status(Fault::refused, reply.error());
    if (!reply.has_progress()) return reply.text();
    progress.show(reply.progress().activity(), reply.progress().bytes_left());
  }
}

Result<nlohmann::json> ask_status(Runtime& runtime, const Config& config) {
  admin::Request request;
  request.mutable_status();
  TRY_ASSIGN(const std::string text, ask_node(runtime, config, request));
  return nlohmann::json::parse(text);
}

nlohmann::json problems_in(const nlohmann::json& status) {
  return status.value("problems", nlohmann::json::array());
}

}  // namespace dormouse
