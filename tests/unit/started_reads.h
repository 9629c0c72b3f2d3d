// Starts reads on a real device, and collects their outcomes.
#pragma once

#include <deque>
#include <filesystem>
#include <future>

#include "cache/device/device.h"

namespace dormouse::testing {

class StartedReads {
 public:
  // False if the device declines.
  bool start(Device& device, uint64_t offset, size_t size = kPageBytes) {
    Read& read = reads_.emplace_back(Read{Buffer(size)});
    const auto promise = std::make_shared<std::promise<Status>>();
    read.outcome = promise->get_future().share();
    const auto done = [promise](const Status& outcome) { promise->set_value(outcome); };
    if (device.start_read(offset, read.buffer.span(), done)) return true;
    reads_.pop_back();
    return false;
  }

  size_t count() const { return reads_.size(); }
  bool finished(size_t index) const {
    return reads_.at(index).outcome.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
  }
  // These two wait for the read.
  Status outcome(size_t index) const { return reads_.at(index).outcome.get(); }
  std::string contents(size_t index) const {
    if (!outcome(index).ok()) return outcome(index).message();
    const Bytes bytes = reads_.at(index).buffer.span();
    return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
  }

 private:
  struct Read {
    Buffer buffer;
    std::shared_future<Status> outcome;
  };
  std::deque<Read> reads_;
};

// A page that differs from every other page number's.
inline std::string numbered_page(uint64_t number) {
  return fmt::format("{:{}}", number, kPageBytes);
}

// Counts this process's threads.
inline std::ptrdiff_t count_threads() {
  return std::distance(std::filesystem::directory_iterator("/proc/self/task"), {});
}

}  // namespace dormouse::testing
