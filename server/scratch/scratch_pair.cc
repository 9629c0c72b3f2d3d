#include "server/scratch/scratch_pair.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <sys/stat.h>
#include <unistd.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "server/control/control_client.h"
#include "server/node/node.h"
#include "server/process/installation.h"

namespace dormouse {
namespace {

namespace fs = std::filesystem;
constexpr std::array kNames{"a", "b"};
constexpr Duration kScratchWaitLimit = 60s;
constexpr std::string_view kMarker =
    "# Written by dormouse for a scratch pair, anew at each start.\n";

// The ports are below the range that the kernel uses for outgoing connections, so that no such
// connection takes one before its node listens.
std::vector<uint16_t> free_ports(Runtime& runtime, size_t count) {
  const auto network = make_tcp_network(runtime);
  std::vector<std::unique_ptr<Listener>> held;
  std::vector<uint16_t> ports;
  for (int attempt = 0; attempt < 1000 && ports.size() < count; ++attempt) {
    const auto port = static_cast<uint16_t>(11000 + runtime.random() % 9000);
    auto listener = network->listen({"127.0.0.1", port});
    if (!listener.ok()) continue;
    held.push_back(std::move(*listener));
    ports.push_back(port);
  }
  return ports;
}

}  // namespace

Result<std::string> make_scratch_directory(const std::string& parent, const std::string& stem) {
  std::string name = fmt::format("{}/{}-XXXXXX", parent, stem);
  if (mkdtemp(name.data()) == nullptr) return system_failure(errno, name);
  return name;
}

Result<std::unique_ptr<ScratchPair>> ScratchPair::start(Runtime& runtime, const Options& options) {
  std::unique_ptr<ScratchPair> pair(new ScratchPair(runtime, options));
  TRY(pair->prepare());
  return pair;
}

ScratchPair::~ScratchPair() {
  for (size_t index : {1U, 0U}) {
    const std::unique_ptr<Child>& process = member(index).process;
    if (!process) continue;
    process->signal(SIGCONT);
    process->signal(SIGTERM);
    process->wait(20s);
  }
  std::error_code ignored;
  const bool clean = std::none_of(kNames.begin(), kNames.end(), [&](const char* name) {
    return fs::exists(fs::path(run_root_) / name / "ring", ignored);
  });
  if (clean && !run_root_.empty()) fs::remove_all(run_root_, ignored);
}

Result<std::unique_ptr<Child>> ScratchPair::spawn(const Command& command,
                                                  const std::string& log_name) const {
  const Descriptor log(
      open(path(log_name).c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0644));
  if (!log.valid()) return system_failure(errno, path(log_name));
  return Child::start(command, log.get(), log.get());
}

// Writes the node's configuration, and creates its disk and cache if they are missing. Returns true
// if it formatted a new cache.
Result<bool> ScratchPair::prepare_node(size_t index, uint16_t nbd_port, uint16_t own_port,
                                       uint16_t peer_port) {
  const std::string name = kNames.at(index);
  const std::string disk = options_.shared_disk ? "shared-disk.img" : name + "-disk.img";
  std::string text = fmt::format(
      "{0}[node]\nname = \"{1}\"\nlisten = \"127.0.0.1:{2}\"\nrun_dir = \"{3}/{1}\"\n\n"
      "[cache]\ndevice = \"{1}-cache.img\"\nsize = {4}\nmemory = \"128MiB\"\n\n"
      "[[volume]]\nname = \"data\"\nbacking = \"{5}\"\n\n"
      "[pair]\nlisten = \"127.0.0.1:{6}\"\npeer = \"127.0.0.1:{7}\"\nsecret_file = "
      "\"pair.secret\"\n",
      kMarker, name, nbd_port, run_root_, options_.cache_bytes, disk, own_port, peer_port);
  if (has_etcd()) text += fmt::format("etcd = [\"http://127.0.0.1:{}\"]\n", etcd_port_);
  // Whatever stops a node in a drill is its fence.
  if (options_.shared_disk) text += "topology = \"shared\"\nfence_command = [\"true\"]\n";
  TRY(write_file(path(name + ".toml"), text));
  if (!fs::exists(path(disk))) {
    TRY(write_file(path(disk), ""));
    fs::resize_file(path(disk), options_.volume_bytes);
  }
  TRY_ASSIGN(member(index).config, load_config(path(name + ".toml")));
  if (fs::exists(member(index).config.cache_device)) return false;
  TRY(format_storage(runtime_, member(index).config));
  return true;
}

Status ScratchPair::claim_directory() {
  options_.directory = fs::absolute(options_.directory).lexically_normal().string();
  fs::create_directories(options_.directory);
  std::string earlier_root;
  for (const std::string name : kNames) {
    Result<std::string> earlier = read_file(path(name + ".toml"));
    if (!earlier.ok() || !earlier->starts_with(kMarker)) {
      std::vector<std::string> files{name + ".toml", name + "-disk.img", name + "-cache.img"};
      if (name == kNames[0]) files.insert(files.end(), {"pair.secret", "shared-disk.img", "etcd"});
      for (const std::string& file : files) {
        if (!fs::exists(path(file))) continue;
        return fail(
            Fault::refused,
            "{} is not a scratch pair's, which would overwrite it; choose another directory",
            path(file));
      }
      continue;
    }
    TRY_ASSIGN(const Config config, load_config(path(name + ".toml")));
    if (ask_status(runtime_, config).ok())
      return fail(Fault::refused, "a pair is running in {} already", options_.directory);
    // If the earlier run was killed, its run directories may hold writes, so they are used again.
    const fs::path root = fs::path(config.run_dir).lexically_normal().parent_path();
    if (fs::exists(config.run_dir) && root.string().starts_with("/dev/shm/dormouse-"))
      earlier_root = root;
  }
  run_root_ = earlier_root;
  if (run_root_.empty()) {
    TRY_ASSIGN(run_root_, make_scratch_directory("/dev/shm", "dormouse"));
  }
  return {};
}

Status ScratchPair::prepare() {
  TRY(claim_directory());
  std::vector<uint16_t> ports = free_ports(runtime_, 8);
  if (ports.size() < 8) return fail(Fault::io, "cannot listen on loopback");
  if (options_.first_port != 0) {
    ports[0] = options_.first_port;
    ports[1] = static_cast<uint16_t>(options_.first_port + 1);
  }
  if (run_command({"etcd", "--version"}, 30s).ok()) {
    etcd_port_ = ports[4];
    etcd_peer_port_ = ports[5];
  }
  TRY(write_file(path("pair.secret"), fmt::format("{:x}{:x}{:x}\n", runtime_.random(),
                                                  runtime_.random(), runtime_.random())));
  chmod(path("pair.secret").c_str(), S_IRUSR | S_IWUSR);
  // These are the ports at which each node is reached by its peer.
  std::array reached_at{ports[2], ports[3]};
  for (size_t i = 0; options_.cuttable && i < reached_at.size(); ++i) {
    TRY_ASSIGN(forwarders_.emplace_back(),
               PortForwarder::start(runtime_, ports[6 + i], reached_at.at(i)));
    reached_at.at(i) = ports[6 + i];
  }
  TRY_ASSIGN(const bool first_is_new, prepare_node(0, ports[0], ports[2], reached_at[1]));
  TRY_ASSIGN(const bool second_is_new, prepare_node(1, ports[1], ports[3], reached_at[0]));

  if (has_etcd()) TRY(start_etcd());
  TRY(start_node(0));
  TRY(start_node(1));
  TRY_ASSIGN(const nlohmann::json first, ask_status(runtime_, member(0).config));
  TRY_ASSIGN(const nlohmann::json second, ask_status(runtime_, member(1).config));
  if ((first_is_new && second_is_new) || (first["epoch"] == 0 && second["epoch"] == 0)) {
    admin::Request request;
    request.mutable_promote()->set_initial(true);
    TRY(ask_node(runtime_, member(0).config, request));
  }
  return await_in_sync().status();
}

void ScratchPair::set_link_cut(bool cut) {
  for (const auto& forwarder : forwarders_) forwarder->set_cut(cut);
}

Status ScratchPair::start_etcd() {
  const std::string clients = fmt::format("http://127.0.0.1:{}", etcd_port_);
  const std::string peers = fmt::format("http://127.0.0.1:{}", etcd_peer_port_);
  TRY_ASSIGN(etcd_,
             spawn({"etcd", "--data-dir", path("etcd"), "--listen-client-urls", clients,
                    "--advertise-client-urls", clients, "--listen-peer-urls", peers,
                    "--initial-advertise-peer-urls", peers, "--initial-cluster", "default=" + peers,
                    "--heartbeat-interval", "20", "--election-timeout", "200"},
                   "etcd.log"));
  TRY_ASSIGN(const auto arbiter, make_arbiter(member(0).config));
  const Instant deadline = runtime_.now() + kScratchWaitLimit;
  while (!arbiter->read(0).ok()) {
    if (etcd_->wait(20ms) || runtime_.now() > deadline)
      return fail(Fault::io, "etcd did not start; see {}", path("etcd.log"));
  }
  return {};
}

Status ScratchPair::start_node(size_t index) {
  Member& node = member(index);
  const std::string log = node.config.name + ".log";
  TRY_ASSIGN(node.process, spawn({own_executable(), "serve", "-c", node.config.path}, log));
  const Instant deadline = runtime_.now() + kScratchWaitLimit;
  while (!ask_status(runtime_, node.config).ok()) {
    if (!node.process->wait(10ms) && runtime_.now() < deadline) continue;
    Result<std::string> output = read_file(path(log));
    const std::string lines = output.ok() ? trimmed(*output) : "";
    return fail(Fault::io, "node \"{}\" did not start: {}", node.config.name,
                lines.substr(lines.find_last_of('\n') + 1));
  }
  return {};
}

Result<size_t> ScratchPair::await_in_sync() {
  for (const Instant deadline = runtime_.now() + kScratchWaitLimit; runtime_.now() < deadline;
       runtime_.sleep(10ms)) {
    for (size_t index : {0U, 1U}) {
      auto status = ask_status(runtime_, member(index).config);
      if (!status.ok() || (*status)["role"] != "active" || (*status)["peer"]["state"] != "in-sync")
        continue;
      auto other = ask_status(runtime_, member(1 - index).config);
      if (other.ok() && (*other)["role"] == "standby" && (*other)["peer"]["state"] == "in-sync")
        return index;
    }
  }
  return fail(Fault::timeout, "the pair did not come into sync; see the logs in {}",
              options_.directory);
}

}  // namespace dormouse
