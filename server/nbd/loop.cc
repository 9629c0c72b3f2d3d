#include "server/nbd/loop.h"

#include <asio/dispatch.hpp>
#include <asio/post.hpp>

#include "cache/base/polling.h"
#include "server/nbd/connection.h"

namespace dormouse {
namespace {

constexpr size_t kReceiveBytes = 256 * KiB;
// A connection that has to wait for buffers keeps the input that it could not use. Once the
// connections keep this much between them, they receive only a page at a time.
constexpr size_t kMaxUnparsedBytes = 2 * MiB;

}  // namespace

NbdLoop::NbdLoop(NbdBackend& backend, size_t buffer_bytes)
    : memory_(backend, buffer_bytes), receive_buffer_(kReceiveBytes) {
  CHECK(memory_.buffers.max_buffer_bytes() >= NbdTransmission::kPieceBytes);
  // Without this, the context would stop whenever nothing is waiting on it.
  context_.get_executor().on_work_started();
}

NbdLoop::~NbdLoop() = default;

void NbdLoop::run() {
  thread_ = std::this_thread::get_id();
  for (;;) {
    if (poll_policy_.should_poll()) {
      poll_policy_.note_poll(poll_briefly([this] { return context_.poll_one() > 0; }));
    } else {
      context_.run_one();
    }
  }
}

void NbdLoop::run_once(Duration limit) {
  thread_ = std::this_thread::get_id();
  limit > 0s ? context_.run_one_for(limit) : context_.poll_one();
}

void NbdLoop::adopt(Descriptor socket, std::unique_ptr<NbdSession> session) {
  ++connection_count_;
  asio::dispatch(
      context_, [this, socket = std::move(socket), session = std::move(session)]() mutable {
        const auto connection =
            std::make_shared<NbdConnection>(*this, std::move(socket), std::move(session));
        connections_.emplace(connection.get(), connection);
        hanging_up_ ? connection->hang_up() : connection->schedule();
        run_ready();
      });
}

void NbdLoop::remove(NbdConnection& connection) {
  connections_.erase(&connection);
  --connection_count_;
  if (connections_.empty()) memory_.buffers.trim();
}

void NbdLoop::hang_up_all() {
  hanging_up_ = true;
  for (const auto& [key, connection] : connections_) connection->hang_up();
  run_ready();
}

void NbdLoop::add_ready(std::shared_ptr<NbdConnection> connection) {
  ready_.push_back(std::move(connection));
}

// A further round goes through Asio's queue, so that other sockets are looked at in between.
void NbdLoop::run_ready() {
  running_.swap(ready_);
  for (const auto& connection : running_) connection->take_turn();
  running_.clear();
  memory_.buffers.wake_waiters();
  watch_for_stalls();
  if (ready_.empty() || std::exchange(round_is_posted_, true)) return;
  asio::post(context_, [this] {
    round_is_posted_ = false;
    run_ready();
  });
}

// Only the task that finds the stack empty wakes the loop, so a burst costs one wake-up.
void NbdLoop::hand_over(NbdTask& task) {
  NbdTask* newest = handed_over_.load();
  do {
    task.next = newest;
  } while (!handed_over_.compare_exchange_weak(newest, &task));
  if (newest == nullptr) asio::post(context_, [this] { take_handed_over(); });
}

void NbdLoop::take_handed_over() {
  TaskQueue oldest_first;
  for (NbdTask* task = handed_over_.exchange(nullptr); task != nullptr;)
    oldest_first.push_front(*std::exchange(task, task->next));
  while (!oldest_first.empty()) {
    NbdTask& task = oldest_first.pop_front();
    task.owner->on_task_completed(task);
  }
  run_ready();
}

MutableBytes NbdLoop::receive_buffer() const {
  return receive_buffer_.span(0, unparsed_bytes_ < kMaxUnparsedBytes ? kReceiveBytes : kPageBytes);
}

void NbdLoop::count_unparsed(size_t bytes_before, size_t bytes_after) {
  unparsed_bytes_ = unparsed_bytes_ - bytes_before + bytes_after;
}

void NbdLoop::watch_for_stalls() {
  if (watching_for_stalls_ || !memory_.buffers.has_starving()) return;
  watching_for_stalls_ = true;
  stall_timer_.expires_after(1s);
  stall_timer_.async_wait([this](asio::error_code) {
    watching_for_stalls_ = false;
    for (const auto& [key, connection] : connections_) connection->check_for_stall();
    run_ready();
  });
}

}  // namespace dormouse
