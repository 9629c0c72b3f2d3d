#pragma once

#include "cache/flow/destager.h"
#include "cache/flow/spill.h"

namespace dormouse {

// One sweep, in address order, that takes chosen entries of one volume out of the log, each with
// everything else that the log has for the same set. There are three ways out:
//  - stored: whole blocks go into a set;
//  - carried: written again at the log's head, which is how sparse and part-block writes wait
//    without a set or a spinning disk;
//  - spilled: written straight to the HDD.
// A part of a block that the sets hold is never patched in place, since a torn write would ruin
// the rest. It is made whole from the set and carried, so that a later pass can store it.
//
// A volume has one pass at a time, under its fold_lock, except for the lanes of store_dense_sets().
// Entries may be relocated meanwhile.
class FoldPass {
 public:
  struct Plan {
    Range range;          // within one volume
    uint64_t before = 0;  // chooses the entries before this position
    // Emptying a volume for a disk that is up, rather than making room in the log. It chooses every
    // entry, since a new one may cover an old one, and carries only to make blocks whole, if
    // `may_carry`.
    bool emptying = false;
    bool may_carry = true;
    bool may_spill = true;     // or else what has no other way out stays where it is
    double carried_share = 0;  // of the log, from `before` on, that counts against this volume
    Need need = Need::space;
    KeepGoing keep_going;
    // For store_dense_sets(): chooses the sets whose number leaves this remainder.
    uint64_t lane = 0;
    uint64_t lanes = 1;
  };
  struct Outcome {
    Range rest;  // of the plan's range, if the pass was ended early
    bool carried = false;
    std::vector<Address> stored_sets;
  };

  FoldPass(Store& store, Destager& destager, Plan plan);
  ~FoldPass() { store_.promised_to_carry -= promised_; }
  FoldPass(const FoldPass&) = delete;
  FoldPass& operator=(const FoldPass&) = delete;

  // The share of the log that carrying an extent takes.
  static double carry_cost(const Log& log, uint64_t payload_bytes);

  // Goes on past a disk that fails, and reports the first failure.
  Result<Outcome> run();
  // In place of run(): only stores the whole blocks of dense sets. That needs no order, so several
  // lanes can keep an SSD busy side by side.
  Status store_dense_sets();
  // Something has gone to a set or to the disk, even if the pass then failed.
  bool succeeded() const { return stored_ || (spill_ && spill_->succeeded()); }

 private:
  struct Job {
    Range range;  // a set, or whole sets of zeroes
    std::vector<LogExtent> extents;
  };
  // What is known of the set in image_.
  struct Contents {
    RangeSet known;
    RangeSet lost;
    bool overtaken = false;  // the log has let go of an extent, which a later write replaced
  };
  void choose_jobs();
  Status fold_zeroes(const LogExtent& extent);
  Status fold_set(const Job& job);
  Contents read_extents(const Job& job);
  Status store_whole_blocks(Range set, RangeSet& known, uint64_t spare_sets);
  RangeSet complete_blocks(Range set, Contents& contents);
  bool is_dense(uint64_t bytes) const;
  bool may_store() const;
  bool may_carry(const RangeSet& ranges) const;
  Status carry(RecordKind kind, Range range, Bytes data);
  Status write_carried();
  Status spill(Range set, const RangeSet& ranges);
  Spill& disk();
  void note(const Status& outcome);

  Store& store_;
  Destager& destager_;
  const Plan plan_;
  Volume& volume_;
  const uint64_t head_;          // entries before this are in the jobs, or in other sets
  const uint64_t carry_before_;  // later entries need no carrying
  std::vector<Job> jobs_;
  Buffer image_;
  double carry_budget_ = 0;  // as a share of the log
  double promised_ = 0;      // the same, for carried_
  std::vector<Record> carried_;
  std::vector<std::byte> carried_payload_;
  std::optional<Spill> spill_;
  int read_retries_left_ = 30;
  bool reclaim_failed_ = false;
  bool stored_ = false;
  Duration spent_zeroing_{};
  Status first_failure_;
  Outcome outcome_;
};

}  // namespace dormouse
