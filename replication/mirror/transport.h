// How batches of records reach the standby. One batch is in flight at a time: that is the credit
// which bounds the standby's landing area, and what makes later writes gather into the next batch.
#pragma once

#include "cache/ring/record.h"
#include "replication/link/channel.h"

namespace dormouse {

constexpr uint64_t kMaxBatchRecords = 512;
constexpr uint64_t kMaxBatchPayloadBytes = MiB;

// One thread at a time, but close() from any.
class BatchSender {
 public:
  virtual ~BatchSender() = default;
  // Sends the payloads, then the records, and returns the sequence number that the standby
  // acknowledges. Once it has returned, the payloads are no longer being read.
  virtual Result<uint64_t> exchange(const Batch& batch, Instant deadline) = 0;
  virtual void close() = 0;
  // Posted to a send queue so far; 0 without RDMA.
  virtual uint64_t work_requests() const { return 0; }
};

// The same threading. Destroying it takes away the sender's access to this node's memory.
class BatchReceiver {
 public:
  virtual ~BatchReceiver() = default;
  // Unchecked, and valid until the next acknowledgement. The payload may run on past the batch's.
  virtual Result<Batch> receive() = 0;
  virtual Status acknowledge(uint64_t sequence) = 0;
  virtual void close() = 0;
};

std::shared_ptr<BatchSender> make_tcp_sender(std::shared_ptr<Channel> channel);
std::shared_ptr<BatchReceiver> make_tcp_receiver(std::shared_ptr<Channel> channel);

// Sets up RDMA between the two ends of an authenticated channel, over the same addresses.
class RdmaProvider {
 public:
  virtual ~RdmaProvider() = default;
  // Fails, saying why, if this machine cannot do RDMA at all.
  virtual Status available() = 0;
  // Every payload will lie within `payload_area`.
  virtual Result<std::shared_ptr<BatchSender>> connect(Channel& channel, MutableBytes payload_area,
                                                       Instant deadline) = 0;
  virtual Result<std::shared_ptr<BatchReceiver>> accept(Channel& channel, Instant deadline) = 0;
};

std::unique_ptr<RdmaProvider> make_verbs_provider(Runtime& runtime);

}  // namespace dormouse
