// A batch is two chained work requests: an RDMA Write of the payloads, straight from the write
// ring, then an RDMA Write of the records, whose immediate data says how many there are and which
// slot of the standby's landing area they are in. The standby's completion for the second Write
// implies that the first has landed.
//
// The answer is a Send from the standby's software, not the Write's completion, which proves
// neither that the bytes are in memory nor that the peer is alive and still a standby.
#include <arpa/inet.h>

#include <atomic>

#include "cache/base/polling.h"
#include "proto/peer.pb.h"
#include "replication/link/messages.h"
#include "replication/mirror/queue_pair.h"
#include "replication/mirror/transport.h"

namespace dormouse {
namespace {

// The standby's landing area has a slot for each batch that may be in flight, and batches use the
// slots in turn. A slot holds the payloads, then the records.
constexpr uint64_t kRecordsOffset = kMaxBatchPayloadBytes;
constexpr uint64_t kRecordsBytes = kMaxBatchRecords * sizeof(Record);
constexpr uint64_t kSlotBytes = kRecordsOffset + kRecordsBytes;
// The immediate data has the slot above the count. The first release only ever uses slot 0.
constexpr unsigned kSlotShift = 16;

ibv_sge entry_for(Bytes bytes, const ibv_mr* region) {
  return {reinterpret_cast<uintptr_t>(bytes.data()), static_cast<uint32_t>(bytes.size()),
          region != nullptr ? region->lkey : 0};
}

class RdmaSender final : public BatchSender {
 public:
  explicit RdmaSender(Runtime& runtime) : queue_(runtime) {}

  Status connect(Channel& channel, MutableBytes payload_area, Instant deadline) {
    peer::RdmaInvitation invitation;
    TRY(receive_message(channel, invitation, deadline));
    if (!invitation.error().empty()) return fail(Fault::io, "on the peer: {}", invitation.error());
    TRY(queue_.resolve(channel.local_host(), channel.remote_host(),
                       static_cast<uint16_t>(invitation.port()), deadline));
    TRY_ASSIGN(ring_region_, queue_.register_memory(payload_area, false));
    TRY_ASSIGN(staging_region_, queue_.register_memory(staging_.span(), false));
    TRY(queue_.connect(invitation.token(), deadline));
    return receive_message(channel, landing_, deadline);
  }

  size_t window() const override {
    return std::clamp<size_t>(landing_.slots(), 1, kMaxBatchesInFlight);
  }
  bool can_buffer(uint64_t /*bytes*/) const override { return true; }

  Status send(const Batch& batch, Instant /*deadline*/) override {
    const size_t slot = batches_sent_++ % window();
    const uint64_t landing = landing_.address() + slot * kSlotBytes;
    ibv_sge answer_entry = entry_for(answer_in(slot), staging_region_);
    TRY(queue_.post_receive(&answer_entry));

    const Bytes records = std::as_bytes(std::span(batch.records));
    const MutableBytes staged = staging_.span(slot * kStagingBytes, records.size());
    copy_bytes(staged, records);
    ibv_sge records_entry = entry_for(staged, staging_region_);
    ibv_send_wr records_write{.sg_list = &records_entry,
                              .num_sge = 1,
                              .opcode = IBV_WR_RDMA_WRITE_WITH_IMM,
                              .send_flags = IBV_SEND_SIGNALED};
    records_write.imm_data =
        htonl(static_cast<uint32_t>(slot << kSlotShift | batch.records.size()));
    records_write.wr.rdma = {landing + kRecordsOffset, landing_.key()};

    ibv_sge payload_entry = entry_for(batch.payload, ring_region_);
    ibv_send_wr payload_write{.next = &records_write,
                              .sg_list = &payload_entry,
                              .num_sge = 1,
                              .opcode = IBV_WR_RDMA_WRITE};
    payload_write.wr.rdma = {landing, landing_.key()};

    TRY(queue_.post_send(batch.payload.empty() ? records_write : payload_write));
    work_requests_ += batch.payload.empty() ? 1 : 2;
    return {};
  }

  Result<uint64_t> receive_acknowledgement(Instant deadline) override {
    TRY(failure_while_polling_);
    while (!oldest_batch_is_done()) {
      TRY_ASSIGN(const ibv_wc completion, queue_.next_completion(deadline));
      count(completion);
    }
    return load<uint64_t>(answer_in(batches_done_++ % window()));
  }

  bool poll_for_acknowledgement() override {
    return poll_briefly([this] {
      Result<std::optional<ibv_wc>> taken = queue_.take_completion();
      if (!taken.ok()) {
        failure_while_polling_ = taken.status();
      } else if (const std::optional<ibv_wc>& completion = *taken) {
        count(*completion);
      }
      return !taken.ok() || oldest_batch_is_done();
    });
  }

  void revoke() override { queue_.revoke(); }
  void close() override { queue_.close(); }
  uint64_t work_requests() const override { return work_requests_; }

 private:
  // For each slot: the records as they are sent, and then room for the answer.
  static constexpr uint64_t kStagingBytes = kRecordsBytes + sizeof(uint64_t);

