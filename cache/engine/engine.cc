#include "cache/api/engine.h"

#include <map>

#include "cache/engine/components.h"
#include "cache/recovery/recover.h"

namespace dormouse {
namespace {

// The program, its threads, and the buffers of compaction, bulk writes, filling and write-back.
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

}  // namespace

uint64_t Engine::memory_needed(const Geometry& geometry, uint64_t ring_bytes,
                               uint64_t memory_bytes) {
  return page_memory(geometry, ring_bytes, memory_bytes) +
         memory_beside_pages(geometry, ring_bytes) + set_map_memory(geometry);
}

uint64_t Engine::set_map_memory(const Geometry& geometry) {
  return SetTable::memory_bytes(geometry);
}

Engine::Engine(std::unique_ptr<Components> parts)
    : parts_(std::move(parts)),
      status_(*parts_),
      admin_(*parts_),
      replication_{parts_->io,
                   status_,
                   FastPath(*parts_),
                   RecordStream(*parts_),
                   PairMetadata(*parts_),
                   Contents(*parts_),
                   Maintenance(*parts_),
                   SharedDisks(*parts_)} {}

Result<std::unique_ptr<Engine>> Engine::open(Runtime& runtime, std::unique_ptr<Device> cache,
                                             MutableBytes ring_memory,
                                             std::vector<VolumeSetup> volumes,
                                             const EngineOptions& options) {
  TRY_ASSIGN(RecoveredCache recovered, recover_cache(runtime, std::move(cache), ring_memory));
  TRY(recover_volumes(recovered, std::move(volumes), options.binding));
  const uint64_t page_bytes =
      page_memory(recovered.store->geometry, ring_memory.size(), options.memory_bytes);
  TRY_ASSIGN(auto pages, PageCache::create(runtime, page_bytes));
  if (recovered.ring_lost)
    runtime.warn("the write ring is gone, as after a power cut; every flushed write is intact");
  TRY_ASSIGN(auto store, finish_recovery(std::move(recovered)));
  return std::unique_ptr<Engine>(new Engine(
      std::make_unique<Components>(std::move(store), std::move(pages), options.binding.shared)));
}

void Engine::start() {
  parts_->store->device->wait_for_space();
  for (Volume* volume : parts_->store->volumes.all()) parts_->monitor.attach(*volume);
  parts_->monitor.start();
  parts_->pages->start();
  parts_->committer.start();
  parts_->compactor.start();
  parts_->cleaner.start();
  parts_->filler.start();
  for (const auto& manager : parts_->spindles.all()) manager->start();
}

void Engine::abort() {
  parts_->store->stopping = true;
  parts_->store->device->stop_waiting(0s);
  parts_->store->ring.close(stopped());
  parts_->store->log.close(stopped());
  for (Volume* volume : parts_->store->volumes.all()) volume->disk.stop_waiting(kDiskStopGrace);
}

void Engine::stop_workers() {
  abort();
  parts_->monitor.stop();
  for (const auto& manager : parts_->spindles.all()) manager->stop();
  parts_->committer.stop();
  parts_->compactor.stop();
  parts_->filler.stop();
  parts_->cleaner.stop();
}

Engine::~Engine() { stop_workers(); }

Status Engine::close() {
  parts_->store->device->stop_waiting(CacheDevice::kStopGrace);
  parts_->store->ring.close(stopped());
  TRY(parts_->committer.sync(kDiskStopGrace));
  // The clean stop is recorded first, because the process may be killed during the rest, while a
  // disk spins up or hangs.
  const auto mark_clean = [](Superblock& superblock) { superblock.stopped_cleanly = true; };
  TRY(parts_->store->checkpoint(mark_clean));
  stop_workers();
  std::vector<IoGuard> writers;
  std::map<VolumeId, uint64_t> stamps;
  for (Volume* volume : parts_->store->volumes.all()) {
    writers.emplace_back(volume->disk.writer());
    if (volume->disk.write_may_land()) {
      parts_->store->runtime.warn(
          "volume \"{}\": a write to {} has not returned, and could still land on newer data; "
          "reset that disk or restart its server before starting the node again",
          volume->name, volume->disk.info().name);
    }
    if (!volume->disk.down()) stamps[volume->id] = volume->disk.final_modification_stamp();
  }
  return parts_->store->checkpoint([&](Superblock& superblock) {
    for (VolumeRecord& record : superblock.volumes) {
      if (stamps.contains(record.id)) record.modification_stamp = stamps.at(record.id);
    }
  });
}

}  // namespace dormouse
