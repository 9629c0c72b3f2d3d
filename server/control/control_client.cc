#include "server/control/control_client.h"

#include <unistd.h>

#include <nlohmann/json.hpp>

#include "replication/link/messages.h"
#include "server/control/progress_line.h"

namespace dormouse {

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
