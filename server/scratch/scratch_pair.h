// A throwaway pair for the demo and for drills: two nodes and etcd on loopback, as child processes
// over files in one directory. The disks and caches of an earlier run in that directory are used
// again. One thread uses a ScratchPair.
#pragma once

#include <array>
#include <nlohmann/json_fwd.hpp>

#include "server/config/config.h"
#include "server/scratch/port_forwarder.h"

namespace dormouse {

class ScratchPair {
 public:
  struct Options {
    std::string directory;
    uint16_t first_port = 0;  // for NBD: this and the next; 0 for any that are free
    uint64_t volume_bytes = GiB;
    uint64_t cache_bytes = 256 * MiB;
    bool shared_disk = false;
    bool cuttable = false;  // the nodes reach each other through this process
  };
  // Returns once the pair is in sync. If etcd is not installed, the pair runs without it and
  // failover is by hand.
  static Result<std::unique_ptr<ScratchPair>> start(Runtime& runtime, const Options& options);
  // Stops everything cleanly.
  ~ScratchPair();

  struct Member {
    Config config;
    std::unique_ptr<Child> process;
    std::string uri() const { return fmt::format("nbd://{}/data", config.listen.text()); }
  };
  Member& member(size_t index) { return members_.at(index); }
  bool has_etcd() const { return etcd_port_ != 0; }

  Status start_node(size_t index);
  Status start_etcd();
  void stop_etcd() { etcd_.reset(); }
  void set_link_cut(bool cut);
  // Returns the index of the active node.
  Result<size_t> await_in_sync();

 private:
  ScratchPair(Runtime& runtime, Options options)
      : runtime_(runtime), options_(std::move(options)) {}
  Status claim_directory();
  Status prepare();
  Result<bool> prepare_node(size_t index, uint16_t nbd_port, uint16_t own_port, uint16_t peer_port);
  Result<std::unique_ptr<Child>> spawn(const Command& command, const std::string& log_name) const;
  std::string path(const std::string& name) const { return options_.directory + "/" + name; }

  Runtime& runtime_;
  Options options_;
  std::string run_root_;
  uint16_t etcd_port_ = 0;
  uint16_t etcd_peer_port_ = 0;
  std::vector<std::unique_ptr<PortForwarder>> forwarders_;
  std::unique_ptr<Child> etcd_;
  std::array<Member, 2> members_;
};

// Creates a private directory under `parent`, and returns its path.
Result<std::string> make_scratch_directory(const std::string& parent, const std::string& stem);

}  // namespace dormouse
