// Parses NBD URIs, and connects libnbd handles to them. libnbd can do both by itself, but it then
// looks the host up on the caller's thread, and trusts any TLS server if it finds no certificate
// authority. An NbdUri is a plain value, which any thread may use.
#pragma once

#include <string>

#include "cache/base/result.h"

struct nbd_handle;

namespace dormouse {

// How a TLS client verifies its server. If both are given, the pre-shared keys are used.
struct TlsCredentials {
  std::string psk_file;
  std::string certificates;  // a directory, laid out as libnbd wants it
};

struct NbdUri {
  enum class Transport { tcp, unix_socket, vsock };

  static Result<NbdUri> parse(const std::string& text);
  // Also chooses the credentials: the URI's own, or else `given`, or else those in libnbd's usual
  // directories. Refuses TLS that would not verify the server.
  static Result<NbdUri> parse_for_connecting(const std::string& text, const TlsCredentials& given);

  bool uses_certificates() const { return tls && credentials.psk_file.empty(); }
  // Sets the export and TLS on a new handle. It checks the authority's file each time, since libnbd
  // reads it for each connection.
  Status configure(nbd_handle* nbd) const;
  // Begins to connect a configured handle. It blocks while a host name is looked up.
  Status start_connecting(nbd_handle* nbd) const;

  std::string text;
  Transport transport = Transport::tcp;
  bool tls = false;
  std::string user;
  std::string host;
  uint32_t port = 10809;
  std::string socket;
  std::string export_name;
  TlsCredentials credentials;
};

}  // namespace dormouse
