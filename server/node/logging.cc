#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/sinks/syslog_sink.h>

#include "server/node/logging.h"

namespace dormouse {

LogSink make_log_sink(const std::string& node_name, bool to_syslog) {
  spdlog::sink_ptr sink = std::make_shared<spdlog::sinks::stderr_sink_mt>();
  if (to_syslog)
    sink = std::make_shared<spdlog::sinks::syslog_sink_mt>("dormouse", LOG_PID, LOG_DAEMON, false);
  auto logger = std::make_shared<spdlog::logger>(node_name, std::move(sink));
  logger->set_pattern("%Y-%m-%d %H:%M:%S.%e %n %l: %v");
  return [logger](Severity severity, const std::string& message) {
    logger->log(severity == Severity::warning ? spdlog::level::warn : spdlog::level::info,
                spdlog::string_view_t(message));
  };
}

}  // namespace dormouse
