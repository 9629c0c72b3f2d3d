#pragma once

#include "cache/api/engine.h"
#include "cache/api/offline.h"
#include "cache/engine/components.h"
#include "cache/model/scheduler.h"
#include "replication/role/pair.h"
#include "tests/support/fake_etcd.h"
#include "tests/support/fake_network.h"
#include "tests/support/oracle.h"

namespace dormouse::testing {

constexpr bool kMayUnmap = true;  // for IoRequest::zero()

// One or two machines that run the real engine and replication code on a Scheduler, over fake
// disks, network and etcd, with an oracle for what their clients may see. Use it from a fiber.
class Cluster {
 public:
  struct Options {
    bool paired = false;
    bool etcd = true;
    bool shared_disks = false;
    bool flush_to_media = true;
    WriteMode mode = WriteMode::write_back;
    std::vector<uint64_t> volume_bytes{512 * KiB, 96 * KiB + 1536};
    FormatOptions format{
        .size_bytes = 3 * MiB + 256 * KiB, .set_bytes = 16 * KiB, .log_bytes = MiB};
    uint64_t memory_bytes = 256 * KiB;
    uint64_t resync_bytes_per_second = 200 * MiB;
    uint64_t ssd_sector_bytes = 512;
    uint64_t hdd_sector_bytes = 512;
    Duration ssd_latency = 100us;
    Duration hdd_latency = 3ms;
    Duration io_timeout = 30s;
    Duration generation_interval = PairSettings().generation_interval;
    std::function<std::shared_ptr<Spindle>(Runtime&)> make_spindle;  // default: no power control
    bool verbose = false;
  };

  // One run of a node's process.
  struct Life {
    std::unique_ptr<Scheduler::Process> process;
    std::unique_ptr<FakeNetwork::Socketry> network;
    std::unique_ptr<Arbiter> arbiter;
    Buffer ring;
    std::unique_ptr<Engine> engine;
    std::unique_ptr<Pair> pair;
    std::optional<Status> started;
    bool alive = true;
    bool stopping = false;
    int calls = 0;
  };
  enum class DiskFault { absent, hung };
  struct Machine {
    std::unique_ptr<Medium> ssd;
    std::vector<std::shared_ptr<Medium>> disks;
    std::string ring;                        // between lives; empty after a power cut
    bool unstarted_since_power_cut = false;  // so its superblock may not record that loss
    std::shared_ptr<Life> life;
    std::map<size_t, DiskFault> disk_faults;  // by volume
    std::map<size_t, int> unpluggings;        // after one, a disk must be opened again
    size_t identity = 0;                      // the node that it takes itself for
  };
  // The machine on which a clone runs. It can call the others, but nobody calls it.
  static constexpr size_t kClone = 2;

  // One instant of a machine's storage. Shared disks are not part of it.
  struct Backup {
    std::shared_ptr<Medium> ssd;
    std::vector<std::shared_ptr<Medium>> disks;
    std::string ring;
  };

  Cluster(Scheduler& scheduler, Runtime& host, Options cluster_options);
  ~Cluster();

  Status format(size_t index, FormatOptions format_options);
  // Formats and starts everything, and returns with it serving and, if a pair, in sync.
  void set_up();
  void boot(size_t index);
  // Boots and waits for the outcome.
  Status start(size_t index);
  Status stop(size_t index);
  void kill(size_t index);
  void cut_power(size_t index);
  void set_paused(size_t index, bool paused);
  void fail_disk(size_t index, size_t volume, DiskFault fault);
  // With its memory, it is a snapshot of a virtual machine.
  Backup back_up(size_t index, bool with_memory);
  // Switches the machine off first. The oracle forgives nothing.
  void restore(size_t index, const Backup& backup);
  void boot_clone(size_t original, const Backup& backup);

  // Runs `request` in the node's process. Fault::not_serving if the node is down, or died
  // meanwhile.
  Status call(size_t index, const std::function<Status(Life&)>& request);
  std::optional<PairStatus> status(size_t index);
  // The node that is serving, once there is one and, if wanted, its peer is in sync.
  Result<size_t> await_active(bool in_sync, Duration limit = 60s);

  // Client requests, told to the oracle. read() fails with Fault::invalid if the oracle objects.
  Status write(size_t index, Range range, Bytes data, bool durable = false);
  Status flush(size_t index);
  Status read(size_t index, Range range, std::string* out = nullptr);
  // Reads every volume, drains, and compares the bare disks with what was read.
  Status check_everything();

  Range volume(VolumeId id) const {
    return Range::sized(address_of(id, 0), options.volume_bytes.at(id));
  }
  Machine& machine(size_t index) { return machines_.at(index); }
  Engine& engine(size_t index = 0) { return *machine(index).life->engine; }
  size_t size() const { return options.paired ? 2 : 1; }
  Random& random() { return scheduler_.random(); }
  void note(const std::string& event) const;
  // The first time that two nodes acted as the writer.
  Status split_brain() const { return split_brain_; }

  Options options;
  Runtime& runtime;
  Oracle oracle;
  FakeNetwork network;
  FakeEtcd etcd;
  // Called before every write or flush to a device of a living node.
  std::function<void(size_t index)> on_device_change;
  bool fence_works = true;
  // Clients may then have been sent errors.
  bool disks_have_failed = false;

 private:
  Status send(Life& life, Term term, const IoRequest& request);
  Status open_node(size_t index, Life& life);
  std::vector<VolumeSetup> open_disks(size_t index, Runtime& process, const Life& life);
  Result<std::unique_ptr<Device>> open_disk(size_t index, size_t volume, Runtime& process,
                                            const Life& life);
  Medium::Hook hook_for(size_t index, const Life& life, bool is_disk);
  void end_life(size_t index, bool silently);
  bool only_copy_of_unflushed(size_t index);
  std::optional<Superblock> stored_superblock(size_t index);

  Scheduler& scheduler_;
  NoRdma rdma_;
  std::array<Machine, 3> machines_;
  std::vector<std::shared_ptr<Medium>> replaced_media_;  // a dead process may still point to one
  uint64_t newest_writer_epoch_ = 0;
  uint64_t newest_disk_epoch_ = 0;
  Status split_brain_;
  std::vector<std::unique_ptr<Thread>> undertakers_;
};

}  // namespace dormouse::testing
