#include "cache/reclaim/direct_write_back.h"

namespace dormouse {

template <class Request>
Status DirectWriteBack::attempt(Range range, Request request) {
  if (!writer_) {
    TRY_ASSIGN(writer_, DiskWriter::acquire(store_, volume_));
    began_ = store_.runtime.now();
  }
  // A dead disk can take long over each request, so after this many failures no more are sent.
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
  std::optional<DiskWriter> writer = std::exchange(writer_, std::nullopt);
  // The sets drop whole blocks, so a block counts as written only if no write to it has failed.
  for (const Range range : std::exchange(failed_, {}).within()) {
    written_.remove(range.widen(store_.geometry.block_bytes));
  }
  const Ranges written = std::exchange(written_, {}).within();
  if (written.empty()) return {};
  TRY(writer.value().commit());
  for (const Range range : written) {
    store_.sets.invalidate(range);
    store_.log.drop(range, before_);
  }
  succeeded_ = true;
  return {};
}

}  // namespace dormouse
