#include "cache/engine.h"

namespace dormouse {
namespace {
// Requests are worked through in pieces, which bounds both buffers and the time a range is locked.
constexpr uint64_t kReadPieceBytes = MiB;

Ranges overlap(const Ranges& ranges, Range other) {
  Ranges found;
  for (const Range range : ranges) append_range(found, range.clip(other));
  return found;
}

// The program, its threads, and the buffers of folding, placing, filling and write-back.
constexpr uint64_t kWorkingBytes = 64 * MiB;

// A write that a stop gives up stays dirty. A local device stays locked until that write ends, but
// an NBD server may carry it out after the next start, over newer data, so the stop warns of it.
constexpr Duration kDiskStopGrace = 5s;

uint64_t memory_beside_pages(const Geometry& geometry, uint64_t ring_bytes) {
  return ring_bytes + Log::memory_bytes(geometry) + kWorkingBytes;
}

// What is left for pages, but never less than a quarter.
uint64_t page_memory(const Geometry& geometry, uint64_t ring_bytes, uint64_t memory_bytes) {
  return memory_bytes - std::min(memory_beside_pages(geometry, ring_bytes), memory_bytes / 4 * 3);
}

// More dirty data would only be more to give up, if the operator wants the disk as it is.
Status check_writable(const Volume& volume, const Mirror* mirror) {
  if (volume.disk.state() != Disk::State::wrong || (mirror != nullptr && mirror->from_peer()))
    return {};
  return volume.disk.health();
}
}  // namespace

uint64_t Engine::memory_needed(const Geometry& geometry, uint64_t ring_bytes,
                               uint64_t memory_bytes) {
  return page_memory(geometry, ring_bytes, memory_bytes) +
         memory_beside_pages(geometry, ring_bytes) + SetTable::memory_bytes(geometry);
}

Engine::Engine(std::unique_ptr<Store> store, std::unique_ptr<PageCache> pages, bool shared_disks)
    : store_(std::move(store)),
      pages_(std::move(pages)),
      locks_(store_->runtime),
      activity_(store_->runtime),
      destager_(*store_, activity_),
      folder_(*store_, destager_),
      committer_(*store_, folder_, destager_),
      filler_(*store_, destager_.floor() / 2, [this] { destager_.notice(); }),
      reader_(*store_, filler_),
      write_back_(*store_, committer_, folder_, destager_),
      monitor_(*store_, shared_disks, [this] {
        folder_.retry_soon();
        destager_.notice();
      }) {
  store_->read_from_memory = [this](Range range, std::optional<uint64_t> position,
                                    MutableBytes out) {
    for (const Range part : Pieces(range, kMaxPayloadBytes)) {
      if (!read_if_newest(part, position, range.slice(out, part))) return false;
    }
    return true;
  };
  for (const Volume* volume : volumes().all()) add_caretaker(volume->disk.spindle());
}

Result<std::unique_ptr<Engine>> Engine::open(Runtime& runtime, std::unique_ptr<Device> cache,
                                             MutableBytes ring_memory,
                                             std::vector<VolumeSetup> volumes,
                                             const EngineOptions& options) {
  TRY_ASSIGN(auto store, Store::load(runtime, std::move(cache), ring_memory));
  TRY_ASSIGN(const bool disk_changed, bind_volumes(*store, std::move(volumes), options.binding));
  TRY_ASSIGN(auto pages, PageCache::create(runtime, page_memory(store->geometry, ring_memory.size(),
                                                                options.memory_bytes)));
  if (store->memory_lost())
    runtime.warn("the write ring is gone, as after a power cut; every flushed write is intact");
  TRY(store->activate(disk_changed));
  return std::unique_ptr<Engine>(
      new Engine(std::move(store), std::move(pages), options.binding.shared));
}

void Engine::start() {
  store_->device->wait_for_space();
  for (Volume* volume : volumes().all()) start_disk(*volume);
  monitor_.start();
  pages_->start();
  committer_.start();
  folder_.start();
  destager_.start();
  filler_.start();
  for (const auto& caretaker : caretakers_.get()) caretaker->start();
}

void Engine::start_disk(Volume& volume) {
  volume.disk.start([this] { monitor_.notice(); });
}

void Engine::abort() {
  store_->stopping = true;
  store_->device->stop_waiting(0s);
  store_->ring.close(stopped());
  store_->log.close(stopped());
  for (Volume* volume : volumes().all()) volume->disk.stop_waiting(kDiskStopGrace);
}

void Engine::stop_workers() {
  abort();
  monitor_.stop();
  for (const auto& caretaker : caretakers_.get()) caretaker->stop();
  committer_.stop();
  folder_.stop();
  filler_.stop();
  destager_.stop();
}

Engine::~Engine() { stop_workers(); }

Status Engine::close() {
  store_->device->stop_waiting(CacheDevice::kStopGrace);
  store_->ring.close(stopped());
  TRY(committer_.sync(kDiskStopGrace));
  // Said first, because the rest may be cut short while a disk spins up or hangs.
  const auto mark_clean = [](Root& root) { root.stopped_cleanly = true; };
  TRY(store_->checkpoint(mark_clean));
  stop_workers();
  std::vector<IoGuard> writers;
  std::map<VolumeId, uint64_t> stamps;
  for (Volume* volume : volumes().all()) {
    writers.emplace_back(volume->disk.writer());
    if (volume->disk.write_may_land()) {
      store_->runtime.warn(
          "volume \"{}\": a write to {} has not returned, and could still land on newer data; "
          "reset that disk or restart its server before starting the node again",
          volume->name, volume->disk.info().name);
    }
    if (!volume->disk.down()) stamps[volume->id] = volume->disk.final_modification_stamp();
  }
  return store_->checkpoint([&](Root& root) {
    for (VolumeRecord& record : root.volumes) {
      if (stamps.contains(record.id)) record.modification_stamp = stamps.at(record.id);
    }
  });
}

Status Engine::read(Range range, MutableBytes out) {
  activity_.note_request();
  Volume& volume = volumes().at(range.begin);
  for (Address at = range.begin; at < range.end;) {
    Range part = range.piece(at, kPageBytes);
    if (pages_->read(part, range.slice(out, part))) {
      volume.read_from_memory.add(part.size());
    } else {
      part = range.piece(at, kReadPieceBytes);
      TRY(read_missed(volume, part, range.slice(out, part)));
    }
    at = part.end;
  }
  return {};
}

// Pages hold the newest contents, which are the ones asked for as long as nothing lies over those.
bool Engine::read_if_newest(Range range, std::optional<uint64_t> position, MutableBytes out) {
  return locks_.unless_written(range, [&] {
    bool newest = true;
    store_->ring.overlay({range}, [&](Range, RecordKind, Bytes) { newest = false; });
    const Ranges gaps = store_->log.with_index([&](const auto& index) {
      return index.overlay(
          {range}, [&](Range, const LogEntry& entry) { newest &= entry.position == position; });
    });
    newest &= gaps.empty() || !position;
    for (const Range part : Pieces(range, kPageBytes))
      newest = newest && pages_->read(part, range.slice(out, part), false);
    return newest;
  });
}

// A scan may push out the colder half of the sets, and no more. Read again, it gets further.
bool Engine::worth_keeping(Range missed) {
  const Geometry& geometry = store_->geometry;
  return miss_streams_.note(missed) <= geometry.set_count * geometry.set_bytes / 2 ||
         store_->sets.usage().free_sets > 2 * destager_.floor();
}

// Reads whole pages so that they can be kept, but wakes a disk, or fails, only for the bytes asked.
Status Engine::read_missed(Volume& volume, Range range, MutableBytes out) {
  const Range window = range.widen(kPageBytes);
  const Buffer buffer(window.size());
  const auto guard = locks_.share(window);
  Ranges missed;
  for (const Range page : Pieces(window, kPageBytes)) {
    if (!pages_->read(page, window.slice(buffer.span(), page))) append_range(missed, page);
  }
  const Reader::Missing missing =
      reader_.read_cached(window, buffer.span(), missed, SetStore::Want::all);
  TRY(lost(overlap(missing.lost, range)));

  RangeSet unknown;
  unknown.add(missing.lost);
  const Ranges needed = overlap(missing.absent, range);
  if (!needed.empty() && volume.disk.down()) TRY(volume.disk.health());
  if (!needed.empty()) caretaker_of(volume.disk.spindle())->note_miss(range);
  if (needed.empty()) {
    unknown.add(missing.absent);
  } else if (!reader_
                  .read_disk(window, buffer.span(), missing.absent, Need::read_miss,
                             worth_keeping(range))
                  .ok()) {
    // The bad sector may lie in what was read only to be kept.
    for (const Range part : needed)
      TRY(volume.disk.read(part, window.slice(buffer.span(), part), Need::read_miss));
    unknown.add(missing.absent);
  }
  copy_bytes(out, window.slice(buffer.span(), range));
  for (const Range run : missed) {
    for (const Range page : Pieces(run, kPageBytes)) {
      if (unknown.empty() || unknown.within(page).empty())
        pages_->fill(page.begin, window.slice(buffer.span(), page));
    }
  }
  const uint64_t below_memory = total_bytes(overlap(missed, range));
  volume.read_from_memory.add(range.size() - below_memory);
  volume.read_from_ssd.add(below_memory - total_bytes(needed));
  volume.read_from_disk.add(total_bytes(needed));
  return {};
}

Status Engine::peek(Range range, MutableBytes out, SetStore::Want want, Need need) {
  Ranges below_memory;
  for (const Range part : Pieces(range, kPageBytes)) {
    if (want != SetStore::Want::all || !pages_->read(part, range.slice(out, part), false))
      append_range(below_memory, part);
  }
  const Reader::Missing missing = reader_.read_cached(range, out, below_memory, want);
  TRY(lost(missing.lost));
  if (missing.absent.empty() || reader_.read_disk(range, out, missing.absent, need, false).ok())
    return {};
  // The bad sector may lie between the parts that are needed.
  for (const Range part : missing.absent)
    TRY(volumes().at(range.begin).disk.read(part, range.slice(out, part), need));
  return {};
}

Ranges Engine::unreadable(Range range) {
  RangeSet found;
  for (const Range piece : Pieces(range, kReadPieceBytes)) {
    const Buffer scratch(piece.size());
    const auto guard = still(piece);
    const Reader::Missing missing =
        reader_.read_cached(piece, scratch.span(), {piece}, SetStore::Want::all);
    found.add(missing.lost);
    Disk& disk = volumes().at(range.begin).disk;
    const auto fails = [&](Range part) {
      return disk.read(part, scratch.span(0, part.size()), Need::read_miss).is(Fault::io);
    };
    for (const Range run : missing.absent) {
      for (const Range page : Pieces(fails(run) ? run : Range(), kPageBytes)) {
        if (fails(page)) found.add(page);
      }
    }
  }
  return found.within();
}

Status Engine::prefetch(Range range) {
  const Buffer scratch(std::min(range.size(), kReadPieceBytes));
  for (const Range piece : Pieces(range, kReadPieceBytes)) {
    if (store_->stopping || volumes().at(range.begin).disk.spindle().asleep()) break;
    TRY(read(piece, scratch.span(0, piece.size())));
    filler_.catch_up();
  }
  return {};
}

// Asked before each short wait of a write that has found no room `since` then.
Status Engine::keep_waiting(const Volume& volume, Instant since, Mirror* mirror) {
  if (store_->stopping) return stopped();
  committer_.hurry();
  if (mirror != nullptr) TRY(mirror->still_wanted());
  if (store_->runtime.now() - since < volume.disk.io_timeout() || !saturated(volume)) return {};
  const Status health = volume.disk.health();
  return fail(Fault::io, "volume \"{}\" has filled its share of the cache, and {}", volume.name,
              health.ok() ? "its disk is too slow" : "its disk takes nothing: " + health.message());
}

Status Engine::apply(RecordKind kind, Range range, Bytes data, Mirror* mirror,
                     const std::function<Status()>& once_locked) {
  activity_.note_request();
  folder_.pace(data.size());
  Volume& volume = volumes().at(range.begin);
  Shares& shares = store_->shares;
  std::optional<Instant> waiting_since;
  const auto may_wait = [&] {
    if (!waiting_since) waiting_since = store_->runtime.now();
    return keep_waiting(volume, *waiting_since, mirror);
  };
  // Early, so that what the sets can still take does not count against a sick volume.
  if (volume.disk.sick() && shares.log_used(volume, 0.5)) folder_.relieve(volume);
  const WriteMode mode = volume.mode;
  uint64_t sequence = 0;
  {
    std::optional<Shares::Claim> claim;
    while (!claim.emplace(shares, volume, log_weight(kind, range))) {
      claim.reset();
      TRY(store_->device->health());
      TRY(may_wait());
      shares.sets_used(volume) ? destager_.relieve(volume) : folder_.relieve(volume);
      store_->runtime.sleep(poll_interval(store_->runtime.now() - waiting_since.value()));
    }
    const auto guard = locks_.exclude(range.widen(kPageBytes));
    if (once_locked) TRY(once_locked());
    TRY_ASSIGN(sequence, store_->ring.append(kind, range, data, std::cref(may_wait)));
    kind == RecordKind::data ? pages_->write(range, data, mode != WriteMode::write_around)
                             : pages_->zero(range);
  }
  committer_.notice();
  // Without the lock: a write held for an absent peer must not block the resync that releases it.
  return mirror != nullptr ? mirror->confirm(sequence) : Status();
}

Status Engine::write(Range range, Bytes data, Mirror* mirror) {
  TRY(store_->device->health());
  Volume& volume = volumes().at(range.begin);
  TRY(check_writable(volume, mirror));
  for (const Range piece : Pieces(range, store_->shares.max_write_bytes(volume))) {
    TRY(apply(RecordKind::data, piece, range.slice(data, piece), mirror));
  }
  volume.written.add(range.size());
  return {};
}

Status Engine::zero(Range range, RecordKind kind, Mirror* mirror) {
  TRY(store_->device->health());
  if (range.empty()) return {};
  TRY(check_writable(volumes().at(range.begin), mirror));
  return apply(kind, range, {}, mirror);
}

Status Engine::rewrite(Range range, const std::function<Status(MutableBytes)>& produce,
                       Mirror* mirror) {
  const Buffer data(range.size());
  return apply(RecordKind::data, range, data.span(), mirror, [&] { return produce(data.span()); });
}

Status Engine::drain() {
  Status outcome;
  for (Volume* volume : volumes().all()) {
    const Status written = write_back_.run(*volume, Need::operator_request, [] { return true; });
    if (written.ok()) continue;
    outcome = fail(outcome.ok() ? written.fault() : outcome.fault(), "{}{}{}; still dirty: {}",
                   outcome.message(), outcome.ok() ? "" : "; ", written.message(),
                   describe(store_->dirty(volume->range()).within()));
  }
  if (store_->stopping) return stopped();  // the stop's checkpoint must be the last
  TRY(store_->checkpoint());
  TRY(outcome);
  return lost(lost_ranges());
}

void Engine::settle(uint64_t sequence) {
  store_->changes.settle(sequence);
  committer_.notice();
}

uint64_t Engine::dirty_bytes() const {
  uint64_t total = 0;
  for (const Volume* volume : volumes().all())
    total += std::min(store_->dirty_bytes(volume->id), volume->size_bytes());
  return total;
}

Status Engine::lost(const Ranges& ranges) const {
  if (ranges.empty()) return {};
  return fail(Fault::corrupt, "dirty data is corrupt in the cache: {}; write those ranges again",
              describe(ranges));
}

std::string Engine::describe(const Ranges& ranges) const {
  constexpr size_t kShown = 8;
  std::string text;
  for (size_t i = 0; i < std::min(ranges.size(), kShown); ++i) {
    const Volume* volume = volumes().find(volume_of(ranges[i].begin));
    text +=
        fmt::format("{}\"{}\" at {}+{}", i == 0 ? "" : ", ", volume != nullptr ? volume->name : "?",
                    offset_of(ranges[i].begin), ranges[i].size());
  }
  return ranges.size() > kShown ? fmt::format("{} and {} more", text, ranges.size() - kShown)
                                : text;
}

}  // namespace dormouse
