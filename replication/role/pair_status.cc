#include "replication/role/pair_status.h"

#include <array>

namespace dormouse {

const char* name_of(Role role) {
  constexpr std::array kNames{"single", "active", "standby", "waiting"};
  return kNames.at(static_cast<size_t>(role));
}

const char* name_of(PeerState state) {
  constexpr std::array kNames{"in-sync", "syncing", "absent"};
  return kNames.at(static_cast<size_t>(state));
}

}  // namespace dormouse
