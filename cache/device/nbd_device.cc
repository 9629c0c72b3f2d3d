// A device behind an NBD URI. It shares one NbdClient among any number of threads.
//
// One thread at a time is the *driver*, which adds everybody's jobs to the client and steps it. A
// blocked caller becomes the driver if there is none, so blocking calls need no thread of the
// device's own, and the process may fork between them. The first start_read() adds a thread that
// drives whenever started reads are unfinished.
#include <pthread.h>

#include <cerrno>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <thread>

#include "cache/device/nbd_client.h"

namespace dormouse {
namespace {

class NbdDevice final : public NbdExportDevice {
 public:
  NbdDevice(DeviceInfo info, const NbdExport& found, std::unique_ptr<NbdClient> client)
      : NbdExportDevice(std::move(info), found), client_(std::move(client)) {}
  NbdDevice(const NbdDevice&) = delete;
  NbdDevice& operator=(const NbdDevice&) = delete;

  ~NbdDevice() override {
    if (!thread_.joinable()) return;
    {
      const std::lock_guard lock(mutex_);
      closing_ = true;
    }
    driver_wanted_.notify_one();
    client_->interrupt_for_good();
    thread_.join();
    for (Call* call : submitted_) client_->add(*call);
    finish_started_reads(client_->close());
  }

  Status flush() override { return run({.kind = Kind::flush}).outcome; }
  void abandon_unflushed() override { run({.kind = Kind::abandon_unflushed}); }

  Status write_many(std::span<const Write> writes) override {
    std::vector<Call> calls;
    for (const auto& [offset, data] : writes) {
      if (aligned(offset, data)) {
        add_write_calls(offset, data, calls);
      } else {
        TRY(write(offset, data));
      }
    }
    return run_all(calls);
  }

 private:
  using Kind = NbdClientRequest::Kind;

  struct Call : NbdClient::Job {
    ReadDone done;                 // of a started read, whose Call the device owns
    size_t* unfinished = nullptr;  // of a blocked caller: counts its calls, under mutex_
  };

  Status read_sectors(uint64_t offset, MutableBytes out) override {
    return run(read_request(offset, out)).outcome;
  }

  Status write_sectors(uint64_t offset, Bytes data) override {
    std::vector<Call> calls;
    add_write_calls(offset, data, calls);
    return run_all(calls);
  }

  Result<bool> send_zero(Range sectors, uint32_t flags) override {
    const Call call = run({.kind = Kind::zero, .range = sectors, .flags = flags});
    if (call.request.error_number == ENOTSUP || call.request.error_number == EINVAL) return false;
    TRY(call.outcome);
    return true;
  }

  NbdExtents block_status(Range sectors) override {
    Call call = run({.kind = Kind::block_status, .range = sectors});
    return call.outcome.ok() ? std::move(call.request.extents) : NbdExtents();
  }

  bool start_read_sectors(uint64_t offset, MutableBytes out, ReadDone& done) override {
    const std::lock_guard lock(mutex_);
    if (!thread_.joinable() && !start_thread()) return false;
    submit(*new Call{{read_request(offset, out)}, std::move(done)});
    ++started_reads_;
    if (!has_driver_) driver_wanted_.notify_one();
    return true;
  }

  static NbdClientRequest read_request(uint64_t offset, MutableBytes out) {
    return {.kind = Kind::read, .range = Range::sized(offset, out.size()), .buffer = out};
  }

  void add_write_calls(uint64_t offset, Bytes data, std::vector<Call>& calls) const {
    const Range all = Range::sized(offset, data.size());
    CHECK(all.end <= info().size_bytes);
    for (const Range piece : Pieces(all, NbdClient::kMaxWriteBytes))
      calls.push_back({{{.kind = Kind::write, .range = piece, .data = all.slice(data, piece)}}});
  }

  Call run(NbdClientRequest request) {
    Call call{{std::move(request)}};
    std::ignore = run_all({&call, 1});
    return call;
  }

  // Returns when every call has finished, with the first failure among them.
  Status run_all(std::span<Call> calls) {
    size_t unfinished = calls.size();
    std::unique_lock lock(mutex_);
    for (Call& call : calls) {
      call.unfinished = &unfinished;
      submit(call);
    }
    for (;;) {
      caller_may_go_on_.wait(lock, [&] { return unfinished == 0 || !has_driver_; });
      if (unfinished == 0) break;
      drive_while(lock, [&] { return unfinished > 0; });
    }
    for (const Call& call : calls) TRY(call.outcome);
    return {};
  }

  // The next three require mutex_.

  void submit(Call& call) {
    if (has_driver_ && submitted_.empty()) client_->interrupt();
    submitted_.push_back(&call);
  }

  bool start_thread() {
    try {
      thread_ = std::thread([this] { drive_started_reads(); });
    } catch (const std::system_error&) {
      return false;
    }
    return true;
  }

  template <class Predicate>
  void drive_while(std::unique_lock<std::mutex>& lock, Predicate wanted) {
    has_driver_ = true;
    while (wanted()) {
      for (Call* call : submitted_) client_->add(*call);
      submitted_.clear();
      lock.unlock();
      const NbdClient::Jobs finished = client_->step();
      const NbdClient::Jobs of_callers = finish_started_reads(finished);
      lock.lock();
      started_reads_ -= finished.size() - of_callers.size();
      for (NbdClient::Job* job : of_callers) {
        if (--*static_cast<Call*>(job)->unfinished == 0) caller_may_go_on_.notify_all();
      }
    }
    has_driver_ = false;
    caller_may_go_on_.notify_all();
    if (started_reads_ > 0) driver_wanted_.notify_one();
  }

  void drive_started_reads() {
    pthread_setname_np(pthread_self(), "dm-nbd-disk");
    std::unique_lock lock(mutex_);
    while (!closing_) {
      driver_wanted_.wait(lock, [&] { return closing_ || (started_reads_ > 0 && !has_driver_); });
      drive_while(lock, [&] { return started_reads_ > 0 && !closing_; });
    }
  }

  // Returns the other jobs, for which callers are blocked.
  static NbdClient::Jobs finish_started_reads(const NbdClient::Jobs& finished) {
    NbdClient::Jobs others;
    for (NbdClient::Job* job : finished) {
      if (auto* call = static_cast<Call*>(job); call->done) {
        const std::unique_ptr<Call> owned(call);
        call->done(call->outcome);
      } else {
        others.push_back(job);
      }
    }
    return others;
  }

  const std::unique_ptr<NbdClient> client_;  // for the driver

  // These are the system's own, and not the runtime's: this device never runs in a simulation.
  std::mutex mutex_;  // over all that follows
  std::condition_variable caller_may_go_on_;
  std::condition_variable driver_wanted_;
  std::vector<Call*> submitted_;  // not yet added to the client
  size_t started_reads_ = 0;
  bool has_driver_ = false;
  bool closing_ = false;
  std::thread thread_;
};

}  // namespace

Result<std::unique_ptr<Device>> open_nbd_device(const std::string& uri) {
  TRY_ASSIGN(NbdUri parsed, NbdUri::parse_for_connecting(uri, {}));
  auto client = std::make_unique<NbdClient>(std::move(parsed));
  TRY_ASSIGN(const NbdExport found, client->connect());
  DeviceInfo info = NbdExportDevice::describe(uri, found);
  info.cancels_reads = true;
  return std::make_unique<NbdDevice>(std::move(info), found, std::move(client));
}

}  // namespace dormouse
