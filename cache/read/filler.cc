#include "cache/read/filler.h"

namespace dormouse {
namespace {
constexpr uint64_t kMaxQueuedBytes = 16 * MiB;
}

Filler::Filler(Store& store, uint64_t spare_sets, std::function<void()> on_sets_taken)
    : store_(store),
      spare_sets_(spare_sets),
      on_sets_taken_(std::move(on_sets_taken)),
      worker_(store.runtime) {}

void Filler::start() {
  worker_.start("dm-fill", [this] {
    write_queued();
    return 1h;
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
  if (keep && !outcome.ok()) finish(fill, {});
  TRY(outcome);
  if (keep) {
    const Lock lock(mutex_);
    queue_.push_back(fill);
    queued_bytes_ += blocks.size();
    worker_.wake();
  }
  return fill.data;
}

void Filler::finish(const Fill& fill, Bytes data) {
  for (const SetStore::Reservation& reservation : fill.reservations) {
    // The cache device remembers a failure, and reports it.
    std::ignore = store_.sets.fill(reservation, fill.blocks, data);
  }
  on_sets_taken_();
  const Lock lock(mutex_);
  promised_bytes_.at(volume_of(fill.blocks.begin)) -= fill.blocks.size();
}

void Filler::write_queued() {
  for (;;) {
    Fill fill;
    {
      const Lock lock(mutex_);
      if (queue_.empty()) return;
      fill = std::move(queue_.front());
      queue_.pop_front();
      queued_bytes_ -= fill.blocks.size();
    }
    finish(fill, fill.data->span());
  }
}

}  // namespace dormouse
