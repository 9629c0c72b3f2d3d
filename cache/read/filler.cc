#include "cache/read/filler.h"

namespace dormouse {
namespace {
constexpr uint64_t kMaxQueuedBytes = 16 * MiB;
// The sets of one batch are locked against readers while the SSD takes it.
constexpr uint64_t kBatchBytes = 256 * KiB;
// While misses keep coming, their fills gather for this long, and then share one wake-up.
constexpr Duration kGatheringTime = 2ms;
}  // namespace

Filler::Filler(Store& store, uint64_t spare_sets, std::function<void()> on_sets_taken)
    : store_(store),
      spare_sets_(spare_sets),
      on_sets_taken_(std::move(on_sets_taken)),
      worker_(store.runtime) {}

void Filler::start() {
  worker_.start("dm-fill", [this] {
    const uint64_t written = write_batch();
    if (written > 0 && written < kBatchBytes) store_.runtime.sleep(kGatheringTime);
    return written > 0 ? 0h : 1h;
  });
}

void Filler::stop() {
  worker_.stop();
  write_queued();
}

bool Filler::reserve_queue_space(Range blocks) {
  const Lock lock(mutex_);
  uint64_t& promised = promised_bytes_.at(volume_of(blocks.begin));
  if (std::max(promised, queued_bytes_) + blocks.size() > kMaxQueuedBytes) return false;
  promised += blocks.size();
  return true;
}

Result<std::shared_ptr<Buffer>> Filler::read(Range blocks, WakeReason reason, bool keep) {
  Disk& disk = store_.volumes.at(blocks.begin).disk;
  Fill fill{blocks, std::make_shared<Buffer>(blocks.size()), {}};
  keep = keep && !disk.down() && reserve_queue_space(blocks);
  // The blocks are reserved before the disk is read, so that a write in between cancels the fill.
  for (const Range part : Pieces(keep ? blocks : Range(), store_.geometry.set_bytes)) {
    fill.reservations.push_back(store_.sets.reserve(part, spare_sets_));
  }
  const Status outcome = disk.read(blocks, fill.data->span(), reason);
  if (keep && !outcome.ok()) finish({{blocks, nullptr, fill.reservations}});
  TRY(outcome);
  if (keep) {
    const Lock lock(mutex_);
    queue_.push_back(fill);
    queued_bytes_ += blocks.size();
    worker_.wake();
  }
  return fill.data;
}

void Filler::finish(std::vector<Fill> fills) {
  std::vector<SetStore::Fill> by_set;
  for (Fill& fill : fills) {
    const Bytes data = fill.data ? fill.data->span() : Bytes();
    for (SetStore::Reservation& reservation : fill.reservations)
      by_set.push_back({std::move(reservation), fill.blocks, data});
  }
  // The cache device remembers a failure, and reports it.
  std::ignore = store_.sets.fill(std::move(by_set));
  on_sets_taken_();
  const Lock lock(mutex_);
  for (const Fill& fill : fills)
    promised_bytes_.at(volume_of(fill.blocks.begin)) -= fill.blocks.size();
}

// Returns the size of the batch.
uint64_t Filler::write_batch() {
  std::vector<Fill> batch;
  uint64_t bytes = 0;
  {
    const Lock lock(mutex_);
    for (; !queue_.empty() && bytes < kBatchBytes; queue_.pop_front()) {
      bytes += queue_.front().blocks.size();
      batch.push_back(std::move(queue_.front()));
    }
    queued_bytes_ -= bytes;
  }
  if (bytes > 0) finish(std::move(batch));
  return bytes;
}

void Filler::write_queued() {
  while (write_batch() > 0) {
  }
}

}  // namespace dormouse
