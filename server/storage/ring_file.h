// The write ring's memory: a file in the run directory, which is locked for as long as it is
// mapped. The contents survive the death of the process, but not a power cut. A ring from an
// earlier boot is ignored, in case the directory is on a disk. One thread opens and removes the
// file.
#pragma once

#include "cache/base/posix.h"

namespace dormouse {

class RingFile {
 public:
  // Keeps an existing ring, at its own size. Otherwise creates one, and the directory.
  static Result<RingFile> open(const std::string& run_dir, uint64_t size_bytes);
  // Maps the existing ring, or else empty memory. Creates nothing.
  static Result<RingFile> open_existing(const std::string& run_dir);

  MutableBytes memory() const { return mapping_.span().subspan(kPageBytes); }
  bool created() const { return created_; }
  // True if a node was killed, or could not stop cleanly, since this machine started.
  bool left_behind() const { return file_.valid() && !created_; }
  bool in_memory() const;
  // Deletes the file. Requires that the ring holds no write that is still needed.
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
