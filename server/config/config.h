// A node's configuration, and how it is read from its TOML file. docs/configuration.md lists the
// keys. A Config is a plain value. Any thread may call the functions here, which read the file and
// write nothing.
#pragma once

#include "cache/api/offline.h"
#include "replication/session/context.h"
#include "server/config/settings.h"
#include "server/config/subnet.h"
#include "server/config/values.h"

namespace dormouse {

constexpr const char* kDefaultConfigPath = "/etc/dormouse/dormouse.toml";

enum class DriverChoice { automatic, ata, scsi, command, none };

enum class ServerChoice { nbdkit, builtin };

struct VolumeConfig {
  std::string name;
  std::string backing;
  std::vector<std::string> tier;  // every URI, if `backing` is given as a list
  WriteMode mode = WriteMode::write_back;
  bool read_only = false;
  uint64_t size_bytes = 0;  // 0 for the whole device, or what the pair has agreed on
  Duration io_timeout = 30s;
  DriverChoice driver = DriverChoice::automatic;
  PowerCommands commands;
  SleepSettings sleep;
  Settings settings;
};

// Every path in a Config is absolute.
struct Config {
  std::string path;

  std::string name;
  Endpoint listen{"127.0.0.1", 10809};
  std::string run_dir;
  std::optional<Endpoint> http;
  ServerChoice server = ServerChoice::nbdkit;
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

  PairSettings pair;  // the secret is filled in later, from secret_file
  std::string secret_file;
  EtcdSettings etcd;
  Command fence_command;

  Settings settings;  // every key except those of the volumes

  bool uses_tls() const { return !tls_certificates.empty() || !tls_psk.empty(); }
  // Returns a warning if the node listens beyond loopback and lets any client in, and otherwise an
  // empty string.
  std::string access_warning() const;
  // The built-in server's memory for requests. nbdkit's buffers have no such bound.
  uint64_t server_buffer_bytes() const { return server == ServerChoice::builtin ? 64 * MiB : 0; }
  Locking disk_locking() const { return pair.shared_disks ? Locking::shared : Locking::exclusive; }
  std::string control_socket() const { return run_dir + "/control.sock"; }
  const VolumeConfig* find_volume(std::string_view volume) const;
};

// An error names the file, the line and the key.
Result<Config> load_config(const std::string& path);
// Reads what it can from a file that load_config() refuses. The result has the path, and `name` and
// `run_dir` if they can be made out. Otherwise those two are empty.
Config salvage_config(const std::string& path);
// Lists every key, as "section.key".
std::vector<std::string> config_keys();

}  // namespace dormouse
