// Decides whether a disk is the one that the cache belongs to, by its identity, its size, samples
// of its contents and its modification time. The checks run on the caller's thread, wait for the
// disk, and write nothing. docs/disk-format.md has the table of outcomes.
#pragma once

#include "cache/store/store.h"
#include "cache/volume/binding_rules.h"

namespace dormouse {

enum class DiskMatch {
  same,
  copy,      // a rebind accepts the disk, which equals the cache wherever that can be told
  changed,   // it is the right disk, but it was written behind the cache
  conflict,  // it was written behind the cache, which holds dirty data for it
};

// Compares the volume's open disk with the `stored` record. Fails with Fault::refused if it is the
// wrong disk. Any other failure means that the disk could not be read.
Result<DiskMatch> match_disk(Store& store, Volume& volume, const VolumeRecord& stored,
                             const BindingRules& rules);

// The Fault::refused that tells the operator what is wrong with the disk, and what to do.
Status refuse_disk(const Volume& volume, const std::string& why, const std::string& remedy);

}  // namespace dormouse
