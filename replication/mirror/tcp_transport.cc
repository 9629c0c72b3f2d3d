#include "replication/mirror/transport.h"

namespace dormouse {
namespace {

struct BatchHeader {
  uint32_t record_count;
  uint32_t payload_bytes;
};

class TcpSender final : public BatchSender {
 public:
  explicit TcpSender(std::shared_ptr<Channel> channel) : channel_(std::move(channel)) {}

  // The connection's own flow control protects the standby, so every release can take a full
  // window.
  size_t window() const override { return kMaxBatchesInFlight; }
  bool can_buffer(uint64_t bytes) const override { return bytes <= channel_->send_buffer_bytes(); }

  Status send(const Batch& batch, Instant deadline) override {
    const BatchHeader header{static_cast<uint32_t>(batch.records.size()),
                             static_cast<uint32_t>(batch.payload.size())};
    return channel_->send(
        {bytes_of(header), batch.payload, std::as_bytes(std::span(batch.records))}, deadline);
  }

  Result<uint64_t> receive_acknowledgement(Instant deadline) override {
    uint64_t acknowledged = 0;
    TRY(channel_->receive(std::as_writable_bytes(std::span(&acknowledged, 1)), deadline));
    return acknowledged;
  }
  bool poll_for_acknowledgement() override { return channel_->poll_for_message(sizeof(uint64_t)); }
  void close() override { channel_->close(); }

 private:
  std::shared_ptr<Channel> channel_;
};

class TcpReceiver final : public BatchReceiver {
 public:
  explicit TcpReceiver(std::shared_ptr<Channel> channel) : channel_(std::move(channel)) {}

  Result<Batch> receive() override {
    BatchHeader header{};
    TRY(channel_->receive(std::as_writable_bytes(std::span(&header, 1)), kNever));
    if (header.record_count > kMaxBatchRecords || header.payload_bytes > kMaxBatchPayloadBytes) {
      return fail(Fault::invalid, "the peer sent an oversized batch");
    }
    const size_t size = header.payload_bytes + header.record_count * sizeof(Record);
    if (landing_.size() < size) landing_ = Buffer(std::bit_ceil(size));
    TRY(channel_->receive(landing_.span(0, size), kNever));
    Batch batch{std::vector<Record>(header.record_count), landing_.span(0, header.payload_bytes)};
    copy_bytes(std::as_writable_bytes(std::span(batch.records)),
               landing_.span(0, size).subspan(header.payload_bytes));
    return batch;
  }
  Status acknowledge(uint64_t sequence) override {
    return channel_->send({bytes_of(sequence)}, kNever);
  }
  void close() override { channel_->close(); }

 private:
  std::shared_ptr<Channel> channel_;
  Buffer landing_;
};

}  // namespace

std::shared_ptr<BatchSender> make_tcp_sender(std::shared_ptr<Channel> channel) {
  return std::make_shared<TcpSender>(std::move(channel));
}

std::shared_ptr<BatchReceiver> make_tcp_receiver(std::shared_ptr<Channel> channel) {
  return std::make_shared<TcpReceiver>(std::move(channel));
}

}  // namespace dormouse
