#include "cache/api/replication_port.h"

#include "cache/api/admin_port.h"
#include "cache/engine/volume_changes.h"

namespace dormouse {

bool FastPath::try_read(Range range, MutableBytes out) { return parts_.reads.try_read(range, out); }

bool FastPath::start_read(Range range, MutableBytes out, std::function<void(bool)> done) {
  return parts_.ssd_hits.start(range, out, std::move(done));
}

void FastPath::submit_reads() { parts_.ssd_hits.submit(); }
std::optional<uint64_t> FastPath::try_write(Range range, Bytes data) {
  return parts_.writes.try_write(range, data);
}

uint64_t RecordStream::last_sequence() const { return parts_.store->ring.last_sequence(); }
uint64_t RecordStream::last_logged_sequence() const {
  return parts_.store->log.position().last_sequence;
}
bool RecordStream::all_durable() const { return parts_.committer.synced(); }
void RecordStream::set_epoch(uint64_t epoch) { parts_.store->ring.set_epoch(epoch); }
uint64_t RecordStream::pin() { return parts_.store->ring.pin(); }
Batch RecordStream::batch_after(uint64_t sequence, size_t max_records, uint64_t max_bytes) const {
  return parts_.store->ring.batch_after(sequence, max_records, max_bytes);
}
void RecordStream::release(uint64_t sequence) { parts_.store->ring.release_mirrored(sequence); }
void RecordStream::unpin() { parts_.store->ring.unpin(); }
MutableBytes RecordStream::payload_area() const { return parts_.store->ring.payload_area(); }

Status PairMetadata::store_pair_state(const std::string& state) {
  return parts_.store->checkpoint([&](Superblock& superblock) { superblock.pair_state = state; });
}
void PairMetadata::track_after(uint64_t sequence) {
  parts_.store->out_of_sync.track_after(sequence);
}
void PairMetadata::mark_durable_on_both(uint64_t sequence) {
  parts_.store->out_of_sync.mark_durable_on_both(sequence);
  parts_.committer
      .schedule_commit();  // the log's next frame records the new accounted sequence number
}
void PairMetadata::stop_tracking() { parts_.store->out_of_sync.stop_tracking(); }
void PairMetadata::mark_out_of_sync(const Ranges& ranges) { parts_.store->out_of_sync.add(ranges); }
void PairMetadata::mark_in_sync(const Ranges& ranges) { parts_.store->out_of_sync.remove(ranges); }
Ranges PairMetadata::out_of_sync(size_t max_runs) const {
  return parts_.store->out_of_sync.ranges(max_runs);
}
uint64_t PairMetadata::out_of_sync_bytes() const { return parts_.store->out_of_sync.bytes(); }

RangeLock::Guard Contents::lock_against_writes(Range range) {
  return parts_.page_locks.share(range.widen(kPageBytes));
}
Status Contents::read_without_caching(Range range, MutableBytes out, Source source,
                                      WakeReason reason) {
  const auto want =
      source == Source::as_clients_see_it ? SetStore::Want::all : SetStore::Want::dirty_only;
  return parts_.reads.read_without_caching(range, out, want, reason);
}
Status Contents::rewrite(Range range, const std::function<Status(MutableBytes)>& produce,
                         Mirror* mirror) {
  return parts_.writes.rewrite(range, produce, mirror);
}
RangeSet Contents::allocated(Range range) { return parts_.reader.data_in(range); }
RangeSet Contents::dirty(Range range) { return parts_.store->dirty(range); }
bool Contents::is_cached(Range range) { return parts_.reads.is_cached(range); }
Ranges Contents::unreadable(Range range) { return parts_.reads.unreadable(range); }
Ranges Contents::lost_ranges() { return parts_.reader.lost_ranges(); }
Status Contents::scrub() { return parts_.reader.scrub(); }

Status Maintenance::write_through(const Volume& volume) {
  return AdminPort(parts_).write_through(volume);
}
Status Maintenance::drain() { return AdminPort(parts_).drain(); }
void Maintenance::write_back_soon(WakeReason reason) {
  for (const auto& manager : parts_.spindles.all()) manager->request_write_back(reason);
}

Ranges Maintenance::hottest_ranges(uint64_t max_sets) {
  SetStore& sets = parts_.store->sets;
  Ranges hot;
  for (const Address set : sets.hottest_sets(max_sets)) {
    const Volume* volume = parts_.store->volumes.find(volume_of(set));
    const Ranges blocks = sets.blocks(sets.set_of(set), SetStore::Want::all);
    if (volume != nullptr && !blocks.empty())
      append_range(hot, volume->range().clip({blocks.front().begin, blocks.back().end}));
  }
  return hot;
}

void Maintenance::warm_up(const Ranges& ranges) {
  for (const auto& manager : parts_.spindles.all()) manager->warm_up(ranges);
}
Status Maintenance::shrink_volume(const Volume& volume, uint64_t size_bytes) {
  return dormouse::shrink_volume(parts_, parts_.store->volumes.writable(volume), size_bytes);
}
void Maintenance::begin_stop() { parts_.store->device->stop_waiting(CacheDevice::kStopGrace); }

void SharedDisks::permit_until(Instant deadline) {
  for (Volume* volume : parts_.store->volumes.all()) volume->disk.permit_until(deadline);
}
void SharedDisks::release() {
  for (Volume* volume : parts_.store->volumes.all()) volume->disk.release();
}
void SharedDisks::forget_power_state() {
  for (Volume* volume : parts_.store->volumes.all()) volume->disk.spindle().forget_state();
}
Status SharedDisks::read_while_offline(Range range, MutableBytes out) {
  return parts_.store->volumes.at(range.begin).disk.read_while_offline(range, out);
}
bool SharedDisks::short_of_space() const {
  return parts_.store->log.fullness() > Log::kCompactAbove + 0.1 ||
         parts_.cleaner.state() == EvictionState::writing_back;
}
Status SharedDisks::drop_blocks(const std::function<Ranges()>& choose) {
  return dormouse::drop_blocks(parts_, parts_.store->volumes.all(), choose);
}
Status SharedDisks::drop_volume(const Volume& volume) {
  return dormouse::drop_volume(parts_, parts_.store->volumes.writable(volume));
}

}  // namespace dormouse
