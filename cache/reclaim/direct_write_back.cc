#include "cache/reclaim/direct_write_back.h"

namespace dormouse {

template <class Request>
Status DirectWriteBack::attempt(Range range, Request request) {
  if (!writer_) {
    writer_ = IoGuard(volume_.disk.writer());
    ticket_ = volume_.disk.failed_flushes();
    began_ = store_.runtime.now();
    // A stop may have recorded the disk's last change.
    if (store_.stopping) {
      writer_ = {};
      return stopped();
    }
  }
  // A dead disk can take long over each request.
  constexpr int kMaxFailuresInARow = 16;
  if (failures_in_a_row_ < kMaxFailuresInARow) last_failure_ = request();
  failures_in_a_row_ = last_failure_.ok() ? 0 : failures_in_a_row_ + 1;
  (last_failure_.ok() ? written_ : failed_).add(range);
  return last_failure_;
}

Status DirectWriteBack::write(Range range, Bytes data) {
  return attempt(range, [&] { return volume_.disk.write(range, data, reason_); });
}

Status DirectWriteBack::zero(Range range, RecordKind kind) {
  return attempt(range,
                 [&] { return volume_.disk.zero(range, kind == RecordKind::hole, reason_); });
}

bool DirectWriteBack::due() const {
  constexpr Duration kFlushInterval = 2s;
  return writer_ && (store_.runtime.now() - began_ >= kFlushInterval || volume_.disk.flush_due());
}

Status DirectWriteBack::finish() {
  const IoGuard writer = std::move(writer_);
  // A block goes from the sets whole, so it must have reached the disk whole.
  for (const Range range : std::exchange(failed_, {}).within()) {
    written_.remove(range.widen(store_.geometry.block_bytes));
  }
  const Ranges written = std::exchange(written_, {}).within();
  if (written.empty()) return {};
  TRY(store_.commit_disk(volume_, ticket_));
  for (const Range range : written) {
    store_.sets.invalidate(range);
    store_.log.drop(range, before_);
  }
  succeeded_ = true;
  return {};
}

}  // namespace dormouse
