#include "server/builtin/node_backend.h"

#include "server/frontend/client_request.h"
#include "server/frontend/exports.h"

namespace dormouse {
namespace {

// A client takes its socket and the duplicate in its Client, and no thread.
constexpr Demand kDemandOfOneClient{.threads = 0, .descriptors = 2};

class NodeTask final : public NbdTask, private IoCompletion {
 public:
  void start(NodeProcess& process, Client& client) {
    ClientRequest& started = client_request_.emplace(process, client, command);
    if (const std::optional<int> answer = started.begin()) return NbdTask::complete(*answer);
    client.port.submit(started.io(), *this);
  }

 private:
  void complete(const Status& outcome) override {
    NbdTask::complete(client_request_.value().end(outcome));
  }

  std::optional<ClientRequest> client_request_;
};

// Nothing here depends on the devices, so that both nodes tell clients the same.
NbdOffer offer_to(const NodeProcess& process, const Client& client) {
  return {.name = client.volume.name,
          .description = label_of(process, client).text(),
          .abilities = {.size_bytes = client.volume.size_bytes(),
                        .read_only = client.read_only,
                        .can_fua = true,
                        .can_zero = !client.read_only,
                        .can_fast_zero = !client.read_only,
                        .can_trim = !client.read_only,
                        .can_cache = true},
          .buffer_share = client.volume.id};
}

class NodeSession final : public NbdSession {
 public:
  NodeSession(NodeProcess& process, int socket, const ClientAddress& peer)
      : process_(process), socket_(socket), peer_(peer) {}
  ~NodeSession() override {
    if (client_ != nullptr) close_export(process_, *client_);
  }

  std::vector<std::string> export_names() override { return dormouse::export_names(process_); }

  Result<std::optional<NbdOffer>> open(const std::string& name, Purpose purpose) override {
    const Instant first_asked_at = waiting_since_.value_or(process_.runtime().now());
    waiting_since_.reset();
    Result<Client*> opened = open_export(process_, name, socket_, first_asked_at);
    if (!opened.ok()) {
      log_refusal(process_, peer_, opened.status());
      return opened.status();
    }
    if (*opened == nullptr) {
      waiting_since_ = first_asked_at;
      return std::optional<NbdOffer>();
    }
    NbdOffer offer = offer_to(process_, **opened);
    if (purpose == Purpose::serve) {
      client_ = *opened;
    } else {
      close_export(process_, **opened);
    }
    return offer;
  }

  void submit(NbdTask& task) override { static_cast<NodeTask&>(task).start(process_, *client_); }
  void unplug() override { client_->port.unplug(); }
  void unplug_and_poll() override { client_->port.unplug_and_poll(); }

  void report(const std::string& misbehaviour) override {
    // If the node has dropped the client, the failure of its socket is no news.
    if (client_ != nullptr && client_->dropped) return;
    process_.client_log().note(
        fmt::format("{} was disconnected: {}", peer_.name_for_log(), misbehaviour));
  }

 private:
  NodeProcess& process_;
  const int socket_;
  const ClientAddress peer_;
  std::optional<Instant> waiting_since_;  // for a gateway's earlier connections to be fenced
  Client* client_ = nullptr;
};

}  // namespace

std::unique_ptr<NbdSession> NodeBackend::accept(int socket) {
  const ClientAddress peer = ClientAddress::of_socket(socket);
  if (!check_may_connect(process_, peer).ok()) return nullptr;
  if (const Status room = process_.admission().check_room(kDemandOfOneClient); !room.ok()) {
    report_accept_failure(room);
    return nullptr;
  }
  return std::make_unique<NodeSession>(process_, socket, peer);
}

std::unique_ptr<NbdTask> NodeBackend::make_task() { return std::make_unique<NodeTask>(); }

}  // namespace dormouse
