// What an NbdSession serves: one export that carries out requests asynchronously. Sessions call
// their backend from one thread, and no call may block. A write is durable once a later flush has
// completed, whichever session sent that flush.
#pragma once

#include "cache/base/runtime.h"
#include "server/protocol/nbd_request.h"

namespace dormouse {

class NbdBackend {
 public:
  virtual ~NbdBackend() = default;

  // The export's size and abilities, as far as they are known at present.
  virtual const NbdExport& description() const = 0;
  // Starts to find out whether the export has grown. Returns a ticket for size_checked().
  virtual Instant check_size() = 0;
  // True once description() has the answer, or once the backend has stopped waiting for it.
  virtual bool size_checked(Instant ticket) const = 0;

  // While this is false, sessions read no further requests from their clients.
  virtual bool has_room() const = 0;
  // The request's `done` runs on the caller's thread, possibly before this call returns.
  virtual void submit(NbdRequest request) = 0;
};

}  // namespace dormouse
