// The options that say how a start decides whether the configured disks are the ones that the cache
// belongs to. This is a plain value.
#pragma once

namespace dormouse {

struct BindingRules {
  // The operator says that these are the cache's disks, although they were copied, moved or grown.
  // Their contents must still match.
  bool rebind = false;
  // The peer writes these disks too. So their contents prove nothing, and they start offline.
  bool shared = false;
};

}  // namespace dormouse
