#include "server/config/config.h"

#include <sstream>

#include "server/config/encoding.h"
#include "server/config/section.h"

namespace dormouse {
namespace {

void read_node(Section&& node, Config& config) {
  node.require("name");
  node.text("name", config.name);
  if (config.name.size() > 64 || config.name.find('/') != std::string::npos ||
      config.name.starts_with('.')) {
    node.refuse("name", "must have at most 64 characters, no slash and no leading dot");
  }
  node.endpoint("listen", config.listen);
  config.run_dir = "/run/dormouse/" + config.name;
  node.path("run_dir", config.run_dir);
  if (Endpoint http{"", 9809}; node.endpoint("http", http)) {
    const std::string word = normalize_keyword(http.host);
    if (word != "off" && word != "false" && word != "no") config.http = http;
  }
  node.record("http", config.http ? config.http->text() : "off");
  node.choice("server", config.server,
              {{"nbdkit", ServerChoice::nbdkit}, {"builtin", ServerChoice::builtin}});
  node.count("threads", config.threads, 1, 1024);
  node.command("on_promote", config.on_promote);
  node.command("on_demote", config.on_demote);
  std::vector<std::string> allowed;
  node.list("allow", allowed);
  if (allowed.empty() && node.has("allow"))
    node.refuse("allow", "is empty; leave it out to allow everybody");
  for (const std::string& text : allowed) {
    Result<Subnet> subnet = parse_subnet(text);
    subnet.ok() ? config.allow.push_back(*subnet) : node.refuse("allow", subnet.status().message());
  }
  node.path("tls_certificates", config.tls_certificates);
  node.path("tls_psk", config.tls_psk);
  if (!config.tls_certificates.empty() && !config.tls_psk.empty())
    node.refuse("tls_psk", "cannot be used with node.tls_certificates");
}

void read_cache(Section&& cache, Config& config) {
  cache.require("device");
  cache.device("device", config.cache_device);
  config.pair.volatile_cache = cache.says("device", "memory");
  if (config.pair.volatile_cache) config.cache_device = config.run_dir + "/cache";
  FormatOptions& format = config.format;
  cache.size("size", format.size_bytes, MiB);
  cache.size("memory", config.memory_bytes, MiB);
  cache.size("block_size", format.block_bytes, 512);
  cache.size("set_size", format.set_bytes, kPageBytes);
  cache.size("log_size", format.log_bytes, MiB);
}

void read_power(Section&& power, VolumeConfig& volume) {
  using Policy = SleepSettings::Kind;
  SleepSettings& sleep = volume.sleep;
  power.choice("policy", sleep.kind, SleepSettings::kKinds);
  power.duration("idle", sleep.idle, 10ms);
  power.count("max_spin_ups_per_day", sleep.max_spin_ups_per_day, 0, 1'000'000'000);
  sleep.read_ahead = sleep.kind == Policy::adaptive;
  power.flag("read_ahead", sleep.read_ahead);
  power.duration("max_dirty_age", sleep.max_dirty_age, 1s);
  power.choice<DriverChoice>("driver", volume.driver,
                             {{"auto", DriverChoice::automatic},
                              {"ata", DriverChoice::ata},
                              {"scsi", DriverChoice::scsi},
                              {"command", DriverChoice::command},
                              {"none", DriverChoice::none}});
  power.command("standby_command", volume.commands.standby);
  power.command("wake_command", volume.commands.wake);
  power.command("state_command", volume.commands.state);
  if (volume.driver == DriverChoice::automatic && !volume.commands.standby.empty())
    volume.driver = DriverChoice::command;
  if (volume.driver == DriverChoice::command && volume.commands.standby.empty())
    power.refuse("standby_command", "is required by driver \"command\"");

  PowerModel& model = sleep.model;
  power.number("spinning_watts", model.spinning_watts);
  power.number("standby_watts", model.standby_watts);
  power.number("spin_up_watts", model.spin_up_watts);
  power.duration("spin_up_time", model.spin_up_time, 0s);
  model.spin_down_watts = model.spinning_watts;
  power.number("spin_down_watts", model.spin_down_watts);
  power.duration("spin_down_time", model.spin_down_time, 0s);
  if (model.standby_watts >= model.spinning_watts)
    power.refuse("standby_watts", "must be below spinning_watts");
}

void read_volume(Section& section, Config& config) {
  VolumeConfig volume;
  section.require("name");
  section.require("backing");
  section.text("name", volume.name);
  section.device_or_uris("backing", volume.backing, volume.tier);
  section.choice("mode", volume.mode,
                 std::array{WriteMode::write_back, WriteMode::write_through_async,
                            WriteMode::write_through, WriteMode::write_around});
  section.flag("read_only", volume.read_only);
  section.size("size", volume.size_bytes, 1);
  section.duration("io_timeout", volume.io_timeout, 100ms);
  read_power(section.section("power"), volume);

  if (volume.name.size() > kMaxVolumeNameBytes)
    section.refuse("name", fmt::format("must have at most {} bytes", kMaxVolumeNameBytes));
  if (config.volumes.size() == kMaxVolumes)
    section.refuse("name", fmt::format("a node has at most {} volumes", kMaxVolumes));
  if (volume.backing == config.cache_device)
    section.refuse("backing", "is the same as cache.device");
  for (const VolumeConfig& earlier : config.volumes) {
    if (earlier.name == volume.name)
      section.refuse("name", fmt::format("\"{}\" is used twice", volume.name));
    if (earlier.backing == volume.backing)
      section.refuse("backing", fmt::format("is also the backing of \"{}\"", earlier.name));
  }
  volume.settings = section.settings();
  config.volumes.push_back(std::move(volume));
}

void read_etcd(Section& pair, EtcdSettings& etcd) {
  std::vector<std::string> urls;
  pair.list("etcd", urls);
  pair.path("etcd_ca_file", etcd.ca_file);
  pair.path("etcd_cert_file", etcd.cert_file);
  pair.path("etcd_key_file", etcd.key_file);
  if (etcd.cert_file.empty() != etcd.key_file.empty())
    pair.refuse("etcd_key_file", "and pair.etcd_cert_file go together");
  pair.text("etcd_user", etcd.user);
  pair.path("etcd_password_file", etcd.password_file);
  if (etcd.user.empty() != etcd.password_file.empty())
    pair.refuse("etcd_password_file", "and pair.etcd_user go together");
  const bool wants_tls = !etcd.ca_file.empty() || !etcd.cert_file.empty();
  for (std::string& url : urls) {
    if (url.find("://") == std::string::npos) url.insert(0, wants_tls ? "https://" : "http://");
    while (url.ends_with('/')) url.pop_back();
    const size_t host = url.find("://") + 3;
    const std::string scheme = normalize_keyword(url.substr(0, host));
    Result<Endpoint> endpoint = parse_endpoint(host <= url.size() ? url.substr(host) : "", 2379);
    if (url.find('@') != std::string::npos) {
      pair.refuse("etcd", "takes no user or password; use pair.etcd_user");
    } else if (wants_tls && scheme == "http://") {
      pair.refuse("etcd", fmt::format(R"("{}" would not use TLS; write it as https://)", url));
    } else if ((scheme == "http://" || scheme == "https://") && endpoint.ok()) {
      etcd.endpoints.push_back({*endpoint, scheme == "https://"});
    } else {
      pair.refuse("etcd", fmt::format(R"("{}" is not a URL such as "http://192.0.2.1:2379")", url));
    }
  }
}

void read_pair(Section&& pair, Config& config) {
  PairSettings& settings = config.pair;
  settings.node_name = config.name;
  settings.nbd_listen = config.listen.text();
  settings.paired = pair.present();
  settings.listen = {"127.0.0.1", 10901};
  settings.peer = {"127.0.0.1", 10902};
  pair.endpoint("listen", settings.listen);
  if (pair.has("peer")) settings.peer.port = settings.listen.port;
  pair.endpoint("peer", settings.peer);
  if (settings.listen.text() == settings.peer.text())
    pair.refuse("peer", "is this node's own pair.listen");
  config.secret_file = "pair.secret";
  pair.path("secret_file", config.secret_file);
  pair.choice<TransportChoice>("transport", settings.transport,
                               {{"auto", TransportChoice::automatic},
                                {"rdma", TransportChoice::rdma},
                                {"tcp", TransportChoice::tcp}});
  pair.flag("encrypt", settings.credentials.encrypt);
  pair.choice<bool>("flush", settings.flush_to_media, {{"media", true}, {"mirror", false}});
  pair.choice<bool>("topology", settings.shared_disks, {{"mirrored", false}, {"shared", true}});
  pair.command("fence_command", config.fence_command);
  if (settings.shared_disks && config.fence_command.empty())
    pair.refuse("fence_command", "is required by topology \"shared\"");
  read_etcd(pair, config.etcd);
  pair.duration("timeout", settings.timeout, 100ms);
  settings.slow_timeout = std::max(settings.slow_timeout, 4 * settings.timeout);
  pair.duration("slow_timeout", settings.slow_timeout, settings.timeout);
  pair.size("resync_rate", settings.resync_bytes_per_second, 64 * KiB);
  pair.flag("drain_when_alone", settings.drain_when_alone);
}

Config read_all(Reading& reading, const toml::table& table) {
  Config config{.path = reading.file.string()};
  Section top(reading, config.settings, &table, "");
  read_node(top.section("node"), config);
  read_cache(top.section("cache"), config);
  top.each("volume", [&](Section& volume) { read_volume(volume, config); });
  read_pair(top.section("pair"), config);
  top.record("pair", config.pair.paired ? "present" : "absent");
  return config;
}

Result<std::string> read_text(const std::string& path) {
  TRY_ASSIGN(std::string bytes, read_file(path));
  Result<std::string> text = decode_text(std::move(bytes));
  TRY(text.status().within(path));
  return text;
}

Result<toml::table> parse_toml(const std::string& text) {
  try {
    return toml::parse(text);
  } catch (const toml::parse_error& error) {
    return fail(Fault::invalid, "line {}: {}", error.source().begin.line, error.description());
  }
}

// Collects the lines of [node] that can be parsed by themselves, from a file that cannot be parsed
// as a whole.
toml::table salvage_node_table(const std::string& text) {
  toml::table node;
  bool inside = false;
  std::istringstream lines(text);
  for (std::string line; std::getline(lines, line);) {
    Result<toml::table> parsed = parse_toml(line);
    if (trimmed(line).starts_with('[')) {
      inside = parsed.ok() && parsed->contains("node");
    } else if (inside && parsed.ok()) {
      for (const auto& [key, value] : *parsed) node.insert(key, value);
    }
  }
  return node;
}

}  // namespace

std::string Config::access_warning() const {
  if (is_loopback(listen.host) || !allow.empty() || uses_tls()) return {};
  return fmt::format(
      "anyone who can reach {} can read and write every volume; set node.allow, node.tls_psk or "
      "node.tls_certificates",
      listen.text());
}

const VolumeConfig* Config::find_volume(std::string_view volume) const {
  const auto found = std::find_if(volumes.begin(), volumes.end(),
                                  [&](const VolumeConfig& entry) { return entry.name == volume; });
  return found != volumes.end() ? &*found : nullptr;
}

Result<Config> load_config(const std::string& path) {
  TRY_ASSIGN(const std::string text, read_text(path));
  Result<toml::table> table = parse_toml(text);
  if (!table.ok()) return fail(Fault::invalid, "{}, {}", path, table.status().message());
  Reading reading{std::filesystem::absolute(path).lexically_normal()};
  Config config = read_all(reading, *table);
  TRY(reading.first_unknown_key);
  TRY(reading.first_error);
  return config;
}

Config salvage_config(const std::string& path) {
  Reading reading{std::filesystem::absolute(path).lexically_normal()};
  Config config{.path = reading.file.string()};
  Result<std::string> text = read_text(path);
  if (!text.ok()) return config;
  const toml::table node = salvage_node_table(*text);
  read_node(Section(reading, config.settings, &node, "node"), config);
  if (config.name.empty() && !node.contains("run_dir")) config.run_dir.clear();
  return config;
}

std::vector<std::string> config_keys() {
  Reading reading;
  read_all(reading, toml::parse(std::string_view("[[volume]]")));
  return reading.keys;
}

}  // namespace dormouse
