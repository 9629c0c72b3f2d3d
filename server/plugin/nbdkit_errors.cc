#include "server/plugin/nbdkit_errors.h"

#include <syslog.h>

#include <array>
#include <cerrno>
#include <cstdarg>

#include "server/plugin/import_table.h"

namespace dormouse {
namespace {

ClientLog* capturing_log = nullptr;
thread_local bool ignoring_next_error = false;

[[gnu::format(printf, 2, 0)]] void capture(int priority, const char* format, va_list arguments) {
  if (LOG_PRI(priority) > LOG_ERR) return vsyslog(priority, format, arguments);
  if (std::exchange(ignoring_next_error, false)) return;
  const int error = errno;
  std::array<char, ClientLog::kMaxLineBytes> text{};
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

void capture_nbdkit_errors(ClientLog& log) {
  capturing_log = &log;
  // nbdkit imports one or the other, depending on _FORTIFY_SOURCE.
  redirect_import("syslog", on_syslog);
  redirect_import("__syslog_chk", on_fortified_syslog);
}

void ignore_next_nbdkit_error() { ignoring_next_error = true; }

}  // namespace dormouse
