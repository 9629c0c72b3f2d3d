#pragma once

#include <rdma/rdma_cma.h>

#include <optional>

#include "cache/base/posix.h"

namespace dormouse {

// One reliable RDMA connection, made with librdmacm, and the verbs objects under it. One thread
// sets it up. Afterwards one thread may post while another waits in next_completion(), and any
// thread may call close().
class QueuePair {
 public:
  explicit QueuePair(Runtime& runtime);
  ~QueuePair();
  QueuePair(const QueuePair&) = delete;
  QueuePair& operator=(const QueuePair&) = delete;

  // The end that listens: listen() gives the port, await_request() takes only a caller with the
  // token.
  Result<uint16_t> listen(const std::string& host);
  Status await_request(uint64_t token, Instant deadline);
  Status accept(Instant deadline);
  // The end that connects.
  Status resolve(const std::string& local_host, const std::string& host, uint16_t port,
                 Instant deadline);
  Status connect(uint64_t token, Instant deadline);

  // After await_request() or resolve(). The region lasts until revoke().
  Result<ibv_mr*> register_memory(MutableBytes bytes, bool remote_write);
  Status post_send(ibv_send_wr& first);
  Status post_receive(ibv_sge* entry);
  // The next completion, which succeeded.
  Result<ibv_wc> next_completion(Instant deadline);
  // The same, but it returns nothing instead of waiting.
  Result<std::optional<ibv_wc>> take_completion();

  void close();
  // On return neither adapter reads or writes the registered memory any more.
  void revoke();

 private:
  Status open(rdma_cm_id*& id);
  Status create_queues();
  Status wait_readable(int fd, Instant deadline);
  Result<rdma_cm_event*> next_event(Instant deadline);
  Status expect(rdma_cm_event_type type, Instant deadline);

  Runtime& runtime_;
  Descriptor closed_;  // an eventfd
  rdma_event_channel* events_ = nullptr;
  rdma_cm_id* listener_ = nullptr;
  rdma_cm_id* id_ = nullptr;
  ibv_pd* domain_ = nullptr;
  ibv_comp_channel* notifications_ = nullptr;
  ibv_cq* completions_ = nullptr;
  bool armed_ = false;
  std::vector<ibv_mr*> regions_;
};

}  // namespace dormouse
