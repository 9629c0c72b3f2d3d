// The part of a reload that brings a running node's volumes into line with its configuration file:
// it adds, grows and removes volumes, and changes their modes. The node runs one reload at a time.
// An addition, a growth or a removal is durable once it has been reported.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "replication/role/pair.h"
#include "server/storage/storage.h"

namespace dormouse {

class VolumeChanger {
 public:
  // `config` is the configuration in force. It is updated with each change, so that it stays true
  // even if a later change fails.
  VolumeChanger(Runtime& runtime, Shared<std::shared_ptr<const Config>>& config, DiskOpener& disks,
                Engine& engine, Pair& pair)
      : runtime_(runtime), config_(config), disks_(disks), engine_(engine), pair_(pair) {}

  // Appends a sentence to `done` for each thing that it has to report, even if it then fails.
  // `discard_dirty_data` applies to the volumes that `fresh` lacks.
  Status apply(const Config& fresh, bool discard_dirty_data, std::string& done);

 private:
  // A planned change, which must run while the node's role cannot change. It returns a sentence for
  // the operator. A plan is null if there is nothing to do.
  using VolumeChange = std::function<Result<std::string>()>;

  Status change_volumes(const Config& fresh, bool discard_dirty_data, std::string& done);
  Result<VolumeChange> plan_addition(const VolumeConfig& settings);
  Result<VolumeChange> plan_growth(const Volume& volume, const VolumeConfig& running,
                                   uint64_t size_bytes, std::string& done);
  VolumeChange plan_removal(const Volume& volume, bool discard_dirty_data);
  void apply_volume_settings(const Config& fresh, std::string& done);
  Status remove_volume(const Volume& volume, bool discard_dirty_data);
  std::shared_ptr<const Config> config() const { return config_.get(); }

  Runtime& runtime_;
  Shared<std::shared_ptr<const Config>>& config_;
  DiskOpener& disks_;
  Engine& engine_;
  Pair& pair_;
};

}  // namespace dormouse
