#include "cache/device/nbd_uri.h"

#include <libnbd.h>
#include <sys/un.h>
#include <unistd.h>

#include <array>
#include <charconv>
#include <sstream>

#include "cache/base/posix.h"
#include "cache/device/nbd_export.h"

namespace dormouse {
namespace {

// Removes and returns what follows the first `mark`, together with the mark.
std::string_view cut_suffix(std::string_view& text, char mark) {
  const size_t at = text.find(mark);
  if (at == std::string_view::npos) return {};
  const std::string_view suffix = text.substr(at + 1);
  text = text.substr(0, at);
  return suffix;
}

bool parse_whole_number(std::string_view text, uint32_t& number, int base = 10) {
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number, base);
  return error == std::errc() && end == text.data() + text.size();
}

Result<std::string> percent_decoded(std::string_view text) {
  std::string plain;
  for (size_t at = 0; at < text.size(); ++at) {
    if (text[at] != '%') {
      plain += text[at];
      continue;
    }
    uint32_t code = 0;
    if (at + 2 >= text.size() || !parse_whole_number(text.substr(at + 1, 2), code, 16) || code == 0)
      return fail(Fault::invalid, "a percent sign must be written as %25");
    plain += static_cast<char>(code);
    at += 2;
  }
  return plain;
}

Status parse_uri_scheme(std::string_view scheme, NbdUri& uri) {
  const std::string_view transport = cut_suffix(scheme, '+');
  uri.tls = scheme == "nbds";
  if (transport == "unix") uri.transport = NbdUri::Transport::unix_socket;
  if (transport == "vsock") uri.transport = NbdUri::Transport::vsock;
  if ((scheme == "nbd" || uri.tls) &&
      transport.empty() == (uri.transport == NbdUri::Transport::tcp))
    return {};
  return fail(Fault::invalid, "an NBD URI begins with nbd://, nbds:// or nbd+unix://");
}

Status parse_uri_authority(std::string_view authority, NbdUri& uri) {
  if (const size_t at = authority.rfind('@'); at != std::string_view::npos) {
    TRY_ASSIGN(uri.user, percent_decoded(authority.substr(0, at)));
    authority.remove_prefix(at + 1);
  }
  std::string_view port;
  if (authority.starts_with('[') && authority.find(']') != std::string_view::npos) {
    port = cut_suffix(authority, ']');
    authority.remove_prefix(1);
    if (port.starts_with(':')) port.remove_prefix(1);
  } else {
    port = cut_suffix(authority, ':');
  }
  const bool vsock = uri.transport == NbdUri::Transport::vsock;
  if (!port.empty() && (!parse_whole_number(port, uri.port) || (!vsock && uri.port > UINT16_MAX)))
    return fail(Fault::invalid, "\"{}\" is not a port; an IPv6 address goes in brackets", port);
  TRY_ASSIGN(uri.host, percent_decoded(authority));
  if (uri.host.empty()) uri.host = vsock ? "2" : "localhost";
  if (uint32_t context = 0; vsock && !parse_whole_number(uri.host, context))
    return fail(Fault::invalid, "a vsock's host is a number");
  return {};
}

Status parse_uri_query(std::string_view query, NbdUri& uri) {
  while (!query.empty()) {
    std::string_view name = query;
    query = cut_suffix(name, name.find('&') != std::string_view::npos ? '&' : ';');
    TRY_ASSIGN(const std::string value, percent_decoded(cut_suffix(name, '=')));
    if (name.starts_with("tls-") && !uri.tls)
      return fail(Fault::invalid, "it would not use TLS; write it as nbds://");
    if (name == "socket") uri.socket = value;
    if (name == "tls-psk-file") uri.credentials.psk_file = value;
    if (name == "tls-certificates") uri.credentials.certificates = value;
    if (name == "tls-username") uri.user = value;
    if (name == "tls-verify-peer" && value != "true" && value != "1" && value != "yes" &&
        value != "on")
      return fail(Fault::invalid, "a TLS server is always verified; take tls-verify-peer out");
  }
  if (uri.socket.empty() == (uri.transport == NbdUri::Transport::unix_socket))
    return fail(Fault::invalid, "nbd+unix:// needs ?socket=PATH, and no other scheme takes it");
  if (uri.socket.size() >= sizeof(sockaddr_un::sun_path))
    return fail(Fault::invalid, "a socket's path has at most {} bytes",
                sizeof(sockaddr_un::sun_path) - 1);
  return {};
}

Status parse_uri_parts(std::string_view text, NbdUri& uri) {
  constexpr std::string_view kSchemeEnd = "://";
  const size_t scheme_size = text.find(kSchemeEnd);
  if (scheme_size == std::string_view::npos) return parse_uri_scheme({}, uri);
  TRY(parse_uri_scheme(text.substr(0, scheme_size), uri));
  text.remove_prefix(scheme_size + kSchemeEnd.size());
  cut_suffix(text, '#');
  TRY(parse_uri_query(cut_suffix(text, '?'), uri));
  TRY_ASSIGN(uri.export_name, percent_decoded(cut_suffix(text, '/')));
  return parse_uri_authority(text, uri);
}

Status check_certificate_authority(const std::string& directory) {
  const std::string path = directory + "/ca-cert.pem";
  if (access(path.c_str(), R_OK) == 0) return {};
  return fail(Fault::invalid,
              "the server cannot be verified ({}); put its authority's certificate there",
              system_failure(errno, path).message());
}

// Empty if none of libnbd's usual directories has an authority.
std::string default_certificate_directory() {
  std::vector<std::string> directories{"/etc/pki/libnbd"};
  if (const char* home = std::getenv("HOME"); home != nullptr && geteuid() != 0)
    directories = {fmt::format("{}/.pki/libnbd", home), fmt::format("{}/.config/pki/libnbd", home)};
  for (const std::string& directory : directories) {
    if (check_certificate_authority(directory).ok()) return directory;
  }
  return {};
}

// With no user in the URI, it is the login name if that has a key, and otherwise the first that
// has one. A service has no login name.
Status choose_psk_user(NbdUri& uri) {
  TRY_ASSIGN(const std::string keys, read_file(uri.credentials.psk_file));
  std::vector<std::string> users;
  std::istringstream lines(keys);
  for (std::string line; std::getline(lines, line);) {
    if (const size_t colon = line.find(':'); colon != std::string::npos)
      users.push_back(line.substr(0, colon));
  }
  const auto has_key = [&](const std::string& user) { return std::ranges::count(users, user) > 0; };
  if (users.empty())
    return fail(Fault::invalid, "{} has no line of the form user:key", uri.credentials.psk_file);
  if (std::array<char, 256> login{}; uri.user.empty()) {
    const bool logged_in = getlogin_r(login.data(), login.size()) == 0;
    uri.user = logged_in && has_key(login.data()) ? login.data() : users.front();
  }
  if (has_key(uri.user)) return {};
  return fail(Fault::invalid, "{} has no key for user \"{}\"", uri.credentials.psk_file, uri.user);
}

Status choose_tls_credentials(NbdUri& uri, const TlsCredentials& given) {
  TlsCredentials& chosen = uri.credentials;
  if (chosen.psk_file.empty() && chosen.certificates.empty()) chosen = given;
  if (!chosen.psk_file.empty()) return choose_psk_user(uri);
  if (chosen.certificates.empty()) chosen.certificates = default_certificate_directory();
  if (chosen.certificates.empty()) {
    return fail(Fault::invalid,
                "the server cannot be verified without keys or certificates; add "
                "?tls-psk-file=FILE or ?tls-certificates=DIRECTORY to the URI");
  }
  return check_certificate_authority(chosen.certificates);
}

// libnbd verifies a certificate only if it knows a host name to verify it for.
bool set_verified_host_name(nbd_handle* nbd, const std::string& host) {
#ifdef LIBNBD_HAVE_NBD_SET_TLS_HOSTNAME
  return nbd_set_tls_hostname(nbd, host.c_str()) == 0;
#else
  // Before 1.22 only nbd_aio_connect_tcp() sets that name. Given a service that does not exist it
  // fails without looking the host up, keeps the name, and leaves the handle ready to connect.
  return nbd_aio_connect_tcp(nbd, host.c_str(), "no such service") < 0 &&
         nbd_aio_is_created(nbd) == 1;
#endif
}

}  // namespace

