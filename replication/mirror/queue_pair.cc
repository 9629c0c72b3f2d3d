#include "replication/mirror/queue_pair.h"

#include <netdb.h>
#include <poll.h>
#include <sys/eventfd.h>

#include <array>

namespace dormouse {
namespace {

constexpr int kQueueDepth = 32;
constexpr int kResolveMilliseconds = 2000;

Result<sockaddr_storage> socket_address(const std::string& host, uint16_t port) {
  const addrinfo hints{.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV};
  addrinfo* found = nullptr;
  if (getaddrinfo(host.c_str(), std::to_string(port).c_str(), &hints, &found) != 0) {
    return fail(Fault::invalid, "{} is not an IP address", host);
  }
  sockaddr_storage address{};
  std::memcpy(&address, found->ai_addr, found->ai_addrlen);
  freeaddrinfo(found);
  return address;
}

sockaddr* generic(sockaddr_storage& address) { return reinterpret_cast<sockaddr*>(&address); }

Status check(bool succeeded, const char* what) {
  return succeeded ? Status() : system_failure(errno, what);
}

rdma_conn_param connection_parameters() {
  // Soft-RoCE takes 7 retries to mean for ever.
  return {.retry_count = 6, .rnr_retry_count = 6};
}

}  // namespace

QueuePair::QueuePair(Runtime& runtime) : runtime_(runtime), closed_(eventfd(0, EFD_CLOEXEC)) {}

QueuePair::~QueuePair() {
  revoke();
  if (completions_ != nullptr) ibv_destroy_cq(completions_);
  if (notifications_ != nullptr) ibv_destroy_comp_channel(notifications_);
  if (domain_ != nullptr) ibv_dealloc_pd(domain_);
  if (id_ != nullptr) rdma_destroy_id(id_);
  if (listener_ != nullptr) rdma_destroy_id(listener_);
  if (events_ != nullptr) rdma_destroy_event_channel(events_);
}

// The error state alone does not wait for a Write that is being placed; destruction does.
void QueuePair::revoke() {
  if (id_ != nullptr && id_->qp != nullptr) {
    rdma_disconnect(id_);
    rdma_destroy_qp(id_);
  }
  for (ibv_mr* region : std::exchange(regions_, {})) ibv_dereg_mr(region);
}

void QueuePair::close() { eventfd_write(closed_.get(), 1); }

Status QueuePair::open(rdma_cm_id*& id) {
  events_ = rdma_create_event_channel();
  TRY(check(events_ != nullptr && closed_.valid(),
            "cannot open the RDMA connection manager (module rdma_ucm)"));
  return check(rdma_create_id(events_, &id, nullptr, RDMA_PS_TCP) == 0, "rdma_create_id");
}

Status QueuePair::wait_readable(int fd, Instant deadline) {
  for (;;) {
    const Duration left =
        deadline == kNever ? Duration(1h) : std::max(deadline - runtime_.now(), Duration());
    std::array<pollfd, 2> watched{{{closed_.get(), POLLIN, 0}, {fd, POLLIN, 0}}};
    poll(watched.data(), watched.size(),
         static_cast<int>(std::chrono::ceil<std::chrono::milliseconds>(left).count()));
    if (watched[0].revents != 0) return fail(Fault::io, "the RDMA connection was closed");
    if (watched[1].revents != 0) return {};
    if (left == Duration()) return fail(Fault::timeout, "no answer over RDMA in time");
  }
}

Result<rdma_cm_event*> QueuePair::next_event(Instant deadline) {
  TRY(wait_readable(events_->fd, deadline));
  rdma_cm_event* event = nullptr;
  TRY(check(rdma_get_cm_event(events_, &event) == 0, "rdma_get_cm_event"));
  return event;
}

Status QueuePair::expect(rdma_cm_event_type type, Instant deadline) {
  TRY_ASSIGN(rdma_cm_event * event, next_event(deadline));
  const rdma_cm_event_type found = event->event;
  rdma_ack_cm_event(event);
  return found == type ? Status()
                       : fail(Fault::io, "RDMA connection failed: {}", rdma_event_str(found));
}

Result<uint16_t> QueuePair::listen(const std::string& host) {
  TRY(open(listener_));
  TRY_ASSIGN(sockaddr_storage address, socket_address(host, 0));
  if (rdma_bind_addr(listener_, generic(address)) != 0)
    return fail(Fault::io, "no RDMA device has the address {}", host);
  TRY(check(rdma_listen(listener_, 1) == 0, "rdma_listen"));
  return ntohs(rdma_get_src_port(listener_));
}

Status QueuePair::await_request(uint64_t token, Instant deadline) {
  while (id_ == nullptr) {
    TRY_ASSIGN(rdma_cm_event * event, next_event(deadline));
    rdma_cm_id* caller = event->event == RDMA_CM_EVENT_CONNECT_REQUEST ? event->id : nullptr;
    const rdma_conn_param& offer = event->param.conn;
    const bool invited = caller != nullptr && offer.private_data_len >= sizeof token &&
                         std::memcmp(offer.private_data, &token, sizeof token) == 0;
    rdma_ack_cm_event(event);
    if (invited) {
      id_ = caller;
    } else if (caller != nullptr) {
      rdma_reject(caller, nullptr, 0);
      rdma_destroy_id(caller);
    }
  }
  rdma_destroy_id(std::exchange(listener_, nullptr));
  return create_queues();
}

Status QueuePair::accept(Instant deadline) {
  rdma_conn_param parameters = connection_parameters();
  TRY(check(rdma_accept(id_, &parameters) == 0, "rdma_accept"));
  return expect(RDMA_CM_EVENT_ESTABLISHED, deadline);
}

Status QueuePair::resolve(const std::string& local_host, const std::string& host, uint16_t port,
                          Instant deadline) {
  TRY(open(id_));
  TRY_ASSIGN(sockaddr_storage source, socket_address(local_host, 0));
  TRY_ASSIGN(sockaddr_storage destination, socket_address(host, port));
  if (rdma_resolve_addr(id_, generic(source), generic(destination), kResolveMilliseconds) != 0) {
    return fail(Fault::io, "no RDMA device has the address {}", local_host);
  }
  TRY(expect(RDMA_CM_EVENT_ADDR_RESOLVED, deadline));
  TRY(check(rdma_resolve_route(id_, kResolveMilliseconds) == 0, "rdma_resolve_route"));
  TRY(expect(RDMA_CM_EVENT_ROUTE_RESOLVED, deadline));
  return create_queues();
}

Status QueuePair::connect(uint64_t token, Instant deadline) {
  rdma_conn_param parameters = connection_parameters();
  parameters.private_data = &token;
  parameters.private_data_len = sizeof token;
  TRY(check(rdma_connect(id_, &parameters) == 0, "rdma_connect"));
  return expect(RDMA_CM_EVENT_ESTABLISHED, deadline);
}

Status QueuePair::create_queues() {
  if (id_->verbs->device->transport_type == IBV_TRANSPORT_IWARP) {
    return fail(Fault::io, "iWARP has no RDMA Write with immediate data");
  }
  // 4.096 us x 2^16 a try, where the default would take two seconds.
  uint8_t ack_timeout = 16;
  rdma_set_option(id_, RDMA_OPTION_ID, RDMA_OPTION_ID_ACK_TIMEOUT, &ack_timeout,
                  sizeof ack_timeout);
  domain_ = ibv_alloc_pd(id_->verbs);
  TRY(check(domain_ != nullptr, "ibv_alloc_pd"));
  notifications_ = ibv_create_comp_channel(id_->verbs);
  TRY(check(notifications_ != nullptr, "ibv_create_comp_channel"));
  completions_ = ibv_create_cq(id_->verbs, 2 * kQueueDepth, nullptr, notifications_, 0);
  TRY(check(completions_ != nullptr, "ibv_create_cq"));
  ibv_qp_init_attr attributes{.send_cq = completions_,
                              .recv_cq = completions_,
                              .cap = {.max_send_wr = kQueueDepth,
                                      .max_recv_wr = kQueueDepth,
                                      .max_send_sge = 1,
                                      .max_recv_sge = 1,
                                      .max_inline_data = sizeof(uint64_t)},
                              .qp_type = IBV_QPT_RC};
  return check(rdma_create_qp(id_, domain_, &attributes) == 0, "rdma_create_qp");
}

Result<ibv_mr*> QueuePair::register_memory(MutableBytes bytes, bool remote_write) {
  const unsigned access = IBV_ACCESS_LOCAL_WRITE | (remote_write ? IBV_ACCESS_REMOTE_WRITE : 0);
  ibv_mr* region = (ibv_reg_mr)(domain_, bytes.data(), bytes.size(), static_cast<int>(access));
  if (region == nullptr) {
    return system_failure(errno, fmt::format("cannot register {} for RDMA (see `ulimit -l`)",
                                             format_size(bytes.size())));
  }
  regions_.push_back(region);
  return region;
}

Status QueuePair::post_send(ibv_send_wr& first) {
  ibv_send_wr* refused = nullptr;
  const int error = ibv_post_send(id_->qp, &first, &refused);
  return error == 0 ? Status() : system_failure(error, "ibv_post_send");
}

Status QueuePair::post_receive(ibv_sge* entry) {
  ibv_recv_wr request{.sg_list = entry, .num_sge = entry != nullptr ? 1 : 0};
  ibv_recv_wr* refused = nullptr;
  const int error = ibv_post_recv(id_->qp, &request, &refused);
  return error == 0 ? Status() : system_failure(error, "ibv_post_recv");
}

Result<std::optional<ibv_wc>> QueuePair::take_completion() {
  ibv_wc completion{};
  const int count = ibv_poll_cq(completions_, 1, &completion);
  if (count < 0) return fail(Fault::io, "ibv_poll_cq failed");
  if (count == 0) return std::optional<ibv_wc>();
  if (completion.status == IBV_WC_SUCCESS) return std::optional(completion);
  return fail(Fault::io, "RDMA failed: {}", ibv_wc_status_str(completion.status));
}

Result<ibv_wc> QueuePair::next_completion(Instant deadline) {
  for (;;) {
    TRY_ASSIGN(const std::optional<ibv_wc> completion, take_completion());
    if (completion) return *completion;
    // Polls once more after arming: a completion may have come just before.
    if (!std::exchange(armed_, true)) {
      TRY(check(ibv_req_notify_cq(completions_, 0) == 0, "ibv_req_notify_cq"));
      continue;
    }
    TRY(wait_readable(notifications_->fd, deadline));
    ibv_cq* queue = nullptr;
    void* context = nullptr;
    TRY(check(ibv_get_cq_event(notifications_, &queue, &context) == 0, "ibv_get_cq_event"));
    ibv_ack_cq_events(queue, 1);
    armed_ = false;
  }
}

}  // namespace dormouse