  MutableBytes answer_in(size_t slot) const {
    return staging_.span(slot * kStagingBytes + kRecordsBytes, sizeof(uint64_t));
  }

  // A batch is done once its Writes have completed and its answer has come, in either order. Each
  // kind of completion arrives in the order of the batches.
  bool oldest_batch_is_done() const {
    return writes_completed_ > batches_done_ && answers_received_ > batches_done_;
  }
  void count(const ibv_wc& completion) {
    ++(completion.opcode == IBV_WC_RECV ? answers_received_ : writes_completed_);
  }

  Buffer staging_{kMaxBatchesInFlight * kStagingBytes};  // outlives the registration
  QueuePair queue_;
  ibv_mr* ring_region_ = nullptr;
  ibv_mr* staging_region_ = nullptr;
  peer::RdmaRegion landing_;
  uint64_t batches_sent_ = 0;  // only the sending thread uses this
  // Only the thread that receives acknowledgements uses these.
  uint64_t writes_completed_ = 0;
  uint64_t answers_received_ = 0;
  uint64_t batches_done_ = 0;
  Status failure_while_polling_;
  std::atomic<uint64_t> work_requests_ = 0;
};

class RdmaReceiver final : public BatchReceiver {
 public:
  explicit RdmaReceiver(Runtime& runtime) : queue_(runtime) {}

  Status accept(Channel& channel, uint64_t token, const Status& available, Instant deadline) {
    Result<uint16_t> port = available.ok() ? queue_.listen(channel.local_host()) : available;
    peer::RdmaInvitation invitation;
    invitation.set_error(port.status().message());
    invitation.set_port(port.ok() ? *port : 0);
    invitation.set_token(token);
    TRY(send_message(channel, invitation, deadline));
    TRY(port);

    TRY(queue_.await_request(token, deadline));
    TRY_ASSIGN(const ibv_mr* region, queue_.register_memory(landing_.span(), true));
    for (uint32_t slot = 0; slot < kMaxBatchesInFlight; ++slot) TRY(queue_.post_receive(nullptr));
    TRY(queue_.accept(deadline));
    peer::RdmaRegion announcement;
    announcement.set_address(reinterpret_cast<uintptr_t>(landing_.span().data()));
    announcement.set_key(region->rkey);
    announcement.set_slots(kMaxBatchesInFlight);
    return send_message(channel, announcement, deadline);
  }

  Result<Batch> receive() override {
    ibv_wc completion{};
    while (completion.opcode != IBV_WC_RECV_RDMA_WITH_IMM) {
      TRY_ASSIGN(completion, queue_.next_completion(kNever));
    }
    const uint32_t slot = ntohl(completion.imm_data) >> kSlotShift;
    const uint32_t count = ntohl(completion.imm_data) % (1U << kSlotShift);
    if (count > kMaxBatchRecords || slot >= kMaxBatchesInFlight)
      return fail(Fault::invalid, "the peer sent a batch that does not fit the landing area");
    const Bytes landed = landing_.span(slot * kSlotBytes, kSlotBytes);
    Batch batch{std::vector<Record>(count), landed.first(kMaxBatchPayloadBytes)};
    copy_bytes(std::as_writable_bytes(std::span(batch.records)),
               landed.subspan(kRecordsOffset, count * sizeof(Record)));
    return batch;
  }

  Status acknowledge(uint64_t sequence) override {
    TRY(queue_.post_receive(nullptr));
    ibv_sge entry = entry_for(bytes_of(sequence), nullptr);
    ibv_send_wr send{.sg_list = &entry,
                     .num_sge = 1,
                     .opcode = IBV_WR_SEND,
                     .send_flags = IBV_SEND_INLINE | IBV_SEND_SIGNALED};
    return queue_.post_send(send);
  }

  void close() override { queue_.close(); }

 private:
  Buffer landing_ = Buffer::zeroed(kMaxBatchesInFlight * kSlotBytes);  // outlives the registration
  QueuePair queue_;
};

class VerbsProvider final : public RdmaProvider {
 public:
  explicit VerbsProvider(Runtime& runtime) : runtime_(runtime) {}

  Status available() override {
    int count = 0;
    if (ibv_device** devices = ibv_get_device_list(&count)) ibv_free_device_list(devices);
    return count > 0 ? Status() : fail(Fault::io, "this machine has no RDMA device");
  }

  Result<std::shared_ptr<BatchSender>> connect(Channel& channel, MutableBytes payload_area,
                                               Instant deadline) override {
    auto sender = std::make_shared<RdmaSender>(runtime_);
    TRY(sender->connect(channel, payload_area, deadline));
    return sender;
  }

  Result<std::shared_ptr<BatchReceiver>> accept(Channel& channel, Instant deadline) override {
    auto receiver = std::make_shared<RdmaReceiver>(runtime_);
    TRY(receiver->accept(channel, runtime_.random(), available(), deadline));
    return receiver;
  }

 private:
  Runtime& runtime_;
};

}  // namespace

std::unique_ptr<RdmaProvider> make_verbs_provider(Runtime& runtime) {
  return std::make_unique<VerbsProvider>(runtime);
}

}  // namespace dormouse
