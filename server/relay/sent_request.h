// A request that the relay has sent and that is not yet complete. A request that is too large for
// the server goes as several commands, and this struct gathers their outcomes. libnbd calls back
// into it on the relay's thread, so it must not move while a command is in flight.
#pragma once

#include <libnbd.h>

#include <cerrno>
#include <cstdint>
#include <vector>

#include "server/protocol/nbd_request.h"

namespace dormouse {

// These errors say nothing about the request itself, which will be sent again.
inline bool means_lost_connection(int error_number) {
  return error_number == ESHUTDOWN || error_number == ENOTCONN;
}

struct SentRequest {
  void command_ended(int error_number) {
    if (outcome == 0 || means_lost_connection(error_number)) outcome = error_number;
    if (--commands_left == 0) answered->push_back(id);
  }

  nbd_completion_callback completion() {
    return {[](void* self, int* error) {
              static_cast<SentRequest*>(self)->command_ended(*error);
              return 1;
            },
            this, nullptr};
  }

  NbdRequest request;
  bool restoring = false;  // the request is an unflushed write that is being sent again
  uint64_t covers = 0;     // how many writes had been answered when the request was sent
  std::vector<uint64_t>* answered = nullptr;  // receives `id` when the last command has ended
  uint64_t id = 0;
  size_t commands_left = 0;
  int outcome = 0;  // the first error, unless a later one means a lost connection
};

}  // namespace dormouse
