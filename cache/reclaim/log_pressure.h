// Measures how badly the log needs room. Any thread may call it, and no call waits.
//
// A volume is stuck while its disk is impaired or its direct write-back is overdue. Compaction can
// only move a stuck volume's entries round the log, so the measure leaves their space out.
#pragma once

#include <atomic>

#include "cache/store/store.h"

namespace dormouse {

class LogPressure {
 public:
  explicit LogPressure(const Store& store) : store_(store) {}

  // True if the volume's direct write-back has taken so long that other volumes should not wait.
  bool write_back_overdue(const Volume& volume) const;
  bool is_stuck(const Volume& volume) const;

  // The share of the log that stuck volumes held at the last call of measure_stuck_share().
  double stuck_share() const { return stuck_share_; }
  void measure_stuck_share();

  // Scales a share of the whole log as if the log were only the part that stuck data leaves.
  double scale_to_usable_part(double share) const;
  // How full that usable part is, on the scale of Log::fullness().
  double effective_fullness() const;
  bool needs_compaction() const;

 private:
  const Store& store_;
  std::atomic<double> stuck_share_ = 0;
};

}  // namespace dormouse
