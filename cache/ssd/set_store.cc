#include "cache/ssd/set_store.h"

namespace dormouse {

SetStore::SetStore(Runtime& runtime, CacheDevice& device, const Geometry& geometry,
                   uint64_t cache_id, LoadedMap map)
    : device_(device),
      geometry_(geometry),
      cache_id_(cache_id),
      map_(device, geometry, cache_id),
      set_locks_(runtime),
      table_(std::move(map.table)) {
  for (const Slot slot : map.rejected) changed_pages_.insert(map_.page_of(slot));
}

Status SetStore::replay(const std::vector<BulkSet>& bulk_sets) {
  const Lock lock(mutex_);
  CHECK(table_.free_count() == 0);  // or a slot would be listed twice, against invariant 1
  for (const BulkSet& bulk_set : bulk_sets) {
    if (bulk_set.slot >= geometry_.set_count || bulk_set.set != set_of(bulk_set.set.begin) ||
        bulk_set.checksums.size() != geometry_.blocks_per_set() ||
        (table_.mapped(bulk_set.slot) && table_.address(bulk_set.slot) != bulk_set.set.begin))
      return fail(Fault::corrupt, "the cache's log names a bulk set that does not fit the set map");
    map_bulk_set(bulk_set);
  }
  // Evicted slots can be listed as free at once, because no set is written before recovery's
  // checkpoint (invariant 6).
  evicted_.clear();
  for (auto slot = static_cast<Slot>(geometry_.set_count); slot-- > 0;) {
    if (!table_.mapped(slot)) table_.add_free(slot);
  }
  return {};
}

void SetStore::map_bulk_set(const BulkSet& bulk_set) {
  const std::optional<Slot> old = table_.find(bulk_set.set.begin);
  if (old != bulk_set.slot) {
    if (old) {
      // A fill that is under way will look for its reservation in the new slot.
      std::ranges::copy(table_.reserved(*old).words(),
                        table_.reserved(bulk_set.slot).words().begin());
      mark(*old, bulk_set.set, BlockState::absent);
      table_.unmap(*old);
      evicted_.push_back(*old);
    }
    table_.map(bulk_set.slot, bulk_set.set.begin);
  }
  std::ranges::copy(bulk_set.checksums, table_.checksums(bulk_set.slot).begin());
  mark(bulk_set.slot, bulk_set.set, BlockState::dirty);
}

void SetStore::mark(Slot slot, Range blocks, BlockState state) {
  table_.mark(slot, blocks, state);
  if (state == BlockState::absent) invalidated_at_[slot] = clock_++;
  writing_back_.remove(blocks);  // blocks that have changed must not turn clean (invariant 7)
  changed_pages_.insert(map_.page_of(slot));
}

SetStore::Found SetStore::read(Range blocks, MutableBytes out, Want want) {
  const auto guard = set_locks_.share(set_of(blocks.begin));
  return read_locked(blocks, out, want);
}

SetStore::Found SetStore::read_locked(Range blocks, MutableBytes out, Want want,
                                      const ReadFromMemory& from_memory) {
  struct Expected {
    Range block;
    uint32_t checksum;
    bool dirty;
  };
  std::vector<Expected> expected;
  Ranges present;
  Found found;
  Slot slot = 0;
  {
    const Lock lock(mutex_);
    const std::optional<Slot> mapped = table_.find(set_of(blocks.begin).begin);
    if (!mapped) return {.absent = {blocks}};
    slot = *mapped;
    const BlockBits wanted = want == Want::all ? table_.valid(slot) : table_.dirty(slot);
    for (const Range block : Pieces(blocks, geometry_.block_bytes)) {
      const uint64_t index = table_.index_of(block.begin);
      append_range(wanted[index] ? present : found.absent, block);
      if (wanted[index])
        expected.push_back({block, table_.checksums(slot)[index], table_.dirty(slot)[index]});
    }
  }
  RangeSet unreadable;
  for (const Range run : present) {
    if (from_memory && from_memory(run, blocks.slice(out, run))) continue;
    if (!device_.read(offset_in(slot, run.begin), blocks.slice(out, run)).ok()) unreadable.add(run);
  }
  for (const auto& [block, sum, dirty] : expected) {
    if (unreadable.within(block).empty() &&
        block_checksum(block, blocks.slice(out, block)) == sum) {
      append_range(dirty ? found.dirty : found.clean, block);
    } else if (dirty) {
      append_range(found.corrupt, block);
    } else {
      found.absent.push_back(block);
      const Lock lock(mutex_);
      mark(slot, block, BlockState::absent);
      ++corrupt_clean_blocks_;
    }
  }
  std::sort(found.absent.begin(), found.absent.end(),
            [](Range a, Range b) { return a.begin < b.begin; });
  return found;
}

bool SetStore::locate(Range blocks, Location& found) {
  const Range set = set_of(blocks.begin);
  const uint64_t count = blocks.size() / geometry_.block_bytes;
  if (!set.contains(blocks) || count > Location::kMaxBlocks) return false;
  if (!mutex_.try_lock_briefly()) return false;
  const Lock lock(mutex_, std::adopt_lock);
  const std::optional<Slot> slot = table_.find(set.begin);
  if (!slot) return false;
  const uint64_t first = table_.index_of(blocks.begin);
  for (uint64_t i = 0; i < count; ++i) {
    if (!table_.valid(*slot)[first + i]) return false;
    found.checksums[i] = table_.checksums(*slot)[first + i];
  }
  found.device_offset = offset_in(*slot, blocks.begin);
  found.checkpoints = finished_checkpoints_;
  table_.touch(*slot);
  return true;
}

bool SetStore::confirm(Range blocks, const Location& location, Bytes data) const {
  size_t index = 0;
  for (const Range block : Pieces(blocks, geometry_.block_bytes)) {
    if (block_checksum(block, blocks.slice(data, block)) != location.checksums[index++])
      return false;
  }
  return finished_checkpoints_ == location.checkpoints;
}

std::optional<Slot> SetStore::find_or_allocate(Address set_address, uint64_t spare) {
  std::optional<Slot> slot = table_.find(set_address);
  if (!slot && table_.free_count() > spare) {
    slot = table_.take_free();
    table_.map(*slot, set_address);
  }
  if (slot) table_.touch(*slot);
  return slot;
}

bool SetStore::allocate(Address set_address, uint64_t spare) {
  const Lock lock(mutex_);
  return find_or_allocate(set_address, spare).has_value();
}

Result<bool> SetStore::write_blocks(const std::vector<Run>& runs, BlockState state) {
  std::vector<Device::Write> writes;
  std::vector<uint32_t> sums;
  for (const auto& [slot, blocks, data] : runs) {
    CHECK(blocks == blocks.widen(geometry_.block_bytes));  // invariant 4
    CHECK(set_of(blocks.begin).contains(blocks));          // invariant 2
    writes.push_back({offset_in(slot, blocks.begin), data});
    for (const Range block : Pieces(blocks, geometry_.block_bytes))
      sums.push_back(block_checksum(block, blocks.slice(data, block)));
  }
  TRY_ASSIGN(const bool written, device_.write_if_space(writes));
  if (!written) return false;
  const Lock lock(mutex_);
  auto sum = sums.begin();
  for (const Run& run : runs) {
    for (const Range block : Pieces(run.blocks, geometry_.block_bytes)) {
      const uint64_t index = table_.index_of(block.begin);
      CHECK(state == BlockState::dirty || !table_.valid(run.slot)[index]);  // invariant 5
      table_.checksums(run.slot)[index] = *sum++;
    }
    mark(run.slot, run.blocks, state);
  }
  return true;
}

Result<bool> SetStore::store(Range set, Bytes image, const Ranges& runs) {
  std::optional<Slot> slot;
  // The set is unlocked between attempts, so that reads go on. A reader never sees a half-written
  // block, because it finds the block in the log first (invariant 4).
  TRY(device_.until_written([&]() -> Result<bool> {
    const auto guard = set_locks_.exclude(set);
    {
      const Lock lock(mutex_);
      slot = table_.find(set.begin);
    }
    if (!slot) return true;
    std::vector<Run> placed;
    placed.reserve(runs.size());
    for (const Range run : runs) placed.push_back({*slot, run, set.slice(image, run)});
    return write_blocks(placed, BlockState::dirty);
  }));
  return slot.has_value();
}

Result<std::vector<BulkSet>> SetStore::write_bulk_sets(const Ranges& sets,
                                                       std::span<const Bytes> images) {
  std::vector<BulkSet> bulk_sets;
  {
    const Lock lock(mutex_);
    if (table_.free_count() < sets.size()) return bulk_sets;
    for (const Range set : sets) bulk_sets.push_back({set, table_.take_free().value()});
  }
  std::vector<Device::Write> writes;
  for (BulkSet& bulk_set : bulk_sets) {
    const Bytes image = images[writes.size()];
    writes.push_back({geometry_.set_offset(bulk_set.slot), image});
    for (const Range block : Pieces(bulk_set.set, geometry_.block_bytes))
      bulk_set.checksums.push_back(block_checksum(block, bulk_set.set.slice(image, block)));
  }
  // Any failure but a lack of space is final for the device, so the slots need not be freed then.
  TRY_ASSIGN(const bool written, device_.write_if_space(writes));
  if (!written) {
    abandon(bulk_sets);
    return std::vector<BulkSet>();
  }
  TRY(device_.flush());
  return bulk_sets;
}

void SetStore::adopt(const BulkSet& bulk_set) {
  const auto guard = set_locks_.exclude(bulk_set.set);
  const Lock lock(mutex_);
  CHECK(!table_.mapped(bulk_set.slot));  // invariant 1
  map_bulk_set(bulk_set);
}

void SetStore::abandon(const std::vector<BulkSet>& bulk_sets) {
  const Lock lock(mutex_);
  for (const BulkSet& bulk_set : bulk_sets) table_.add_free(bulk_set.slot);
}

void SetStore::invalidate(Range range) {
  std::vector<Address> sets;
  {
    const Lock lock(mutex_);
    sets = table_.mapped_sets(range);
  }
  for (const Address address : sets) {
    const auto guard = set_locks_.exclude(set_of(address));
    const Lock lock(mutex_);
    if (const auto slot = table_.find(address)) {
      mark(*slot, set_of(address).clip(range.widen(geometry_.block_bytes)), BlockState::absent);
    }
  }
}

SetStore::Reservation SetStore::reserve(Range blocks, uint64_t spare) {
  const Lock lock(mutex_);
  Reservation reservation{.made_at = clock_};
  const std::optional<Slot> slot = find_or_allocate(set_of(blocks.begin).begin, spare);
  if (!slot) return reservation;
  for (const Range block : Pieces(blocks, geometry_.block_bytes)) {
    const uint64_t index = table_.index_of(block.begin);
    if (table_.valid(*slot)[index] || table_.reserved(*slot)[index]) continue;
    table_.reserved(*slot).set(index, true);
    append_range(reservation.blocks, block);
  }
  return reservation;
}

void SetStore::end_reservation(const Fill& fill, std::vector<Run>& runs) {
  const Reservation& reservation = fill.reservation;
  const Lock lock(mutex_);
  const std::optional<Slot> mapped = table_.find(set_of(reservation.blocks.front().begin).begin);
  CHECK(mapped.has_value());  // invariant 3
  const Slot slot = *mapped;
  const auto invalidated = invalidated_at_.find(slot);
  // An invalidation since the reservation means that the hard disk may have been written since it
  // was read. An invalidation since the last checkpoint leaves the blocks valid in the stored map.
  const bool current =
      !fill.data.empty() && (invalidated == invalidated_at_.end() ||
                             invalidated->second < std::min(reservation.made_at, checkpointed_at_));
  Ranges wanted;
  for (const Range run : reservation.blocks) {
    for (const Range block : Pieces(run, geometry_.block_bytes)) {
      const uint64_t index = table_.index_of(block.begin);
      CHECK(table_.reserved(slot)[index]);  // invariant 5
      table_.reserved(slot).set(index, false);
      if (current && !table_.valid(slot)[index]) append_range(wanted, block);
    }
  }
  for (const Range run : wanted) runs.push_back({slot, run, fill.source.slice(fill.data, run)});
}

// Each round waits for the first set's lock, and takes along those of the others that are free.
Status SetStore::fill(std::vector<Fill> fills) {
  std::erase_if(fills, [](const Fill& fill) { return fill.reservation.blocks.empty(); });
  Status first_failure;
  while (!fills.empty()) {
    std::map<Address, std::unique_ptr<RangeLock::Guard>> guards;
    std::vector<Run> runs;
    std::erase_if(fills, [&](const Fill& fill) {
      const Range set = set_of(fill.reservation.blocks.front().begin);
      std::unique_ptr<RangeLock::Guard>& guard = guards[set.begin];
      if (!guard)
        guard.reset(new RangeLock::Guard(guards.size() == 1 ? set_locks_.exclude(set)
                                                            : set_locks_.try_exclude(set)));
      if (guard->held()) end_reservation(fill, runs);
      return guard->held();
    });
    const Status written = runs.empty() ? Status() : write_blocks(runs, BlockState::clean).status();
    if (first_failure.ok()) first_failure = written;
  }
  return first_failure;
}

SetStore::Found SetStore::begin_write_back(Range set, MutableBytes out,
                                           const ReadFromMemory& from_memory) {
  const auto guard = set_locks_.share(set);
  Found found = read_locked(set, out, Want::dirty_only, from_memory);
  const Lock lock(mutex_);
  writing_back_.add(found.dirty);
  return found;
}

void SetStore::finish_write_back(Range set, bool written) {
  // The shared lock waits for any store() in progress, which ends the watch on its own blocks.
  const auto guard = set_locks_.share(set);
  const Lock lock(mutex_);
  if (written) {
    for (const Range run : writing_back_.within(set)) {
      const std::optional<Slot> slot = table_.find(set.begin);
      CHECK(slot.has_value());  // invariant 3: a block that is being watched is still dirty
      mark(*slot, run, BlockState::clean);
      blocks_cleaned_ += run.size() / geometry_.block_bytes;
    }
  }
  writing_back_.remove(set);
}

uint64_t SetStore::evict(uint64_t count, uint64_t among) {
  std::vector<Address> victims;
  {
    const Lock lock(mutex_);
    // The walk holds up every request, so it ends once no clean set can be left.
    const uint64_t not_clean = table_.free_count() + evicted_.size() + table_.dirty_sets();
    CHECK(not_clean <= geometry_.set_count);  // invariant 1
    victims = table_.coldest_clean_sets(std::min(count, geometry_.set_count - not_clean), among);
  }
  uint64_t evicted = 0;
  for (const Address address : victims) {
    const auto guard = set_locks_.exclude(set_of(address));
    const Lock lock(mutex_);
    const std::optional<Slot> slot = table_.find(address);
    if (!slot || table_.dirty(*slot).any() || table_.reserved(*slot).any()) continue;
    table_.unmap(*slot);
    changed_pages_.insert(map_.page_of(*slot));
    evicted_.push_back(*slot);
    ++evicted;
  }
  return evicted;
}

std::vector<Address> SetStore::coldest_dirty_sets(uint64_t count, uint64_t volume_mask) {
  const Lock lock(mutex_);
  return table_.coldest_dirty_sets(count, volume_mask);
}

std::vector<Address> SetStore::hottest_sets(uint64_t count) {
  const Lock lock(mutex_);
  return table_.hottest_sets(count);
}

Ranges SetStore::blocks(Range range, Want want) {
  Ranges found;
  const Lock lock(mutex_);
  for (const Address address : table_.mapped_sets(range)) {
    const Slot slot = table_.find(address).value();
    const BlockBits wanted = want == Want::all ? table_.valid(slot) : table_.dirty(slot);
    const uint64_t count = wanted.count();
    if (count == geometry_.blocks_per_set()) {
      append_range(found, set_of(address).clip(range));
    } else if (count > 0) {
      for (const Range block : Pieces(set_of(address).clip(range), geometry_.block_bytes)) {
        if (wanted[table_.index_of(block.begin)]) append_range(found, block);
      }
    }
  }
  return found;
}

SetStore::Checkpoint SetStore::begin_checkpoint() {
  const Lock lock(mutex_);
  return {map_.encode(table_, std::exchange(changed_pages_, {})), std::exchange(evicted_, {}),
          clock_};
}

void SetStore::finish_checkpoint(const Checkpoint& checkpoint) {
  const Lock lock(mutex_);
  CHECK(checkpoint.taken_at >= checkpointed_at_);  // invariants 5 and 6 need checkpoints in order
  for (const Slot slot : checkpoint.evicted) table_.add_free(slot);
  checkpointed_at_ = checkpoint.taken_at;
  ++finished_checkpoints_;
  for (auto entry = invalidated_at_.begin(); entry != invalidated_at_.end();) {
    const bool known_to_all =
        entry->second < checkpoint.taken_at && !table_.reserved(entry->first).any();
    entry = known_to_all ? invalidated_at_.erase(entry) : std::next(entry);
  }
}

SetStore::Usage SetStore::usage() const {
  const Lock lock(mutex_);
  return {table_.free_count(),   evicted_.size(), table_.dirty_sets(),
          corrupt_clean_blocks_, blocks_cleaned_, !changed_pages_.empty()};
}

uint64_t SetStore::dirty_sets(VolumeId volume) const {
  const Lock lock(mutex_);
  return table_.dirty_sets(volume);
}

uint64_t SetStore::dirty_bytes(VolumeId volume) const {
  const Lock lock(mutex_);
  return table_.dirty_blocks(volume) * geometry_.block_bytes;
}

}  // namespace dormouse
