#include "server/gateway/relay_backend.h"

namespace dormouse {
namespace {

uint32_t flags_passed_on(NbdRequest::Kind kind, const NbdExport& server) {
  const uint32_t fua = server.can_fua ? LIBNBD_CMD_FLAG_FUA : 0U;
  if (kind == NbdRequest::Kind::zero)
    return fua | LIBNBD_CMD_FLAG_NO_HOLE | LIBNBD_CMD_FLAG_FAST_ZERO;
  return kind == NbdRequest::Kind::block_status ? LIBNBD_CMD_FLAG_REQ_ONE : fua;
}

}  // namespace

class RelayBackend::Session final : public NbdSession {
 public:
  explicit Session(RelayBackend& backend)
      : backend_(backend), size_ticket_(backend.relay_.check_size()) {}
  ~Session() override {
    if (serving_) --backend_.clients_;
  }

  std::vector<std::string> export_names() override { return {""}; }

  Result<std::optional<NbdOffer>> open(const std::string& /*name*/, Purpose purpose) override {
    // The export may have grown, and a client is told the size only once.
    if (!backend_.relay_.size_checked(size_ticket_)) return std::optional<NbdOffer>();
    if (purpose == Purpose::serve) {
      serving_ = backend_.has_had_client_ = true;
      ++backend_.clients_;
    }
    const NbdExport& abilities = backend_.relay_.info().value();
    return NbdOffer{.abilities = abilities};
  }

  void submit(NbdTask& task) override {
    backend_.waiting_.push_back(&task);
    backend_.submit_waiting();
  }

 private:
  RelayBackend& backend_;
  const Instant size_ticket_;
  bool serving_ = false;
};

std::unique_ptr<NbdSession> RelayBackend::accept(int /*socket*/) {
  return std::make_unique<Session>(*this);
}

// A relay that has given up may be full for good, but it fails every request at once.
void RelayBackend::submit_waiting() {
  for (; !waiting_.empty() && (relay_.has_room() || !relay_.failure().ok()); waiting_.pop_front())
    pass_to_relay(*waiting_.front());
}

// The relay has buffers of its own, because it keeps a write until a flush has covered it.
void RelayBackend::pass_to_relay(NbdTask& task) {
  const NbdCommand& command = task.command;
  const NbdExport& server = relay_.info().value();
  NbdRequest request{command.kind, command.range,
                     command.flags & flags_passed_on(command.kind, server)};
  // The export may have become read-only since the client connected.
  if (request.changes_data() && server.read_only) return task.complete(EPERM);
  const bool reads = command.kind == NbdRequest::Kind::read;
  if (reads) {
    request.data = std::make_shared<std::string>(command.data.size(), '\0');
  } else if (command.kind == NbdRequest::Kind::write) {
    request.data = std::make_shared<std::string>(reinterpret_cast<const char*>(command.data.data()),
                                                 command.data.size());
  } else if (command.kind == NbdRequest::Kind::block_status) {
    request.extents = std::make_shared<NbdExtents>();
  }
  request.done = [&task, data = reads ? request.data : nullptr,
                  extents = request.extents](int error) {
    if (error == 0 && data) copy_bytes(task.command.data, text_bytes(*data));
    if (error == 0 && extents) task.command.extents = std::move(*extents);
    task.complete(error);
  };
  relay_.submit(std::move(request));
}

}  // namespace dormouse
