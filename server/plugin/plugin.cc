// The nbdkit plugin: a thin adapter, and the only place with global state.
#define NBDKIT_API_VERSION 2
#include <nbdkit-plugin.h>

#include <mutex>

#include "server/node/logging.h"
#include "server/node/node.h"
#include "server/plugin/clients.h"
#include "server/plugin/nbdkit_guard.h"
#include "server/plugin/process.h"

namespace dormouse {
namespace {

struct Plugin final : FrontEnd {
  void drop_clients() override { clients.drop_all(); }
  Result<std::string> reload_credentials() override { return std::string(); }
  Problems problems() const override { return {}; }

  std::optional<Config> config;
  Shared<LogSink> sink;
  const std::unique_ptr<Runtime> runtime = make_system_runtime(
      [this](Severity severity, const std::string& message) { sink.get()(severity, message); });
  const uint64_t run = runtime->random();
  Clients clients{*runtime};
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
int callback(Body body) {
  Status outcome;
  try {
    outcome = body();
  } catch (const std::exception& error) {
    outcome = Status(Fault::io, error.what());
  }
  if (outcome.ok()) return 0;
  if (!outcome.is(Fault::not_serving)) nbdkit_error("%s", outcome.message().c_str());
  nbdkit_set_error(outcome.is(Fault::no_space) ? ENOSPC : EIO);
  return -1;
}

// A client takes any error reply as final, so a change of role must look like a lost connection.
template <class Body>
int request(void* handle, Operation operation, Body body) {
  return callback([&] {
    const Instant began = plugin().runtime->now();
    Client& client = client_of(handle);
    Status outcome = body(client);
    plugin().node->latencies().of(operation).record(plugin().runtime->now() - began);
    if (outcome.is(Fault::not_serving)) client.drop();
    return outcome;
  });
}

Status stop_node() {
  Status outcome;
  std::call_once(plugin().stop_once, [&] {
    outcome = plugin().node->stop();
    outcome.ok() ? plugin().runtime->info("stopped")
                 : plugin().runtime->warn("stopped uncleanly: {}", outcome.message());
  });
  return outcome;
}

int on_config(const char* key, const char* value) {
  return callback([&]() -> Status {
    if (std::string_view(key) != "config")
      return fail(Fault::invalid, "unknown parameter \"{}\"; the only one is config=FILE", key);
    TRY_ASSIGN(plugin().config, load_config(value));
    return {};
  });
}

int on_config_complete() {
  return callback(
      [] { return plugin().config ? Status() : fail(Fault::invalid, "config=FILE is required"); });
}

int on_get_ready() {
  return callback([]() -> Status {
    Plugin& state = plugin();
    state.sink.set(make_log_sink(state.config->name, false));
    outlive_parent();
    bound_allocator();
    TRY(install_nbdkit_guard());
    TRY_ASSIGN(state.node, Node::open(*state.runtime, *state.config, state));
    return {};
  });
}

int on_after_fork() {
  return callback([] {
    if (stderr_is_discarded()) plugin().sink.set(make_log_sink(plugin().config->name, true));
    plugin().node->start();
    take_over_signals(stop_node);
    raise_descriptor_limit();
    notify_service_manager("READY=1");
    return Status();
  });
}

void on_cleanup() { callback(stop_node); }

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
  return gate().admit().ok() && is_allowed(plugin().config->allow) ? 0 : -1;
}

int on_list_exports(int /*read_only*/, int /*is_tls*/, nbdkit_exports* exports) {
  return callback([&] {
    const auto config = plugin().node->config();
    for (const VolumeConfig& volume : config->volumes)
      nbdkit_add_export(exports, volume.name.c_str(), nullptr);
    return Status();
  });
}

const char* on_default_export(int /*read_only*/, int /*is_tls*/) {
  return nbdkit_strdup_intern(plugin().node->config()->volumes.front().name.c_str());
}

void* on_open(int /*read_only*/) {
  Client* client = nullptr;
  callback([&]() -> Status {
    const Node& node = *plugin().node;
    TRY_ASSIGN(const Term term, gate().admit());
    const auto config = node.config();
    if (config->uses_tls() && nbdkit_is_tls() != 1)
      return fail(Fault::refused,
                  "a client without TLS was refused; start nbdkit with --tls=require");
    const std::string asked = nbdkit_export_name();
    const ExportName name =
        config->find_volume(asked) != nullptr ? ExportName{asked} : ExportName::parse(asked);
    const VolumeConfig* settings =
        name.volume.empty() ? &config->volumes.front() : config->find_volume(name.volume);
    Volume* volume = settings != nullptr ? node.engine().volumes().find(settings->name) : nullptr;
    if (volume == nullptr)
      return fail(Fault::invalid, "a client asked for an export that does not exist");
    TRY_ASSIGN(client, plugin().clients.add(*volume, settings->read_only, term, name.tag,
                                            current_client_socket()));
    return {};
  });
  return client;
}

void on_close(void* handle) { plugin().clients.remove(&client_of(handle)); }

const char* on_export_description(void* handle) {
  const Pair::History history = plugin().node->pair().history();
  const uint64_t volume = history.origin + checksum(text_bytes(client_of(handle).volume.name), 0);
  return nbdkit_strdup_intern(ExportLabel{volume, history.flushed, history.unflushed, history.epoch,
                                          plugin().run + client_of(handle).term}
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
    return gate().read(client.term, range_of(client, count, offset),
                       {static_cast<std::byte*>(data), count});
  });
}

int on_pwrite(void* handle, const void* data, uint32_t count, uint64_t offset, uint32_t flags) {
  return request(handle, Operation::write, [&](Client& client) {
    const Bytes bytes(static_cast<const std::byte*>(data), count);
    return client.change([&] {
      return gate().write(client.term, range_of(client, count, offset), bytes, fua(flags));
    });
  });
}

int on_flush(void* handle, uint32_t /*flags*/) {
  return request(handle, Operation::flush,
                 [](Client& client) { return gate().flush(client.term); });
}

int on_zero(void* handle, uint32_t count, uint64_t offset, uint32_t flags) {
  return request(handle, Operation::zero, [&](Client& client) {
    const RecordKind kind =
        (flags & NBDKIT_FLAG_MAY_TRIM) != 0 ? RecordKind::hole : RecordKind::zero;
    return client.change([&] {
      return gate().zero(client.term, range_of(client, count, offset), kind, fua(flags));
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
    TRY_ASSIGN(const RangeSet data, gate().data_in(client.term, range));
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
    return gate().prefetch(client.term, range_of(client, count, offset));
  });
}

nbdkit_plugin describe_plugin() {
  const auto yes = [](void*) { return 1; };
  nbdkit_plugin description{};
  description.name = "dormouse";
  description.longname = "Dormouse: hard disks behind a mirrored write-back cache";
  description.version = DORMOUSE_VERSION;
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
