// The unit of work that the NBD server gives to its backend. A task is a client's whole request, or
// one piece of a large read or write. From submit() until complete(), the task and the memory of
// its command belong to the backend.
#pragma once

#include <array>
#include <cerrno>
#include <list>
#include <utility>

#include "server/protocol/nbd_command.h"

namespace dormouse {

struct NbdTask;
struct OpenRequest;

// The outcome of a task whose client must lose its connection and be told nothing.
constexpr int kDropClient = ESHUTDOWN;

class NbdTaskOwner {
 public:
  virtual ~NbdTaskOwner() = default;
  // Any thread may call this.
  virtual void on_task_completed(NbdTask& task) = 0;
};

struct NbdTask {
  virtual ~NbdTask() = default;

  // Takes 0, an errno value for the client, or kDropClient. Call it once, on any thread, during
  // submit() or later. It does not block, and the task must not be touched afterwards.
  void complete(int error_number) {
    error = error_number;
    owner->on_task_completed(*this);
  }

  NbdCommand command;

  // The remaining members are the server's own.
  NbdTaskOwner* owner = nullptr;
  std::list<OpenRequest>::iterator request;
  Buffer buffer;
  int error = 0;
  std::array<std::byte, 28> header{};  // has room for the longest header of a reply
  Bytes unsent_header;
  Bytes unsent_payload;
  bool ends_request = false;
  NbdTask* next = nullptr;  // in whichever queue holds the task
};

// A queue that allocates nothing and does not own its tasks. For one thread.
class TaskQueue {
 public:
  bool empty() const { return first_ == nullptr; }
  NbdTask* front() const { return first_; }

  void push_back(NbdTask& task) {
    task.next = nullptr;
    (empty() ? first_ : last_->next) = &task;
    last_ = &task;
  }
  void push_front(NbdTask& task) {
    if (empty()) last_ = &task;
    task.next = std::exchange(first_, &task);
  }
  NbdTask& pop_front() { return *std::exchange(first_, first_->next); }

 private:
  NbdTask* first_ = nullptr;
  NbdTask* last_ = nullptr;
};

}  // namespace dormouse
