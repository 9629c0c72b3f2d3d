#include "tests/support/fake_etcd.h"

namespace dormouse::testing {

class FakeEtcd::Client final : public Arbiter {
 public:
  Client(FakeEtcd& etcd, Runtime& process, size_t machine, std::function<bool()> alive)
      : etcd_(etcd), process_(process), machine_(machine), alive_(std::move(alive)) {}

  Result<Entry> read(uint64_t /*pair_id*/) override {
    TRY(travel({}));
    Entry entry = stored();
    TRY(travel(etcd_.delay));
    return entry;
  }

  Result<bool> compare_and_swap(uint64_t /*pair_id*/, uint64_t revision,
                                const peer::PairRecord& next) override {
    TRY(travel({}));
    TRY(has_space());
    const auto swap = [&entry = stored(), revision, next] {
      if (revision != entry.revision) return false;
      entry = {next, revision + 1};
      return true;
    };
    if (etcd_.unreliable) {
      etcd_.quiet_at_ = process_.now() + 7s;
      const auto swap_late = [&etcd = etcd_, swap, restores = etcd_.restores_] {
        etcd.runtime_.sleep(Duration(etcd.runtime_.random() % 4'000'000'000));
        if (etcd.restores_ == restores) swap();
      };
      etcd_.late_swaps_.push_back(etcd_.runtime_.spawn("late swap", swap_late));
      return time_out();
    }
    const bool swapped = swap();
    TRY(travel(etcd_.delay));
    return swapped;
  }

  Status check_writable(uint64_t /*pair_id*/) override {
    TRY(travel(etcd_.delay));
    return has_space();
  }

 private:
  Entry& stored() { return etcd_.entries_.at(etcd_.split ? machine_ : 0); }
  Status has_space() const { return etcd_.full ? fail(Fault::io, "etcd is full") : Status(); }
  Status time_out() {
    process_.sleep(500ms);
    return fail(Fault::timeout, "etcd does not answer");
  }
  Status travel(Duration taking) {
    process_.sleep(taking + Duration(process_.random() % 3'000'000));
    return alive_() && etcd_.reachable.at(machine_) ? Status() : time_out();
  }

  FakeEtcd& etcd_;
  Runtime& process_;
  const size_t machine_;
  const std::function<bool()> alive_;
};

std::unique_ptr<Arbiter> FakeEtcd::client(Runtime& process, size_t machine,
                                          std::function<bool()> alive) {
  return std::make_unique<Client>(*this, process, machine, std::move(alive));
}

void FakeEtcd::restore(const Backup& backup) {
  entries_ = backup;
  ++restores_;
}

}  // namespace dormouse::testing
