#include "tests/support/medium.h"

#include <list>

namespace dormouse::testing {
namespace {
constexpr uint64_t kTearBytes = 512;
}

std::string random_bytes(Random& random, size_t size) {
  std::string bytes(round_up(size, 8), '\0');
  uint64_t word = random();
  for (size_t at = 0; at < bytes.size(); at += 8) {
    word = word * 6364136223846793005ULL + 1442695040888963407ULL;
    std::memcpy(&bytes[at], &word, 8);
  }
  bytes.resize(size);
  return bytes;
}

void Medium::Pages::read(Range range, MutableBytes out) const {
  fill_zero(out);
  for (auto page = pages.lower_bound(round_down(range.begin, kPageBytes));
       page != pages.end() && page->first < range.end; ++page) {
    const Range whole = Range::sized(page->first, kPageBytes);
    copy_bytes(range.slice(out, whole.clip(range)),
               whole.slice(text_bytes(page->second), whole.clip(range)));
  }
}

void Medium::Pages::write(Range range, Bytes data) {
  const Range freed = data.empty() ? range.narrow(kPageBytes) : Range();
  if (!freed.empty()) {
    pages.erase(pages.lower_bound(freed.begin), pages.lower_bound(freed.end));
    write({range.begin, freed.begin}, {});
    return write({freed.end, range.end}, {});
  }
  for (const Range part : Pieces(range, kPageBytes)) {
    const Range whole = part.widen(kPageBytes);
    std::string& page = pages.try_emplace(whole.begin, kPageBytes, '\0').first->second;
    const MutableBytes target = whole.slice(writable_bytes(page), part);
    data.empty() ? fill_zero(target) : copy_bytes(target, range.slice(data, part));
  }
}

class Medium::Handle final : public Device {
 public:
  Handle(Medium& medium, Runtime& runtime, Duration latency, Hook hook)
      : Device(medium.info),
        medium_(medium),
        runtime_(runtime),
        latency_(latency),
        hook_(std::move(hook)) {}
  ~Handle() override {
    Handle::submit_reads();
    for (bool done = false; !done;) {
      std::list<Reader> joined_on_return;
      const Lock lock(mutex_);
      joined_on_return.swap(readers_);
      done = joined_on_return.empty();
    }
  }
  Handle(const Handle&) = delete;
  Handle& operator=(const Handle&) = delete;

  // A read begins only here, so that a caller who forgets to submit hangs. Each read has a thread
  // of its own, so reads finish in any order.
  void submit_reads() override {
    std::list<Reader> joined_on_return;
    const Lock lock(mutex_);
    for (auto reader = readers_.begin(); reader != readers_.end();) {
      const auto each = reader++;
      if (*each->ended) joined_on_return.splice(joined_on_return.end(), readers_, each);
    }
    for (std::function<void()>& read : std::exchange(queued_reads_, {})) {
      const auto ended = std::make_shared<std::atomic<bool>>(false);
      readers_.push_back({ended, runtime_.spawn("medium", [read = std::move(read), ended] {
                            read();
                            *ended = true;
                          })});
    }
  }

  Status flush() override {
    uint64_t covered = 0;
    {
      const Lock lock(medium_.mutex_);
      covered = medium_.write_count_;
    }
    return request(Access::flush, {}, [&] {
      const Lock lock(medium_.mutex_);
      auto& unflushed = medium_.unflushed_;
      auto write = unflushed.begin();
      for (; write != unflushed.end() && write->number <= covered; ++write)
        medium_.durable_.write(write->range, text_bytes(write->data));
      unflushed.erase(unflushed.begin(), write);
    });
  }
  Ranges allocated(Range offsets) override { return medium_.allocated(offsets); }

 private:
  struct Reader {
    std::shared_ptr<std::atomic<bool>> ended;
    std::unique_ptr<Thread> thread;
  };

  bool start_read_sectors(uint64_t offset, MutableBytes out, ReadDone& done) override {
    if (!medium_.can_start_reads) return false;
    ++medium_.started_reads;
    const Lock lock(mutex_);
    queued_reads_.emplace_back(
        [this, offset, out, done = std::move(done)] { done(read_sectors(offset, out)); });
    return true;
  }
  Status read_sectors(uint64_t offset, MutableBytes out) override {
    const Range range = Range::sized(offset, out.size());
    return request(Access::read, range, [&] {
      const Lock lock(medium_.mutex_);
      medium_.current_.read(range, out);
    });
  }
  Status write_sectors(uint64_t offset, Bytes data) override {
    const Range range = Range::sized(offset, data.size());
    return request(Access::write, range, [&] { medium_.write(range, data); });
  }
  Status zero_sectors(Range offsets, bool /*may_deallocate*/) override {
    return request(Access::write, offsets, [&] { medium_.write(offsets, {}); });
  }

