#include "server/frontend/client_log.h"

#include <algorithm>

namespace dormouse {
namespace {

constexpr Duration kClientLogPeriod = 60s;
constexpr uint64_t kLinesPerPeriod = 10;

}  // namespace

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
