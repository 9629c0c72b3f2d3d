// A compaction pass is one sweep, in address order, that takes chosen entries of one volume out of
// the log. With each entry it takes everything else that the log has for the same set. Data leaves
// in one of three ways:
//  - Whole blocks are stored in a set.
//  - Sparse writes and parts of blocks are relocated, which means written again at the log's head.
//    There they can wait without taking a set or waking the disk.
//  - Whatever finds no other room is written back directly to the hard disk.
//
// A block in a set is never patched in place, since a torn write would ruin the rest of the block.
// The pass makes the block whole from the set and relocates it, so that a later pass can store it.
//
// One thread runs a pass, under the volume's compaction_lock. Only the lanes of store_dense_sets()
// share that lock. Entries may be relogged meanwhile. The pass frees no space itself: the old
// frames stay until a checkpoint has made its work durable.
#pragma once

#include "cache/reclaim/direct_write_back.h"
#include "cache/reclaim/set_cleaner.h"

namespace dormouse {

class CompactionPass {
 public:
  struct Plan {
    Range range;          // lies within one volume
    uint64_t before = 0;  // the pass chooses the entries before this position
    // An evacuation takes the whole volume out of the log, for a disk that is spinning anyway. It
    // chooses every entry, since a new entry may cover an old one, and it relocates only to make
    // blocks whole.
    bool evacuating = false;
    bool may_relocate = true;
    // If this is false, data that has no other way out stays where it is.
    bool may_write_back = true;
    // The share of the log, from `before` on, that counts against this volume's budget for
    // relocation.
    double relocated_share = 0;
    WakeReason reason = WakeReason::space;
    KeepGoing keep_going;
    // store_dense_sets() takes the sets whose number, divided by `lanes`, leaves the remainder
    // `lane`.
    uint64_t lane = 0;
    uint64_t lanes = 1;
  };
  struct Outcome {
    Range rest;              // what is left of the plan's range, if the pass ended early
    bool relocated = false;  // some data was relocated
    std::vector<Address> stored_sets;
  };

  CompactionPass(Store& store, SetCleaner& cleaner, Plan plan);
  ~CompactionPass() { store_.promised_to_relocate -= promised_; }
  CompactionPass(const CompactionPass&) = delete;
  CompactionPass& operator=(const CompactionPass&) = delete;

  // The share of the log that relocating an extent takes.
  static double relocation_cost(const Log& log, uint64_t payload_bytes);

  // Goes on past a failure of the disk, and returns the first failure.
  Result<Outcome> run();
  // An alternative to run() that only stores the whole blocks of dense sets. That work needs no
  // order, so several lanes can do it side by side and keep an SSD busy.
  Status store_dense_sets();
  // True if some data has reached a set or the disk, even if the pass failed afterwards.
  bool succeeded() const {
    return stored_ || (direct_write_back_ && direct_write_back_->succeeded());
  }

 private:
  // One set with all of its extents, or a run of whole sets that one extent zeroes.
  struct Job {
    Range range;
    std::vector<LogExtent> extents;
  };
  // Says which parts of image_ hold data, and which parts of the set are lost.
  struct SetImage {
    RangeSet known;
    RangeSet lost;
    // A later write has replaced an extent, and the tail has passed the old extent.
    bool superseded = false;
  };
  void choose_jobs();
  Status compact_zeroes(const LogExtent& extent);
  Status compact_set(const Job& job);
  SetImage read_extents(const Job& job);
  // Removes from `known` what it stores. It takes a new slot only if more than `spare_sets` are
  // free.
  Status store_whole_blocks(Range set, RangeSet& known, uint64_t spare_sets);
  RangeSet complete_blocks(Range set, SetImage& contents);
  // True if a client has written any of the extent since the pass chose it.
  bool is_overwritten(const LogExtent& extent) const;
  bool is_dense(uint64_t bytes) const;
  bool may_store() const;
  bool may_relocate(const RangeSet& ranges) const;
  // Buffers a record for write_relocated(), which it calls when enough has gathered.
  Status relocate(RecordKind kind, Range range, Bytes data);
  Status write_relocated();
  Status write_to_disk(Range set, const RangeSet& ranges);
  DirectWriteBack& disk();
  void keep_first_failure(const Status& outcome);

  Store& store_;
  SetCleaner& cleaner_;
  const Plan plan_;
  Volume& volume_;
  // The log's head when the pass began. The jobs have every older entry of their sets.
  const uint64_t head_;
  const uint64_t relocate_before_;  // entries from here on stay where they are
  std::vector<Job> jobs_;
  Buffer image_;
  double relocation_budget_ = 0;  // as a share of the log
  double promised_ = 0;           // the share of the log that relocated_ will take
  std::vector<Record> relocated_;
  std::vector<std::byte> relocated_payload_;
  std::optional<DirectWriteBack> direct_write_back_;
  int read_retries_left_ = 30;
  bool reclaim_failed_ = false;  // dense data has found no set, so the pass stops looking
  bool stored_ = false;
  Duration spent_zeroing_{};
  Status first_failure_;
  Outcome outcome_;
};

}  // namespace dormouse
