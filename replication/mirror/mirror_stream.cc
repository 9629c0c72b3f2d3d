#include "replication/mirror/mirror_stream.h"

namespace dormouse {
namespace {
// While a batch is in flight, fewer records than this wait for its acknowledgement. A batch costs
// both nodes system calls and a wake-up, whatever its size.
constexpr uint64_t kRecordsWorthAnotherBatch = 16;
}  // namespace

MirrorStream::MirrorStream(Runtime& runtime, RecordStream& records,
                           std::shared_ptr<BatchSender> sender, Duration timeout,
                           MirrorCounters& counters, std::function<void(const Status&)> on_failure)
    : runtime_(runtime),
      records_(records),
      sender_(std::move(sender)),
      timeout_(timeout),
      counters_(counters),
      on_failure_(std::move(on_failure)),
      starts_after_(records.pin()),
      gatherer_(runtime),
      send_lock_(runtime),
      sent_(starts_after_),
      send_returned_(starts_after_),
      answered_(starts_after_),
      acknowledgements_(runtime, starts_after_, [this] { return report_if_failed(exchange()); }) {}

Result<uint64_t> MirrorStream::report_if_failed(Result<uint64_t> reached) {
  if (!reached.ok()) on_failure_(reached.status());
  return reached;
}

void MirrorStream::offer(uint64_t sequence) {
  gatherer_.note_arrival(sequence);
  if (const Lock lock(mutex_); !batch_is_due(Urgency::only_without_waiting)) return;
  const IoGuard sending(send_lock_, std::try_to_lock);
  if (!sending) return;
  if (const Status sent = send_due_batches(Urgency::only_without_waiting); !sent.ok())
    on_failure_(sent);
}

Status MirrorStream::await(uint64_t sequence) {
  return try_await(sequence) ? Status() : acknowledgements_.reach(sequence);
}

bool MirrorStream::try_await(uint64_t sequence) {
  if (sequence <= acknowledged()) return true;
  CHECK(sequence <= records_.last_sequence());  // invariant 2
  offer(sequence);
  if (gatherer_.worth_polling())
    acknowledgements_.try_round(
        [this] { return report_if_failed(take_acknowledgement_if_prompt()); });
  return sequence <= acknowledged();
}

bool MirrorStream::batch_is_due(Urgency urgency) const {
  CHECK(sent_ <= records_.last_sequence());  // invariant 2
  const uint64_t unsent = records_.last_sequence() - sent_;
  if (unsent == 0 || in_flight_.size() == sender_->window()) return false;
  if (!in_flight_.empty()) return unsent >= kRecordsWorthAnotherBatch;
  return urgency == Urgency::somebody_waits || gatherer_.has_batch(sent_);
}

// The caller holds the send lock.
Status MirrorStream::send_due_batches(Urgency urgency) {
  for (;;) {
    uint64_t sent = 0;
    uint64_t bytes_in_flight = 0;
    {
      const Lock lock(mutex_);
      TRY(failure_);
      if (!batch_is_due(urgency)) return {};
      sent = sent_;
      bytes_in_flight = bytes_in_flight_;
    }
    const Batch batch = records_.batch_after(sent, kMaxBatchRecords, kMaxBatchPayloadBytes);
    CHECK(!batch.records.empty() && batch.records.front().sequence == sent + 1);  // invariant 1
    const uint64_t count = batch.records.size();
    const uint64_t bytes = batch.payload.size() + count * sizeof(Record);
    // With a batch in flight, this thread may be the one that has to read its acknowledgement.
    const bool may_wait = urgency == Urgency::somebody_waits && bytes_in_flight == 0;
    if (!may_wait && !sender_->can_buffer(bytes_in_flight + bytes)) return {};

    // The batch is listed first, because another thread may read its acknowledgement before send()
    // has returned.
    const Instant now = runtime_.now();
    {
      const Lock lock(mutex_);
      sent_ = batch.records.back().sequence;
      in_flight_.push_back({sent_, count, batch.payload.size(), now});
      bytes_in_flight_ += bytes;
      CHECK(in_flight_.size() <= sender_->window());  // invariant 3
    }
    const uint64_t work_before = sender_->work_requests();
    const Status outcome = sender_->send(batch, now + timeout_);
    const Lock lock(mutex_);
    if (!outcome.ok()) return failure_ = outcome;
    counters_.work_requests += sender_->work_requests() - work_before;
    send_returned_ = sent_;
    if (answered_ == sent_) records_.release(answered_);  // invariant 4
  }
}

// One round of acknowledgements_. Somebody waits for a record that is in flight or not yet sent.
Result<uint64_t> MirrorStream::exchange() {
  std::optional<uint64_t> idle_after;
  if (const Lock lock(mutex_); in_flight_.empty()) idle_after = sent_;
  if (idle_after) gatherer_.await_batch(*idle_after);

  bool due = false;
  {
    const Lock lock(mutex_);
    TRY(failure_);
    due = batch_is_due(Urgency::somebody_waits);
  }
  if (due) {
    const IoGuard sending(send_lock_);
    TRY(send_due_batches(Urgency::somebody_waits));
  }
  return take_acknowledgement();
}

Result<uint64_t> MirrorStream::take_acknowledgement_if_prompt() {
  if (const Lock lock(mutex_); !failure_.ok() || in_flight_.empty()) return acknowledged();
  return sender_->poll_for_acknowledgement() ? take_acknowledgement() : acknowledged();
}

Result<uint64_t> MirrorStream::take_acknowledgement() {
  SentBatch oldest{};
  {
    const Lock lock(mutex_);
    CHECK(!in_flight_.empty() && in_flight_.front().last_sequence > acknowledged());  // invariant 2
    oldest = in_flight_.front();
  }
  // The time runs from now, since nobody may have listened while the batch was in flight.
  TRY_ASSIGN(const uint64_t sequence, sender_->receive_acknowledgement(runtime_.now() + timeout_));
  if (sequence != oldest.last_sequence)
    return fail(Fault::invalid, "the peer acknowledged another batch");

  gatherer_.note_round_trip(oldest.sent_at, sequence);
  ++counters_.batches;
  counters_.records += oldest.record_count;
  counters_.bytes += oldest.payload_bytes;
  const Lock lock(mutex_);
  answered_ = sequence;
  records_.release(std::min(answered_, send_returned_));  // invariant 4
  in_flight_.pop_front();
  bytes_in_flight_ -= oldest.payload_bytes + oldest.record_count * sizeof(Record);
  return sequence;
}

void MirrorStream::close(const Status& reason) {
  CHECK(!reason.ok());
  acknowledgements_.close(reason);
  const IoGuard no_sending(send_lock_);
  if (const Lock lock(mutex_); failure_.ok()) failure_ = reason;
  sender_->revoke();
  records_.unpin();  // invariant 4
}

}  // namespace dormouse
