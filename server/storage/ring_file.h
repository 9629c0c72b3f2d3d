#pragma once

#include "cache/base/posix.h"

namespace dormouse {

// The write ring's memory: a file in the run directory, locked for as long as it is mapped. Its
// contents count only within one boot, in case that directory is not in memory.
class RingFile {
 public:
  // Keeps an existing ring, at its own size. Otherwise creates one, and the directory.
  static Result<RingFile> open(const std::string& run_dir, uint64_t size_bytes);
  // The existing ring, or else empty memory. Creates nothing.
  static Result<RingFile> open_existing(const std::string& run_dir);

  MutableBytes memory() const { return mapping_.span().subspan(kPageBytes); }
  bool created() const { return created_; }
  // A node was killed, or could not stop cleanly, since this machine started.
  bool left_behind() const { return file_.valid() && !created_; }
  bool in_memory() const;
  // For a ring that holds nothing which is needed.
  void remove() const;

 private:
  Result<bool> map_existing();

  std::string path_;
  Descriptor file_;
  Mapping mapping_;  // a page with the boot's id, then the ring
  bool created_ = false;
};

Status make_run_dir(const std::string& run_dir);
uint64_t ring_bytes_for(uint64_t memory_bytes);

}  // namespace dormouse
