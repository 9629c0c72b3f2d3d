// The one place where a node's list of problems becomes its health and its one-line summary. The
// functions are pure.
#pragma once

#include "replication/role/pair.h"

namespace dormouse {

enum class Health { safe, single, at_risk, waiting, damaged };
enum class VolumeState { online, degraded, offline };
const char* name_of(Health health);
const char* name_of(VolumeState state);
const char* name_of(Problem::Impact impact);

struct Verdict {
  Health health = Health::waiting;
  std::string summary;  // one line: the worst problem's cause, and what to do
  // The worst problem comes first. Each message is one line and names its volume. Each impact is
  // the impact on this node, so a problem of the peer's is never more than a risk.
  Problems problems;
};

// `dirty_bytes` only adds a figure to the summary of a single node that is well.
Verdict judge(const PairStatus& status, uint64_t dirty_bytes);
VolumeState state_of_volume(const PairStatus& status, std::string_view volume);

}  // namespace dormouse
