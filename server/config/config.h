#pragma once

#include "cache/format.h"
#include "replication/session/context.h"
#include "server/config/settings.h"
#include "server/config/subnet.h"
#include "server/config/values.h"

namespace dormouse {

enum class DriverChoice { automatic, ata, scsi, command, none };

struct VolumeConfig {
  std::string name;
  std::string backing;
  std::vector<std::string> tier;  // if `backing` is a list: URIs to follow, the first included
  WriteMode mode = WriteMode::write_back;
  bool read_only = false;
  uint64_t size_bytes = 0;  // 0 for the whole device, or what the pair has agreed on
  Duration io_timeout = 30s;
  DriverChoice driver = DriverChoice::automatic;
  PowerCommands commands;
  SleepSettings sleep;
  Settings settings;
};

// A node's configuration file; docs/configuration.md lists the keys. Paths are absolute.
struct Config {
  std::string path;

  std::string name;
  Endpoint listen{"127.0.0.1", 10809};
  std::string run_dir;
  std::optional<Endpoint> http;
  uint64_t threads = 64;  // nbdkit's workers for each connection
  Command on_promote;
  Command on_demote;
  std::vector<Subnet> allow;
  std::string tls_certificates;
  std::string tls_psk;

  std::string cache_device;
  FormatOptions format;
  uint64_t memory_bytes = GiB;

  std::vector<VolumeConfig> volumes;

  PairSettings pair;  // without the secret
  std::string secret_file;
  EtcdSettings etcd;
  Command fence_command;

  Settings settings;  // all but the volumes'

  bool uses_tls() const { return !tls_certificates.empty() || !tls_psk.empty(); }
  // Empty unless it listens beyond loopback, and asks nothing of clients.
  std::string access_warning() const;
  Locking disk_locking() const { return pair.shared_disks ? Locking::shared : Locking::exclusive; }
  std::string control_socket() const { return run_dir + "/control.sock"; }
  const VolumeConfig* find_volume(std::string_view volume) const;
};

// An error names the file, the line and the key.
Result<Config> load_config(const std::string& path);
// From a file that load_config() refuses: its path, and whatever can be made out of `name` and
// `run_dir`, which are otherwise empty.
Config salvage_config(const std::string& path);
// Every key, as "section.key".
std::vector<std::string> config_keys();

}  // namespace dormouse