  template <class Effect>
  Status request(Access access, Range range, Effect effect) {
    CHECK(range.begin % info().sector_bytes == 0 && range.size() % info().sector_bytes == 0);
    pause();
    if (hook_) TRY(hook_(access, range));
    if (const Hook injected = medium_.faults.get()) TRY(injected(access, range));
    ++medium_.requests;
    effect();
    if (access != Access::read) pause();
    return {};
  }
  void pause() {
    if (latency_ > 0s)
      runtime_.sleep(Duration(runtime_.random() % static_cast<uint64_t>(latency_.count())));
  }

  Medium& medium_;
  Runtime& runtime_;
  const Duration latency_;
  const Hook hook_;
  Mutex mutex_;
  std::vector<std::function<void()>> queued_reads_ GUARDED_BY(mutex_);
  std::list<Reader> readers_ GUARDED_BY(mutex_);
};

std::unique_ptr<Device> Medium::open(Runtime& runtime, Duration latency, Hook hook) {
  return std::make_unique<Handle>(*this, runtime, latency, std::move(hook));
}

void Medium::write(Range range, Bytes data) {
  bytes_written += data.size();
  const Lock lock(mutex_);
  current_.write(range, data);
  unflushed_.push_back(
      {++write_count_, range,
       data.empty() ? "" : std::string(reinterpret_cast<const char*>(data.data()), data.size())});
}

void Medium::cut_power(Random& random, bool garble) {
  const Lock lock(mutex_);
  std::shuffle(unflushed_.begin(), unflushed_.end(), random);
  for (const Unflushed& write : unflushed_) {
    const uint64_t fate = random() % 3;
    if (fate == 0) continue;
    const Bytes data = text_bytes(write.data);
    // A long run of zeroes tears in larger steps, to keep this quick.
    const uint64_t unit =
        std::max({kTearBytes, info.sector_bytes, std::bit_floor(write.range.size() / 4096)});
    for (const Range sector : Pieces(write.range, unit)) {
      if (fate == 1 || chance(random, 60)) {
        durable_.write(sector, data.empty() ? data : write.range.slice(data, sector));
      } else if (garble && chance(random, 20)) {
        durable_.write(sector, text_bytes(random_bytes(random, sector.size())));
      }
    }
  }
  unflushed_.clear();
  current_ = durable_;
}

std::string Medium::peek(Range range) const {
  std::string bytes(range.size(), '\0');
  const Lock lock(mutex_);
  current_.read(range, writable_bytes(bytes));
  return bytes;
}

std::string Medium::peek_durable(Range range) const {
  std::string bytes(range.size(), '\0');
  const Lock lock(mutex_);
  durable_.read(range, writable_bytes(bytes));
  return bytes;
}

void Medium::poke(uint64_t offset, Bytes bytes) {
  const Lock lock(mutex_);
  current_.write(Range::sized(offset, bytes.size()), bytes);
  durable_.write(Range::sized(offset, bytes.size()), bytes);
}

void Medium::flip_bit(uint64_t offset) {
  std::string byte = peek(Range::sized(offset, 1));
  byte[0] = static_cast<char>(byte[0] ^ 0x10);
  poke(offset, text_bytes(byte));
}

std::unique_ptr<Medium> Medium::clone() const {
  auto copy = std::make_unique<Medium>(info);
  const Lock lock(mutex_);
  const Lock copy_lock(copy->mutex_);
  copy->current_ = copy->durable_ = current_;
  return copy;
}

Ranges Medium::allocated(Range range) const {
  Ranges found;
  const Lock lock(mutex_);
  for (auto page = current_.pages.lower_bound(round_down(range.begin, kPageBytes));
       page != current_.pages.end() && page->first < range.end; ++page) {
    append_range(found, Range::sized(page->first, kPageBytes).clip(range));
  }
  return found;
}

}  // namespace dormouse::testing
