#pragma once

#include "cache/reclaim/direct_write_back.h"
#include "cache/reclaim/set_cleaner.h"

namespace dormouse {

// One sweep, in address order, that takes chosen entries of one volume out of the log, each with
// everything else that the log has for the same set. There are three ways out:
//  - stored: whole blocks go into a set;
//  - relocated: written again at the log's head, which is how sparse and part-block writes wait
//    without a set or a spinning disk;
//  - spilled: written straight to the HDD.
// A part of a block that the sets hold is never patched in place, since a torn write would ruin
// the rest. It is made whole from the set and relocated, so that a later pass can store it.
//
// A volume has one pass at a time, under its compaction_lock, except for the lanes of
// store_dense_sets(). Entries may be relogged meanwhile.
class CompactionPass {
 public:
  struct Plan {
    Range range;          // within one volume
    uint64_t before = 0;  // chooses the entries before this position
    // Emptying a volume for a disk that is up, rather than making room in the log. It chooses every
    // entry, since a new one may cover an old one, and carries only to make blocks whole, if
    // `may_relocate`.
    bool evacuating = false;
    bool may_relocate = true;
    bool may_write_back = true;  // or else what has no other way out stays where it is
    double relocated_share = 0;  // of the log, from `before` on, that counts against this volume
    WakeReason reason = WakeReason::space;
    KeepGoing keep_going;
    // For store_dense_sets(): chooses the sets whose number leaves this remainder.
    uint64_t lane = 0;
    uint64_t lanes = 1;
  };
  struct Outcome {
    Range rest;  // of the plan's range, if the pass was ended early
    bool relocated = false;
    std::vector<Address> stored_sets;
  };

  CompactionPass(Store& store, SetCleaner& cleaner, Plan plan);
  ~CompactionPass() { store_.promised_to_relocate -= promised_; }
  CompactionPass(const CompactionPass&) = delete;
  CompactionPass& operator=(const CompactionPass&) = delete;

  // The share of the log that relocating an extent takes.
  static double relocation_cost(const Log& log, uint64_t payload_bytes);

  // Goes on past a disk that fails, and reports the first failure.
  Result<Outcome> run();
  // In place of run(): only stores the whole blocks of dense sets. That needs no order, so several
  // lanes can keep an SSD busy side by side.
  Status store_dense_sets();
  // Something has gone to a set or to the disk, even if the pass then failed.
  bool succeeded() const {
    return stored_ || (direct_write_back_ && direct_write_back_->succeeded());
  }

 private:
  struct Job {
    Range range;  // a set, or whole sets of zeroes
    std::vector<LogExtent> extents;
  };
  // What is known of the set in image_.
  struct SetImage {
    RangeSet known;
    RangeSet lost;
    bool overtaken = false;  // the log has let go of an extent, which a later write replaced
  };
  void choose_jobs();
  Status compact_zeroes(const LogExtent& extent);
  Status compact_set(const Job& job);
  SetImage read_extents(const Job& job);
  Status store_whole_blocks(Range set, RangeSet& known, uint64_t spare_sets);
  RangeSet complete_blocks(Range set, SetImage& contents);
  bool is_dense(uint64_t bytes) const;
  bool may_store() const;
  bool may_relocate(const RangeSet& ranges) const;
  Status relocate(RecordKind kind, Range range, Bytes data);
  Status write_relocated();
  Status write_to_disk(Range set, const RangeSet& ranges);
  DirectWriteBack& disk();
  void note(const Status& outcome);

  Store& store_;
  SetCleaner& cleaner_;
  const Plan plan_;
  Volume& volume_;
  const uint64_t head_;             // entries before this are in the jobs, or in other sets
  const uint64_t relocate_before_;  // later entries need no relocating
  std::vector<Job> jobs_;
  Buffer image_;
  double relocation_budget_ = 0;  // as a share of the log
  double promised_ = 0;           // the same, for relocated_
  std::vector<Record> relocated_;
  std::vector<std::byte> relocated_payload_;
  std::optional<DirectWriteBack> direct_write_back_;
  int read_retries_left_ = 30;
  bool reclaim_failed_ = false;
  bool stored_ = false;
  Duration spent_zeroing_{};
  Status first_failure_;
  Outcome outcome_;
};

}  // namespace dormouse
