// Random 4 KiB hits over 1 GiB, in process: the engine beside a bare memcpy, and beside the design
// that it replaces.
#include <benchmark/benchmark.h>

#include <list>
#include <random>
#include <unordered_map>

#include "tests/bench/bare_engine.h"

namespace dormouse::bench {
namespace {

constexpr uint64_t kPages = GiB / kPageBytes;

// Each page begins with its own number, which every read checks.
void stamp(uint64_t page, MutableBytes bytes) { copy_bytes(bytes, bytes_of(page)); }

class Memcpy {
 public:
  Memcpy() {
    for (uint64_t page = 0; page < kPages; ++page)
      stamp(page, memory_.span().subspan(page * kPageBytes));
  }
  void read(uint64_t page, MutableBytes out) const {
    copy_bytes(out, memory_.span().subspan(page * kPageBytes, out.size()));
  }

 private:
  Mapping memory_ = std::move(*Mapping::anonymous(GiB));
};

class GlobalLockLru {
 public:
  GlobalLockLru() {
    for (uint64_t page = 0; page < kPages; ++page) table_[page] = order_.insert(order_.end(), page);
  }
  void read(uint64_t page, MutableBytes out) {
    {
      const std::lock_guard lock(mutex_);
      order_.splice(order_.end(), order_, table_.at(page));
    }
    pages_.read(page, out);
  }

 private:
  Memcpy pages_;
  std::mutex mutex_;
  std::list<uint64_t> order_;
  std::unordered_map<uint64_t, std::list<uint64_t>::iterator> table_;
};

// A disk that makes its contents up.
class StampedDisk final : public Device {
 public:
  explicit StampedDisk(uint64_t size_bytes) : Device({"disk", "", size_bytes}) {}
  Status flush() override { return {}; }

 private:
  Status read_sectors(uint64_t offset, MutableBytes out) override {
    fill_zero(out);
    for (uint64_t at = 0; stamped && at < out.size(); at += kPageBytes)
      stamp((offset + at) / kPageBytes, out.subspan(at));
    return {};
  }
  Status write_sectors(uint64_t /*offset*/, Bytes /*data*/) override { return {}; }

 public:
  bool stamped = false;
};

class Dormouse {
 public:
  Dormouse() {
    disk_.stamped = true;
    const Buffer scratch(MiB);
    for (const Range piece : Pieces({0, GiB}, MiB))
      CHECK(node_.engine->io().execute(IoRequest::read(piece, scratch.span())).ok());
    disk_.stamped = false;  // so a miss would now fail the check
  }
  void read(uint64_t page, MutableBytes out) const {
    CHECK(node_.engine->io()
              .execute(IoRequest::read(Range::sized(page * kPageBytes, kPageBytes), out))
              .ok());
  }

 private:
  std::unique_ptr<Runtime> runtime_ = make_system_runtime([](Severity, const std::string&) {});
  ModelDevice ssd_{*runtime_, "ssd", 16 * MiB, {0s, 1e15, 0s}};
  StampedDisk disk_{GiB};
  BareEngine node_{*runtime_, ssd_, disk_, GiB + 256 * MiB};
};

template <class Cache>
void hits(benchmark::State& state) {
  static Cache cache;
  std::minstd_rand random(static_cast<unsigned>(state.thread_index()) + 1);
  const Buffer out(kPageBytes);
  for ([[maybe_unused]] auto iteration : state) {
    const uint64_t page = random() % kPages;
    cache.read(page, out.span());
    CHECK(load<uint64_t>(out.span()) == page);
  }
  state.SetItemsProcessed(state.iterations());
}

BENCHMARK(hits<Memcpy>)->Threads(1)->Threads(2)->Threads(128)->UseRealTime();
BENCHMARK(hits<Dormouse>)->Threads(1)->Threads(2)->Threads(128)->UseRealTime();
BENCHMARK(hits<GlobalLockLru>)->Threads(1)->Threads(2)->Threads(128)->UseRealTime();

}  // namespace
}  // namespace dormouse::bench

BENCHMARK_MAIN();
