// What the NBD server serves. A node and the gateway each implement these two interfaces.
//
// The server promises its clients multi-conn, so a backend must make a write durable once any later
// flush has completed, whichever session sent that flush.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "server/nbd/task.h"
#include "server/tls/server_credentials.h"

namespace dormouse {

// What a client is told about an export. The server always offers flush, multi-conn and block
// status, and has its own limits on the size of a request, whatever `abilities` says of those.
struct NbdOffer {
  std::string name;  // without any alias that the client used
  std::string description;
  NbdExport abilities;
  // Sessions with the same number share one part of the buffers, so that requests which are stuck
  // on one disk leave buffers for the others.
  uint32_t buffer_share = 0;
};

// The backend's side of one connection. Only the connection's loop calls it, and no call may block.
// It is destroyed once the connection has ended and all of its tasks have completed.
class NbdSession {
 public:
  enum class Purpose { describe, serve };

  virtual ~NbdSession() = default;

  virtual std::vector<std::string> export_names() = 0;
  // Fails if the client may not have the export. An empty result means that the answer is not known
  // yet, and the server then asks again every few milliseconds.
  virtual Result<std::optional<NbdOffer>> open(const std::string& name, Purpose purpose) = 0;

  // Starts a task, whose command lies within the export that was opened to serve. The task must
  // complete eventually, even if the connection ends.
  virtual void submit(NbdTask& task) = 0;
  // Follows each burst of submits.
  virtual void unplug() {}
  // Takes the place of unplug() when the loop has nothing else to do. It may poll for kPollLimit.
  virtual void unplug_and_poll() { unplug(); }

  // Tells why the server is ending the connection, when the client is at fault.
  virtual void report(const std::string& /*misbehaviour*/) {}
};

// All loops may call a backend at once.
class NbdBackend {
 public:
  virtual ~NbdBackend() = default;

  // Returns null to refuse the client. The socket stays open for as long as the session lives, and
  // any thread may end the connection with shutdown(2). The acceptor's thread makes this call.
  virtual std::unique_ptr<NbdSession> accept(int socket) = 0;
  // The acceptor could not take a connection, because the host or the server is at a limit.
  virtual void report_accept_failure(const Status& /*why*/) {}

  // A backend may derive from NbdTask to keep its own state there. Tasks are used again and again,
  // by any session, so that a request allocates nothing.
  virtual std::unique_ptr<NbdTask> make_task() { return std::make_unique<NbdTask>(); }

  // A backend either requires TLS or does not offer it.
  virtual bool requires_tls() const { return false; }
  virtual ServerCredentials::Pointer credentials_for_new_session() { return nullptr; }
};

}  // namespace dormouse