Result<NbdUri> NbdUri::parse(const std::string& text) {
  NbdUri uri{.text = text};
  TRY(parse_uri_parts(text, uri).within(text));
  return uri;
}

Result<NbdUri> NbdUri::parse_for_connecting(const std::string& text, const TlsCredentials& given) {
  TRY_ASSIGN(NbdUri uri, parse(text));
  if (uri.tls) TRY(choose_tls_credentials(uri, given).within(text));
  if (!uri.tls && !(given.psk_file.empty() && given.certificates.empty()))
    return fail(Fault::invalid, "{} would not use TLS; write it as nbds://", text);
  return uri;
}

Status NbdUri::configure(nbd_handle* nbd) const {
  bool done = nbd_set_export_name(nbd, export_name.c_str()) == 0 &&
              nbd_set_tls(nbd, tls ? LIBNBD_TLS_REQUIRE : LIBNBD_TLS_DISABLE) == 0;
  if (uses_certificates()) {
    TRY(check_certificate_authority(credentials.certificates));
    done = done && nbd_set_tls_certificates(nbd, credentials.certificates.c_str()) == 0 &&
           set_verified_host_name(nbd, host);
  } else if (tls) {
    done = done && nbd_set_tls_psk_file(nbd, credentials.psk_file.c_str()) == 0 &&
           nbd_set_tls_username(nbd, user.c_str()) == 0;
  }
  return done ? Status() : last_nbd_failure();
}

Status NbdUri::start_connecting(nbd_handle* nbd) const {
  int outcome = -1;
  if (transport == Transport::unix_socket) {
    outcome = nbd_aio_connect_unix(nbd, socket.c_str());
  } else if (transport == Transport::tcp) {
    outcome = nbd_aio_connect_tcp(nbd, host.c_str(), std::to_string(port).c_str());
  } else if (uint32_t context = 0; parse_whole_number(host, context)) {
    outcome = nbd_aio_connect_vsock(nbd, context, port);
  }
  return outcome == 0 ? Status() : last_nbd_failure();
}

}  // namespace dormouse
