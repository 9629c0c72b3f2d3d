// How batches of records reach the standby, over TCP or RDMA. A transport only moves bytes: the
// MirrorStream decides what is sent when, and the standby's session checks and applies it.
#pragma once

#include "cache/ring/record.h"
#include "replication/link/channel.h"

namespace dormouse {

constexpr uint64_t kMaxBatchRecords = 512;
constexpr uint64_t kMaxBatchPayloadBytes = MiB;

constexpr uint32_t kMaxBatchesInFlight = 4;

// One thread at a time may send, and another may receive acknowledgements meanwhile. Any thread may
// call close(), which fails the calls in progress and all later ones.
class BatchSender {
 public:
  virtual ~BatchSender() = default;

  // How many batches may be unacknowledged at once. It never changes.
  virtual size_t window() const = 0;
  // True if send() will not wait while no more than `bytes` are unacknowledged.
  virtual bool can_buffer(uint64_t bytes) const = 0;
  // Sends the payloads, then the records. The payloads may be read until the batch has been
  // acknowledged or revoke() has returned.
  virtual Status send(const Batch& batch, Instant deadline) = 0;
  // Returns the sequence number with which the standby acknowledges the oldest batch in flight.
  virtual Result<uint64_t> receive_acknowledgement(Instant deadline) = 0;
  // Polls for kPollLimit at most. If it returns true, receive_acknowledgement() need not wait.
  virtual bool poll_for_acknowledgement() = 0;
  // Makes sure that no payload is read any more. No other call may be in progress.
  virtual void revoke() {}
  virtual void close() = 0;
  // Posted to a send queue so far; 0 without RDMA.
  virtual uint64_t work_requests() const { return 0; }
};

// One thread uses a receiver, but any may call close(). Destroying the receiver takes away the
// sender's access to this node's memory.
class BatchReceiver {
 public:
  virtual ~BatchReceiver() = default;
  // Waits for the next batch, which has not been checked, and stays valid until acknowledge(). Its
  // payload span may be longer than its records' payloads.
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
