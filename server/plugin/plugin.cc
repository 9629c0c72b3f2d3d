// The nbdkit plugin: a thin adapter. This folder is the only place with global state.
#define NBDKIT_API_VERSION 2
#include <nbdkit-plugin.h>
#include <netdb.h>
#include <syslog.h>

#include <mutex>

#include "server/node/node.h"
#include "server/plugin/admission.h"
#include "server/plugin/clients.h"
#include "server/plugin/listening.h"
#include "server/plugin/nbdkit_guard.h"
#include "server/plugin/nbdkit_tls.h"
#include "server/plugin/process.h"
#include "server/process/logging.h"

namespace dormouse {
namespace {

struct Plugin final : FrontEnd {
  void drop_clients() override { clients.drop_all(); }
  Result<std::string> reload_credentials() override { return tls.reload(); }
  Problems problems() const override {
    Problems all;
    for (const Problems& some : {address_problems.get(), tls.problems(), admission.problems()})
      all.insert(all.end(), some.begin(), some.end());
    return all;
  }

  std::optional<Config> config;
  NbdkitOptions options;
  Shared<LogSink> sink;
  ThreadReserve runtime{
      [this](Severity severity, const std::string& message) { sink.get()(severity, message); }};
  const uint64_t run = runtime.random();
  ClientLog client_log{runtime};
  Admission admission{runtime, client_log};
  NbdkitTls tls;
  Clients clients{runtime};
  Shared<Problems> address_problems;
  Worker host_watcher{runtime};
  std::unique_ptr<Node> node;
  std::once_flag stop_once;
};

// Never destroyed: other threads may be running when the process exits.
Plugin& plugin() {
  static auto* const kInstance = new Plugin;
  return *kInstance;
}

Gate& gate() { return plugin().node->pair().gate(); }
Client& client_of(void* handle) { return *static_cast<Client*>(handle); }
Range range_of(const Client& client, uint32_t count, uint64_t offset) {
  return Range::sized(address_of(client.volume.id, offset), count);
}
bool fua(uint32_t flags) { return (flags & NBDKIT_FLAG_FUA) != 0; }

// No exception may reach nbdkit, which is C.
template <class Body>
Status without_exceptions(Body body) {
  try {
    return body();
  } catch (const std::exception& error) {
    return {Fault::io, error.what()};
  }
}

// A step of nbdkit's start. `dormouse serve` points nbdkit's own errors away from the terminal.
template <class Body>
int start_step(Body body) {
  const Status outcome = without_exceptions(body);
  if (outcome.ok()) return 0;
  if (stderr_is_discarded()) {
    syslog(LOG_DAEMON | LOG_ERR, "%s", outcome.message().c_str());
  } else {
    std::fprintf(stderr, "dormouse: %s\n", outcome.message().c_str());
  }
  return -1;
}

// A client takes any error reply as final, so a change of role must look like a lost connection.
template <class Body>
int request(void* handle, Operation operation, Body body) {
  const Status outcome = without_exceptions([&] {
    const Instant began = plugin().runtime.now();
    Client& client = client_of(handle);
    Status served = without_exceptions([&] { return body(client); });
    plugin().node->latencies().of(operation).record(plugin().runtime.now() - began);
    if (served.is(Fault::not_serving)) {
      client.drop();
    } else if (!served.ok()) {
      plugin().runtime.warn("a request to \"{}\" failed: {}", client.volume.name, served.message());
    }
    return served;
  });
  if (outcome.ok()) return 0;
  nbdkit_set_error(outcome.is(Fault::no_space) ? ENOSPC : EIO);
  return -1;
}

Status stop_node() {
  Status outcome;
  std::call_once(plugin().stop_once, [&] {
    outcome = plugin().node->stop();
    outcome.ok() ? plugin().runtime.info("stopped")
                 : plugin().runtime.warn("stopped uncleanly: {}", outcome.message());
  });
  return outcome;
}

void reload_node() {
  const Status outcome = without_exceptions([]() -> Status {
    TRY_ASSIGN(const std::string done, plugin().node->reload());
    plugin().runtime.info("reloaded on SIGHUP: {}", done);
    return {};
  });
  if (!outcome.ok()) plugin().runtime.warn("cannot reload on SIGHUP: {}", outcome.message());
}

Problems find_address_problems() {
  if (!listen_address_is_absent()) return {};
  const bool serving = gate().admit().ok();
  // A floating address comes with the promotion.
  if (!serving && !plugin().config->on_promote.empty()) return {};
  return {{"listen-address-absent",
           fmt::format("no client can reach this node until the host has the address {}; bring it "
                       "up, or correct node.listen and restart",
                       plugin().options.address),
           "", serving ? Problem::Impact::outage : Problem::Impact::risk}};
}

void watch_listen_address() {
  Plugin& state = plugin();
  const Problems found = find_address_problems();
  if (state.address_problems.exchange(found).empty() && !found.empty())
    state.runtime.warn("waiting for node.listen: the host has no address {}",
                       state.options.address);
}

Duration watch_host() {
  plugin().runtime.refill();
  plugin().client_log.report_omissions();
  watch_listen_address();
  return 1s;
}

int on_config(const char* key, const char* value) {
  return start_step([&]() -> Status {
    if (std::string_view(key) != "config")
      return fail(Fault::invalid, "unknown parameter \"{}\"; the only one is config=FILE", key);
    TRY_ASSIGN(plugin().config, load_config(value));
    return {};
  });
}

int on_config_complete() {
  return start_step(
      [] { return plugin().config ? Status() : fail(Fault::invalid, "config=FILE is required"); });
}

int on_get_ready() {
  return start_step([]() -> Status {
    Plugin& state = plugin();
    state.sink.set(make_log_sink(state.config->name, false));
    state.options = NbdkitOptions::of_this_process();
    if (!state.options.exit_with_parent) outlive_parent();
    bound_allocator();
    raise_descriptor_limit();
    state.client_log.capture_nbdkit_errors();
    TRY(install_nbdkit_guard());
    TRY(adjust_nbdkit_binding(state.options));
    TRY(state.admission.install(state.options.workers));
    TRY(state.tls.install(state.options));
    TRY_ASSIGN(state.node, Node::open(state.runtime, *state.config, state));
    return {};
  });
}

int on_after_fork() {
  return start_step([] {
    Plugin& state = plugin();
    if (stderr_is_discarded()) state.sink.set(make_log_sink(state.config->name, true));
    // Now, so that not even the first status leaves it out.
    watch_listen_address();
    state.node->start();
    take_over_signals(stop_node, reload_node);
    state.host_watcher.start("dm-host", watch_host);
    notify_service_manager("READY=1");
    return Status();
  });
}

void on_cleanup() { std::ignore = without_exceptions(stop_node); }

// For the log.
std::string client_name() {
  sockaddr_storage address{};
  socklen_t size = sizeof address;
  std::array<char, NI_MAXHOST> host{};
  auto* generic = reinterpret_cast<sockaddr*>(&address);
  const bool known =
      nbdkit_peer_name(generic, &size) == 0 && address.ss_family != AF_UNIX &&
      getnameinfo(generic, size, host.data(), host.size(), nullptr, 0, NI_NUMERICHOST) == 0;
  return known ? fmt::format("the client at {}", host.data()) : "a client";
}

// Not left to nbdkit's ip filter, which cannot parse an address of a family that the machine has no
// interface for at the moment.
bool is_allowed(const std::vector<Subnet>& allow) {
  sockaddr_storage address{};
  socklen_t size = sizeof address;
  if (allow.empty()) return true;
  if (nbdkit_peer_name(reinterpret_cast<sockaddr*>(&address), &size) != 0) return false;
  return address.ss_family == AF_UNIX ||
         std::any_of(allow.begin(), allow.end(),
                     [&](const Subnet& subnet) { return subnet.contains(address); });
}

int on_preconnect(int /*read_only*/) {
  set_negotiating(true);
  const Status outcome = without_exceptions([] {
    TRY(gate().admit());
    if (is_allowed(plugin().config->allow)) return Status();
    plugin().client_log.note(fmt::format("{} was refused: it is not in node.allow", client_name()));
    return fail(Fault::refused, "not allowed");
  });
  return outcome.ok() ? 0 : -1;
}

int on_list_exports(int /*read_only*/, int /*is_tls*/, nbdkit_exports* exports) {
  const auto config = plugin().node->config();
  for (const VolumeConfig& volume : config->volumes) {
    if (nbdkit_add_export(exports, volume.name.c_str(), nullptr) != 0) return -1;
  }
  return 0;
}

const char* on_default_export(int /*read_only*/, int /*is_tls*/) {
  return nbdkit_strdup_intern(plugin().node->config()->volumes.front().name.c_str());
}

Result<Client*> open_export() {
  Plugin& state = plugin();
  TRY_ASSIGN(const Term term, gate().admit());
  const auto config = state.node->config();
  if (config->uses_tls() && nbdkit_is_tls() != 1)
    return fail(Fault::refused, "it does not use TLS; start nbdkit with --tls=require");
  const std::string asked = nbdkit_export_name();
  const ExportName name =
      config->find_volume(asked) != nullptr ? ExportName{asked} : ExportName::parse(asked);
  const VolumeConfig* settings =
      name.volume.empty() ? &config->volumes.front() : config->find_volume(name.volume);
  const Volume* volume =
      settings != nullptr ? state.node->engine().status().volumes().find(settings->name) : nullptr;
  if (volume == nullptr) return fail(Fault::invalid, "there is no export \"{}\"", name.volume);

  TRY(state.admission.enter());
  Client* client = nullptr;
  const Status added = without_exceptions([&]() -> Status {
    TRY_ASSIGN(client, state.clients.add(*volume, settings->read_only, GatedPort(gate(), term),
                                         name.tag, current_client_socket()));
    return {};
  });
  if (added.ok()) return client;
  state.admission.leave();
  return added;
}

void* on_open(int /*read_only*/) {
  Client* client = nullptr;
  std::ignore = without_exceptions([&] {
    Result<Client*> opened = open_export();
    if (opened.ok()) {
      client = *opened;
    } else if (!opened.status().is(Fault::not_serving)) {
      plugin().client_log.note(
          fmt::format("{} was refused: {}", client_name(), opened.status().message()));
    }
    return Status();
  });
  set_negotiating(client == nullptr);
  return client;
}

void on_close(void* handle) {
  plugin().clients.remove(&client_of(handle));
  plugin().admission.leave();
  // A client that only asked about the export goes on negotiating.
  set_negotiating(true);
}

const char* on_export_description(void* handle) {
  const Pair::History history = plugin().node->pair().history();
  const uint64_t volume = history.origin + checksum(text_bytes(client_of(handle).volume.name), 0);
  return nbdkit_strdup_intern(ExportLabel{volume, history.flushed, history.unflushed, history.epoch,
                                          plugin().run + client_of(handle).port.term(),
                                          !client_of(handle).volume.disk.info().zeroes_quickly}
                                  .text()
                                  .c_str());
}

// Never derived from the devices, so that clients are told the same by both nodes.
int on_block_size(void* /*handle*/, uint32_t* minimum, uint32_t* preferred, uint32_t* maximum) {
  *minimum = 1;
  *preferred = kPageBytes;
  *maximum = 32 * MiB;
  return 0;
}

int on_pread(void* handle, void* data, uint32_t count, uint64_t offset, uint32_t /*flags*/) {
  return request(handle, Operation::read, [&](Client& client) {
    return client.port.execute(
        IoRequest::read(range_of(client, count, offset), {static_cast<std::byte*>(data), count}));
  });
}

int on_pwrite(void* handle, const void* data, uint32_t count, uint64_t offset, uint32_t flags) {
  return request(handle, Operation::write, [&](Client& client) {
    const Bytes bytes(static_cast<const std::byte*>(data), count);
    return client.change([&] {
      return client.port.execute(
          IoRequest::write(range_of(client, count, offset), bytes, fua(flags)));
    });
  });
}

int on_flush(void* handle, uint32_t /*flags*/) {
  return request(handle, Operation::flush,
                 [](Client& client) { return client.port.execute(IoRequest::flush()); });
}

// A zero is only logged, unless its answer has to wait for the disk.
bool zero_is_fast(const Volume& volume, uint32_t flags) {
  const bool waits_for_disk =
      volume.mode != WriteMode::write_back || (fua(flags) && plugin().config->pair.volatile_cache);
  return !waits_for_disk || volume.disk.info().zeroes_quickly;
}

int on_zero(void* handle, uint32_t count, uint64_t offset, uint32_t flags) {
  // Never without the flag: nbdkit would write the zeroes itself, and 1.32 stops after 64 MiB.
  if ((flags & NBDKIT_FLAG_FAST_ZERO) != 0 && !zero_is_fast(client_of(handle).volume, flags)) {
    nbdkit_set_error(ENOTSUP);
    return -1;
  }
  return request(handle, Operation::zero, [&](Client& client) {
    const bool may_unmap = (flags & NBDKIT_FLAG_MAY_TRIM) != 0;
    return client.change([&] {
      return client.port.execute(
          IoRequest::zero(range_of(client, count, offset), may_unmap, fua(flags)));
    });
  });
}

// A trim is only advice. A hard disk would have to be written all over to follow it.
int on_trim(void* handle, uint32_t count, uint64_t offset, uint32_t flags) {
  if (!client_of(handle).volume.disk.info().zeroes_quickly) return 0;
  return on_zero(handle, count, offset, flags | NBDKIT_FLAG_MAY_TRIM);
}

int on_extents(void* handle, uint32_t count, uint64_t offset, uint32_t flags,
               nbdkit_extents* extents) {
  return request(handle, Operation::other, [&](Client& client) -> Status {
    // A client that wants one extent at a time must not pay for gigabytes each time.
    const bool one = (flags & NBDKIT_FLAG_REQ_ONE) != 0;
    const Range range = range_of(client, count, offset)
                            .piece(address_of(client.volume.id, offset), one ? 256 * MiB : 8 * GiB);
    RangeSet exact;
    TRY(client.port.execute(IoRequest::block_status(range, exact)));
    // QEMU rounds a hole that ends within a sector up, and would skip the data after it.
    RangeSet data;
    for (const Range run : exact.within()) data.add(run.widen(512));
    Address at = range.begin;
    const auto add_until = [&](Address end, uint32_t type) {
      const Range extent{std::exchange(at, end), end};
      return extent.empty() ||
             nbdkit_add_extent(extents, offset_of(extent.begin), extent.size(), type) == 0;
    };
    constexpr uint32_t kHole = NBDKIT_EXTENT_HOLE | NBDKIT_EXTENT_ZERO;
    bool added = true;
    for (const Range run : data.within(range))
      added = added && add_until(run.begin, kHole) && add_until(run.end, 0);
    return added && add_until(range.end, kHole) ? Status() : fail(Fault::io, "cannot list extents");
  });
}

int on_cache(void* handle, uint32_t count, uint64_t offset, uint32_t /*flags*/) {
  return request(handle, Operation::other, [&](Client& client) {
    return client.port.execute(IoRequest::prefetch(range_of(client, count, offset)));
  });
}

nbdkit_plugin describe_plugin() {
  const auto yes = [](void*) { return 1; };
  nbdkit_plugin description{};
  description.name = "dormouse";
  description.longname = "Dormouse: hard disks behind a mirrored write-back cache";
  description.version = DORMOUSE_VERSION;
  description.load = defer_hangup;
  description.config = on_config;
  description.config_complete = on_config_complete;
  description.config_help = "config=FILE  (required) The node's configuration.";
  description.magic_config_key = "config";
  description.get_ready = on_get_ready;
  description.after_fork = on_after_fork;
  description.cleanup = on_cleanup;
  description.preconnect = on_preconnect;
  description.list_exports = on_list_exports;
  description.default_export = on_default_export;
  description.open = on_open;
  description.close = on_close;
  description.export_description = on_export_description;
  description.get_size = [](void* handle) {
    return static_cast<int64_t>(client_of(handle).volume.size_bytes());
  };
  description.block_size = on_block_size;
  description.can_write = [](void* handle) { return client_of(handle).read_only ? 0 : 1; };
  description.can_multi_conn = yes;
  description.can_fast_zero = yes;
  description.can_fua = [](void*) { return NBDKIT_FUA_NATIVE; };
  description.can_cache = [](void*) { return NBDKIT_CACHE_NATIVE; };
  description.pread = on_pread;
  description.pwrite = on_pwrite;
  description.flush = on_flush;
  description.trim = on_trim;
  description.zero = on_zero;
  description.extents = on_extents;
  description.cache = on_cache;
  return description;
}

nbdkit_plugin registration = describe_plugin();

}  // namespace
}  // namespace dormouse

#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL
#pragma GCC visibility push(default)
NBDKIT_REGISTER_PLUGIN(dormouse::registration)
#pragma GCC visibility pop
