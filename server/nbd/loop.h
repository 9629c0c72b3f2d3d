// One thread's part of the NBD server: an Asio event loop, the connections that it serves, and
// their buffers. A loop shares nothing with other loops, and sleeps while its clients are idle.
//
// The thread that calls run() or run_once() is the loop's thread. Other threads may call only the
// methods that say so.
#pragma once

#include <asio/io_context.hpp>
#include <asio/steady_timer.hpp>
#include <atomic>
#include <thread>
#include <unordered_map>

#include "cache/base/posix.h"
#include "server/nbd/poll_policy.h"
#include "server/nbd/transmission.h"

namespace dormouse {

class NbdConnection;

class NbdLoop {
 public:
  // `buffer_bytes` must be a power of two, and at least 8 MiB.
  NbdLoop(NbdBackend& backend, size_t buffer_bytes);
  // Drops the connections that remain. The backend must never complete a task that it still has.
  ~NbdLoop();

  // Serves for as long as the process lives.
  [[noreturn]] void run();
  // Handles one event, or returns when `limit` has passed. This form is for an owner that has work
  // of its own on the loop's thread.
  void run_once(Duration limit);
  // Gives a turn to each connection that has something to do. An owner that completes tasks between
  // calls of run_once() calls this afterwards.
  void run_ready();
  asio::io_context& context() { return context_; }

  // Any thread may call these two.
  void adopt(Descriptor socket, std::unique_ptr<NbdSession> session);
  size_t connection_count() const { return connection_count_; }

  // Every connection takes no more requests, and ends once it has answered those that it has.
  void hang_up_all();

 private:
  friend class NbdConnection;

  RequestMemory& memory() { return memory_; }
  PollPolicy& poll_policy() { return poll_policy_; }
  bool is_current_thread() const { return thread_ == std::this_thread::get_id(); }
  // Passes a completed task from another thread to the loop's.
  void hand_over(NbdTask& task);
  void take_handed_over();
  void add_ready(std::shared_ptr<NbdConnection> connection);
  void remove(NbdConnection& connection);
  // All connections receive into this buffer, each during its own turn.
  MutableBytes receive_buffer() const;
  void count_unparsed(size_t bytes_before, size_t bytes_after);
  void watch_for_stalls();

  RequestMemory memory_;
  const Buffer receive_buffer_;
  size_t unparsed_bytes_ = 0;  // of all connections together
  asio::io_context context_{1};
  asio::steady_timer stall_timer_{context_};
  PollPolicy poll_policy_;
  bool watching_for_stalls_ = false;
  bool round_is_posted_ = false;
  bool hanging_up_ = false;
  std::unordered_map<NbdConnection*, std::shared_ptr<NbdConnection>> connections_;
  std::vector<std::shared_ptr<NbdConnection>> ready_;
  std::vector<std::shared_ptr<NbdConnection>> running_;

  std::atomic<std::thread::id> thread_;
  std::atomic<size_t> connection_count_ = 0;
  alignas(64) std::atomic<NbdTask*> handed_over_ = nullptr;  // a stack, linked by NbdTask::next
};

}  // namespace dormouse
