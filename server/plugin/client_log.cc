#include "server/plugin/client_log.h"

#include <syslog.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdarg>

#include "server/plugin/import_table.h"

namespace dormouse {
namespace {

constexpr Duration kClientLogPeriod = 60s;
constexpr uint64_t kLinesPerPeriod = 10;
constexpr size_t kMaxLineBytes = 400;

ClientLog* capturing_log = nullptr;
thread_local bool ignoring_next_error = false;

[[gnu::format(printf, 2, 0)]] void capture(int priority, const char* format, va_list arguments) {
  if (LOG_PRI(priority) > LOG_ERR) return vsyslog(priority, format, arguments);
  if (std::exchange(ignoring_next_error, false)) return;
  const int error = errno;
  std::array<char, kMaxLineBytes> text{};
  std::vsnprintf(text.data(), text.size(), format, arguments);
  try {
    capturing_log->note(fmt::format("nbdkit: {}", text.data()));
  } catch (const std::bad_alloc&) {
    // No exception may reach nbdkit, and the message can be spared.
  }
  errno = error;
}

[[gnu::format(printf, 2, 3)]] void on_syslog(int priority, const char* format, ...) {
  va_list arguments;
  va_start(arguments, format);
  capture(priority, format, arguments);
  va_end(arguments);
}

[[gnu::format(printf, 3, 4)]] void on_fortified_syslog(int priority, int /*level*/,
                                                       const char* format, ...) {
  va_list arguments;
  va_start(arguments, format);
  capture(priority, format, arguments);
  va_end(arguments);
}

}  // namespace

void ClientLog::capture_nbdkit_errors() {
  capturing_log = this;
  // nbdkit imports one or the other, depending on _FORTIFY_SOURCE.
  redirect_import("syslog", on_syslog);
  redirect_import("__syslog_chk", on_fortified_syslog);
}

void ClientLog::ignore_next_nbdkit_error() { ignoring_next_error = true; }

void ClientLog::note(std::string_view message) {
  report_omissions();
  {
    const Lock lock(mutex_);
    if (messages_in_period_ == 0) period_ends_ = runtime_.now() + kClientLogPeriod;
    if (++messages_in_period_ > kLinesPerPeriod) return;
  }
  std::string line(message.substr(0, kMaxLineBytes));
  std::replace_if(
      line.begin(), line.end(), [](unsigned char byte) { return byte < ' ' || byte == 0x7F; }, '?');
  runtime_.log(Severity::info, line);
}

void ClientLog::report_omissions() {
  uint64_t messages = 0;
  {
    const Lock lock(mutex_);
    if (runtime_.now() >= period_ends_) messages = std::exchange(messages_in_period_, 0);
  }
  if (messages > kLinesPerPeriod)
    runtime_.info("{} more messages about clients were left out", messages - kLinesPerPeriod);
}

}  // namespace dormouse
