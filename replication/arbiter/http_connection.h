// HTTP POST requests over libcurl. One thread can run several requests side by side: it posts them
// on HttpConnections, and runs an HttpLoop until they have finished. Only HttpLoop::run() blocks.
#pragma once

#include <map>
#include <vector>

#include "cache/base/runtime.h"

namespace dormouse {

// Call this before anything else in this header. It starts no thread and opens nothing.
Status initialize_http();

struct HttpServer {
  std::string url;      // scheme://host:port
  std::string resolve;  // host:port:address,address; empty if the host is an address
  bool http2 = false;   // HTTP/1.1 otherwise
  std::string ca_file;
  std::string cert_file;
  std::string key_file;
};

struct HttpRequest {
  std::string path;
  std::vector<std::string> headers;  // "name: value"
  std::string body;
};

struct HttpResponse {
  Status transport;   // whether a whole response arrived
  bool sent = false;  // if not, the server cannot have seen the request
  long code = 0;
  std::map<std::string, std::string> headers;  // with the trailers; names are in lower case
  std::string body;
};

// Drives the requests of one thread. The loop must outlive the requests that are under way.
class HttpLoop {
 public:
  HttpLoop();
  ~HttpLoop();
  HttpLoop(const HttpLoop&) = delete;
  HttpLoop& operator=(const HttpLoop&) = delete;

  // Advances every request. Returns when something has happened, or after `limit`.
  void run(Duration limit);

 private:
  friend class HttpConnection;
  void* const multi_;
};

// One connection, which the first request opens and destruction closes. It is never opened again,
// so libcurl cannot repeat a request unasked. Between requests it may pass to another thread.
class HttpConnection {
 public:
  explicit HttpConnection(HttpServer server);
  ~HttpConnection();
  HttpConnection(const HttpConnection&) = delete;
  HttpConnection& operator=(const HttpConnection&) = delete;

  // Requires finished().
  void post(HttpLoop& loop, const HttpRequest& request);
  bool finished() const;
  // Returns as much of the response as has arrived.
  const HttpResponse& response() const;

 private:
  friend class HttpLoop;
  struct Transfer;
  const std::unique_ptr<Transfer> transfer_;
};

}  // namespace dormouse
