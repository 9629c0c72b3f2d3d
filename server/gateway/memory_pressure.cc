#include "server/gateway/memory_pressure.h"

#include <fcntl.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

#include "cache/base/posix.h"

namespace dormouse {

void become_safe_under_memory_pressure(Runtime& runtime, size_t reserve_bytes) {
  // These two settings keep the allocator from ever returning memory to the kernel.
  mallopt(M_MMAP_MAX, 0);
  mallopt(M_TRIM_THRESHOLD, -1);
  const bool flusher = prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) == 0;
  const Descriptor score(open("/proc/self/oom_score_adj", O_WRONLY | O_CLOEXEC));
  std::ignore = write(score.get(), "-1000", 5);
  // Under a limit, locking future memory would make allocations fail instead.
  const rlimit unlimited{RLIM_INFINITY, RLIM_INFINITY};
  const bool locked =
      setrlimit(RLIMIT_MEMLOCK, &unlimited) == 0 && mlockall(MCL_CURRENT | MCL_FUTURE) == 0;
  if (locked) const Buffer reserve(reserve_bytes);
  if (!flusher || !locked)
    runtime.warn(
        "cannot lock memory; run as root if a file system is mounted through this gateway");
}

}  // namespace dormouse
