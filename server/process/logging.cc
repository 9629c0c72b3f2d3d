#include "server/process/logging.h"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/sinks/syslog_sink.h>
#include <unistd.h>

#include <thread>

#include "server/process/repeat_filter.h"

namespace dormouse {
namespace {

// The Runtime itself logs through this class, so the class uses the system's clock and threads
// directly. Any thread may call it.
class NodeLog : public std::enable_shared_from_this<NodeLog> {
 public:
  NodeLog(const std::string& node_name, spdlog::sink_ptr sink)
      : logger_(node_name, std::move(sink)) {
    logger_.set_pattern("%Y-%m-%d %H:%M:%S.%e %n %l: %v");
  }

  void write(Severity severity, const std::string& message) {
    const bool warning = severity == Severity::warning;
    RepeatFilter::Lines lines;
    bool needs_timer = false;
    {
      const Lock lock(mutex_);
      // Pending counts are written before any informational message, because that message may be
      // the last that the process writes.
      lines = warning ? filter_.admit(message, now()) : filter_.take_counts(kNever);
      needs_timer = filter_.holds_counts() && std::exchange(timer_process_, getpid()) != getpid();
    }
    write_warnings(lines);
    if (!warning) logger_.log(spdlog::level::info, spdlog::string_view_t(message));
    if (needs_timer) start_timer();
  }

 private:
  static Instant now() { return std::chrono::steady_clock::now(); }

  void write_warnings(const RepeatFilter::Lines& lines) {
    for (const std::string& line : lines)
      logger_.log(spdlog::level::warn, spdlog::string_view_t(line));
  }

  // The timer thread writes the counts as they fall due, and ends when the flood of warnings does.
  void start_timer() {
    try {
      std::thread([self = shared_from_this()] {
        do {
          std::this_thread::sleep_for(500ms);
        } while (self->write_due_counts());
      }).detach();
    } catch (const std::system_error&) {
      // Threads have run out. The next warning tries again.
      const Lock lock(mutex_);
      timer_process_ = 0;
    }
  }

  // Returns false once no count is pending.
  bool write_due_counts() {
    RepeatFilter::Lines lines;
    bool more = false;
    {
      const Lock lock(mutex_);
      lines = filter_.take_counts(now());
      more = filter_.holds_counts();
      if (!more) timer_process_ = 0;
    }
    write_warnings(lines);
    return more;
  }

  spdlog::logger logger_;
  Mutex mutex_;
  RepeatFilter filter_ GUARDED_BY(mutex_);
  pid_t timer_process_ GUARDED_BY(mutex_) = 0;  // which has the timer; a forked child has none
};

}  // namespace

LogSink make_log_sink(const std::string& node_name, bool to_syslog) {
  spdlog::sink_ptr sink = std::make_shared<spdlog::sinks::stderr_sink_mt>();
  if (to_syslog)
    sink = std::make_shared<spdlog::sinks::syslog_sink_mt>("dormouse", LOG_PID, LOG_DAEMON, false);
  return [log = std::make_shared<NodeLog>(node_name, std::move(sink))](
             Severity severity, const std::string& message) { log->write(severity, message); };
}

}  // namespace dormouse
