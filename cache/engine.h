#pragma once

#include "cache/base/problem.h"
#include "cache/binding.h"
#include "cache/disk_monitor.h"
#include "cache/dram/page_cache.h"
#include "cache/flow/caretaker.h"
#include "cache/flow/reader.h"

namespace dormouse {

// All that the engine knows of a peer.
class Mirror {
 public:
  virtual ~Mirror() = default;
  // Returns once the ring's records up to `sequence` are wherever else they must be before a
  // write is answered.
  virtual Status confirm(uint64_t sequence) = 0;
  // Asked now and then while a write waits for room; a failure ends the wait, with nothing written.
  virtual Status still_wanted() { return {}; }
  // The write is the peer's, and refusing it would end the mirroring of every volume.
  virtual bool from_peer() const { return false; }
};

struct EngineOptions {
  uint64_t memory_bytes = 256 * MiB;  // for all but the map of the sets
  BindingRules binding;
};

// The cache: several volumes over one ring, one log and one store of sets. Thread-safe. Ranges lie
// inside one volume and may have any alignment.
class Engine {
 public:
  // Recovers, and makes the result durable. Leaves no thread running, except in a disk that
  // hangs, so a fork may follow.
  static Result<std::unique_ptr<Engine>> open(Runtime& runtime, std::unique_ptr<Device> cache,
                                              MutableBytes ring_memory,
                                              std::vector<VolumeSetup> volumes,
                                              const EngineOptions& options);
  void start();
  // `memory_bytes`, if that covers what is not pages, and the map of the sets besides.
  static uint64_t memory_needed(const Geometry& geometry, uint64_t ring_bytes,
                                uint64_t memory_bytes);
  // Refuses further writes, and leaves everything durable, so that the ring is no longer needed.
  Status close();
  // Makes every call that waits give up. Destruction without close() is as good as a kill.
  void abort();
  ~Engine();

  // Fault::corrupt if dirty data in the range is lost. While its disk is down, what is not cached
  // fails at once.
  Status read(Range range, MutableBytes out);
  // On return the change survives this process, and `mirror`, if any, has confirmed it. A volume
  // that has used its share of the cache waits for its disk, and if that is sick, fails with
  // Fault::io after its io_timeout. Clients' writes fail at once while it has the wrong disk.
  Status write(Range range, Bytes data, Mirror* mirror);
  Status zero(Range range, RecordKind kind, Mirror* mirror);
  // Writes what `produce` makes, with no other write to the range in between. At most 64 KiB.
  Status rewrite(Range range, const std::function<Status(MutableBytes)>& produce, Mirror* mirror);
  // On return every earlier change survives a power cut. Touches no hard disk.
  Status sync() { return committer_.sync(); }
  bool synced() const { return committer_.synced(); }
  // On return the volume's disk durably holds every earlier change.
  Status write_through(Volume& volume) { return write_back_.write_through(volume); }
  // The same for every volume, and the cache no longer counts that data as dirty. It goes on past
  // a volume that fails, and names those.
  Status drain();
  // Loads a range into the cache if its disk is up.
  Status prefetch(Range range);
  RangeSet data_in(Range range) { return reader_.data_in(range); }

  // For copying and comparing. Hold still() to keep writers away; peek() then reads without
  // disturbing what is cached. With `dirty_only`, whatever is not dirty is read from the disk.
  RangeLock::Guard still(Range range) { return locks_.share(range.widen(kPageBytes)); }
  Status peek(Range range, MutableBytes out, SetStore::Want want, Need need);
  // The bytes of `range` that neither the cache nor the disk can supply.
  Ranges unreadable(Range range);
  Ranges lost_ranges() { return reader_.lost_ranges(); }
  Status scrub() { return reader_.scrub(); }
  // Both nodes durably hold the records up to `sequence`.
  void settle(uint64_t sequence);

  // For a disk that another node writes. forget() drops whole blocks that the disk now holds;
  // discard() durably drops everything cached of a volume, while nothing writes to it.
  Status forget(const std::function<Ranges()>& choose);
  Status discard(Volume& volume);

  // Changes to the volumes while the others serve, one at a time. A new volume's disk starts
  // offline if it is `shared`.
  Status add_volume(VolumeSetup setup, bool shared);
  // `device` is the volume's disk, opened again. The volume gets `size_bytes` of it, or all.
  Status grow_volume(Volume& volume, std::unique_ptr<Device> device, uint64_t size_bytes = 0);
  // Durably makes an unused volume smaller. Refuses if it has dirty data beyond that size.
  Status limit_volume(Volume& volume, uint64_t size_bytes);
  // Writes an unused volume back and removes it. What cannot be written back is a failure, or with
  // `discard_dirty_data` is dropped.
  Status remove_volume(Volume& volume, bool discard_dirty_data = false);
  // To be loaded from the volumes' disks whenever those are up, in this order.
  void wish_for(const Ranges& ranges);

  Status sleep_disks();
  Status wake_disks();
  void write_back_soon(Need need);

  // What is wrong with the cache device and the disks. Never waits for either.
  Problems problems() const;
  // Its disk is sick and it has nearly used its share of the cache, so its writes will soon wait.
  bool saturated(const Volume& volume) const;
  uint64_t dirty_bytes() const;
  Store& store() const { return *store_; }
  Volumes& volumes() const { return store_->volumes; }
  EvictionState eviction_state() const { return destager_.state(); }
  // "volume "data" at 4096+512, ...", shortened if there are many.
  std::string describe(const Ranges& ranges) const;

 private:
  Engine(std::unique_ptr<Store> store, std::unique_ptr<PageCache> pages, bool shared_disks);
  bool read_if_newest(Range range, std::optional<uint64_t> position, MutableBytes out);
  bool worth_keeping(Range missed);
  Status read_missed(Volume& volume, Range range, MutableBytes out);
  Status apply(RecordKind kind, Range range, Bytes data, Mirror* mirror,
               const std::function<Status()>& once_locked = {});
  Status keep_waiting(const Volume& volume, Instant since, Mirror* mirror);
  Status forget(const std::vector<Volume*>& among, const std::function<Ranges()>& choose);
  void start_disk(Volume& volume);
  Status lost(const Ranges& ranges) const;
  void stop_workers();
  // Null if the spindle has one already.
  std::shared_ptr<Caretaker> add_caretaker(Spindle& spindle);
  Range padded_end(const Volume& volume) const;
  Status switch_device(Volume& volume, std::unique_ptr<Device> device, uint64_t size_bytes);
  std::shared_ptr<Caretaker> caretaker_of(const Spindle& spindle) const;

  const std::unique_ptr<Store> store_;
  const std::unique_ptr<PageCache> pages_;
  RangeLock locks_;  // on whole pages
  Activity activity_;
  StreamMeter miss_streams_;
  Destager destager_;
  Folder folder_;
  Committer committer_;
  Filler filler_;
  Reader reader_;
  WriteBack write_back_;
  DiskMonitor monitor_;
  Shared<std::vector<std::shared_ptr<Caretaker>>> caretakers_;
};

}  // namespace dormouse
