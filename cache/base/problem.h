#pragma once

#include <string>
#include <vector>

namespace dormouse {

// Something that is wrong now. Each part of a node lists its own, and the node's health is derived
// from the list and from nothing else.
struct Problem {
  enum class Impact {
    risk,    // clients are served, but a further fault may not be survived
    outage,  // some requests wait or fail
    damage,  // data is lost, or a device that holds some has failed for good
  };

  std::string kind;     // a word that scripts rely on; docs/monitoring.md lists them
  std::string message;  // the cause, and what the operator can do, with no full stop
  std::string volume;   // empty unless it concerns only that volume
  Impact impact = Impact::risk;
};

using Problems = std::vector<Problem>;

}  // namespace dormouse
