#include "server/drill/live_route.h"

#include <filesystem>

#include "server/scratch/scratch_pair.h"

namespace dormouse {
namespace {

bool is_wildcard_address(const std::string& host) { return host == "0.0.0.0" || host == "::"; }

std::string uri_for(Endpoint endpoint, const std::string& host_if_any, const std::string& volume,
                    bool tls) {
  if (is_wildcard_address(endpoint.host))
    endpoint.host = is_wildcard_address(host_if_any) ? "localhost" : host_if_any;
  std::string uri = fmt::format("{}://{}/", tls ? "nbds" : "nbd", endpoint.text());
  for (const char letter : volume) {
    const auto code = static_cast<unsigned char>(letter);
    uri += std::isalnum(code) != 0 ? std::string(1, letter) : fmt::format("%{:02X}", code);
  }
  return uri;
}

Status check_tcp_server_listens(const NbdUri& uri) {
  TRY_ASSIGN(const std::vector<RemoteServer::Address> addresses, RemoteServer::look_up(uri));
  int error = EHOSTUNREACH;
  for (const RemoteServer::Address& address : addresses) {
    const Descriptor probe(socket(address.storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
    const timeval limit{.tv_sec = 3};
    setsockopt(probe.get(), SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
    if (connect(probe.get(), address.generic(), address.size) == 0) return {};
    error = errno == EINPROGRESS ? ETIMEDOUT : errno;
  }
  return system_failure(error, "cannot connect");
}

}  // namespace

Result<std::unique_ptr<LiveRoute>> LiveRoute::plan(const Config& config,
                                                   const DrillOptions& options,
                                                   const std::string& peer_listen) {
  const bool writes = !options.scratch_volume.empty();
  const VolumeConfig* volume =
      writes ? config.find_volume(options.scratch_volume) : &config.volumes.at(0);
  if (volume == nullptr)
    return fail(Fault::invalid, "there is no volume \"{}\"", options.scratch_volume);
  if (writes && volume->read_only)
    return fail(Fault::invalid, "the scratch volume \"{}\" is read-only", volume->name);

  std::unique_ptr<LiveRoute> route(new LiveRoute);
  route->relay_ = options.relay;
  if (options.relay.uris.empty()) TRY(route->use_node_addresses(config, peer_listen, volume->name));
  bool all_use_tls = true;
  for (const std::string& text : route->relay_.uris) {
    TRY_ASSIGN(const NbdUri uri, NbdUri::parse(text));
    if (writes && uri.export_name != volume->name) {
      return fail(Fault::refused, "{} does not name the scratch volume \"{}\"; nothing was written",
                  text, volume->name);
    }
    all_use_tls &= uri.tls;
  }
  if (all_use_tls && options.relay.tls_psk_file.empty() && options.relay.tls_certificates.empty())
    TRY(route->use_node_credentials(config));
  return route;
}

LiveRoute::~LiveRoute() {
  std::error_code ignored;
  if (!borrowed_certificates_.empty()) std::filesystem::remove_all(borrowed_certificates_, ignored);
}

Status LiveRoute::use_node_addresses(const Config& config, const std::string& peer_listen,
                                     const std::string& volume) {
  TRY_ASSIGN(const Endpoint peer, parse_endpoint(peer_listen, config.listen.port));
  if (is_loopback(peer.host) && !is_loopback(config.pair.peer.host)) {
    return fail(Fault::refused,
                "the peer serves on its loopback address only, so no host could follow a "
                "switchover; set its node.listen");
  }
  // A certificate, or node.allow, is likelier to name the node's own address than "localhost".
  relay_.uris = {uri_for(config.listen, config.pair.listen.host, volume, config.uses_tls()),
                 uri_for(peer, config.pair.peer.host, volume, config.uses_tls())};
  return {};
}

Status LiveRoute::use_node_credentials(const Config& config) {
  namespace fs = std::filesystem;
  relay_.tls_psk_file = config.tls_psk;
  relay_.tls_certificates = config.tls_certificates;
  const fs::path own = config.tls_certificates;
  if (own.empty() || fs::exists(own / "client-cert.pem")) return {};
  // The node's own certificate is from the right authority, but libnbd wants other file names.
  TRY_ASSIGN(borrowed_certificates_,
             make_scratch_directory(fs::temp_directory_path(), "dormouse-drill"));
  const fs::path borrowed = relay_.tls_certificates = borrowed_certificates_;
  fs::create_symlink(own / "ca-cert.pem", borrowed / "ca-cert.pem");
  fs::create_symlink(own / "server-cert.pem", borrowed / "client-cert.pem");
  fs::create_symlink(own / "server-key.pem", borrowed / "client-key.pem");
  return {};
}

Status LiveRoute::check_every_server_listens() const {
  for (const std::string& text : relay_.uris) {
    TRY_ASSIGN(const NbdUri uri, NbdUri::parse(text));
    if (uri.transport == NbdUri::Transport::tcp) TRY(check_tcp_server_listens(uri).within(text));
  }
  return {};
}

Status LiveRoute::await_service(Runtime& runtime, Duration limit,
                                const std::function<bool()>& interrupted) const {
  const Instant deadline = runtime.now() + limit;
  for (Relay relay(runtime, relay_); !relay.info(); relay.poll_once()) {
    TRY(relay.failure());
    if (interrupted()) return fail(Fault::refused, "interrupted");
    if (runtime.now() > deadline)
      return fail(Fault::timeout, "no node serves a client ({})", relay.problems());
  }
  return {};
}

}  // namespace dormouse
