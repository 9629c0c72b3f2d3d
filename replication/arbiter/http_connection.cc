#include "replication/arbiter/http_connection.h"

#include <curl/curl.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "cache/base/posix.h"

namespace dormouse {
namespace {

// etcd itself takes no value above 1.5 MiB by default.
constexpr size_t kLargestHttpBody = 4 * MiB;
constexpr size_t kMostHttpHeaders = 100;

using CurlList = std::unique_ptr<curl_slist, decltype(&curl_slist_free_all)>;

CurlList to_curl_list(const std::vector<std::string>& lines) {
  curl_slist* list = nullptr;
  for (const std::string& line : lines) {
    list = curl_slist_append(list, line.c_str());
    CHECK(list != nullptr);
  }
  return {list, curl_slist_free_all};
}

}  // namespace

Status initialize_http() {
  static const CURLcode outcome = curl_global_init(CURL_GLOBAL_DEFAULT);
  if (outcome != CURLE_OK) return fail(Fault::io, "libcurl: {}", curl_easy_strerror(outcome));
  return {};
}

struct HttpConnection::Transfer {
  explicit Transfer(HttpServer to) : server(std::move(to)) {
    CHECK(easy != nullptr && share != nullptr);
    // A connection cache of its own keeps the socket with this object rather than with a loop.
    curl_share_setopt(share, CURLSHOPT_SHARE, CURL_LOCK_DATA_CONNECT);
    set(CURLOPT_SHARE, share);
    set(CURLOPT_PRIVATE, this);
    set(CURLOPT_ERRORBUFFER, error_text.data());
    set(CURLOPT_NOSIGNAL, 1L);
    set(CURLOPT_PROXY, "");
    set(CURLOPT_WRITEFUNCTION, &Transfer::on_body);
    set(CURLOPT_WRITEDATA, this);
    set(CURLOPT_HEADERFUNCTION, &Transfer::on_header);
    set(CURLOPT_HEADERDATA, this);
    set(CURLOPT_OPENSOCKETFUNCTION, &Transfer::open_socket);
    set(CURLOPT_OPENSOCKETDATA, this);
    set(CURLOPT_PREREQFUNCTION, &Transfer::on_connected);
    set(CURLOPT_PREREQDATA, this);
    if (!server.resolve.empty()) {
      resolve = to_curl_list({server.resolve});
      set(CURLOPT_RESOLVE, resolve.get());
    }
    set_certificates();
  }

  ~Transfer() {
    leave_loop();
    curl_easy_cleanup(easy);
    curl_share_cleanup(share);
  }

  template <class Value>
  void set(CURLoption option, Value value) {
    curl_easy_setopt(easy, option, value);
  }

  void set_certificates() {
    if (!server.ca_file.empty()) {
      set(CURLOPT_CAINFO, server.ca_file.c_str());
      // Otherwise the system's authorities would be trusted as well.
      set(CURLOPT_CAPATH, static_cast<const char*>(nullptr));
    } else {
      // libcurl ignores these variables, which are OpenSSL's way to name the system's authorities.
      if (const char* file = getenv("SSL_CERT_FILE")) set(CURLOPT_CAINFO, file);
      if (const char* directory = getenv("SSL_CERT_DIR")) set(CURLOPT_CAPATH, directory);
    }
    if (server.cert_file.empty()) return;
    set(CURLOPT_SSLCERT, server.cert_file.c_str());
    set(CURLOPT_SSLKEY, server.key_file.c_str());
  }

  long http_version() const {
    if (!server.http2) return CURL_HTTP_VERSION_1_1;
    // libcurl 7.88 fails a request that claims prior knowledge on a connection that is open.
    return connected || server.url.starts_with("https:") ? CURL_HTTP_VERSION_2TLS
                                                         : CURL_HTTP_VERSION_2_PRIOR_KNOWLEDGE;
  }

  void leave_loop() {
    if (multi != nullptr) curl_multi_remove_handle(std::exchange(multi, nullptr), easy);
  }

  void finish(CURLcode outcome) {
    curl_easy_getinfo(easy, CURLINFO_RESPONSE_CODE, &response.code);
    long error_number = 0;
    curl_easy_getinfo(easy, CURLINFO_OS_ERRNO, &error_number);
    // libcurl's text for this has a time in it, which would make every failure look like a new one.
    if (outcome == CURLE_COULDNT_CONNECT) {
      response.transport =
          fail(Fault::io, "cannot connect: {}",
               std::generic_category().message(
                   error_number != 0 && !connected ? static_cast<int>(error_number) : ECONNRESET));
    } else if (outcome != CURLE_OK) {
      response.transport = {Fault::io,
                            error_text[0] != 0 ? error_text.data() : curl_easy_strerror(outcome)};
    }
    leave_loop();
  }

  static curl_socket_t open_socket(void* self, curlsocktype, curl_sockaddr* address) {
    if (static_cast<Transfer*>(self)->connected) return CURL_SOCKET_BAD;
    return socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);
  }

  static int on_connected(void* self, char*, char*, int, int) {
    Transfer& transfer = *static_cast<Transfer*>(self);
    transfer.connected = transfer.response.sent = true;
    return CURL_PREREQFUNC_OK;
  }

  static size_t on_body(char* data, size_t, size_t size, void* self) {
    std::string& body = static_cast<Transfer*>(self)->response.body;
    if (body.size() + size > kLargestHttpBody) return 0;
    body.append(data, size);
    return size;
  }

  static size_t on_header(char* data, size_t, size_t size, void* self) {
    auto& headers = static_cast<Transfer*>(self)->response.headers;
    if (headers.size() >= kMostHttpHeaders) return 0;
    const std::string_view line(data, size);
    const size_t colon = line.find(':');
    if (colon == std::string_view::npos) return size;
    std::string name(line.substr(0, colon));
    for (char& letter : name) letter = static_cast<char>(tolower(static_cast<uint8_t>(letter)));
    headers[name] = trimmed(line.substr(colon + 1));
    return size;
  }

  const HttpServer server;
  CURLSH* const share = curl_share_init();
  CURL* const easy = curl_easy_init();
  CURLM* multi = nullptr;  // set while a request is under way
  CurlList resolve{nullptr, curl_slist_free_all};
  CurlList request_headers{nullptr, curl_slist_free_all};
  std::array<char, CURL_ERROR_SIZE> error_text{};
  bool connected = false;
  HttpResponse response;
};

HttpConnection::HttpConnection(HttpServer server)
    : transfer_(std::make_unique<Transfer>(std::move(server))) {}

HttpConnection::~HttpConnection() = default;

void HttpConnection::post(HttpLoop& loop, const HttpRequest& request) {
  CHECK(finished());
  Transfer& transfer = *transfer_;
  transfer.response = {};
  transfer.error_text[0] = 0;
  transfer.request_headers = to_curl_list(request.headers);
  transfer.set(CURLOPT_URL, (transfer.server.url + request.path).c_str());
  transfer.set(CURLOPT_HTTP_VERSION, transfer.http_version());
  transfer.set(CURLOPT_HTTPHEADER, transfer.request_headers.get());
  transfer.set(CURLOPT_POSTFIELDSIZE, static_cast<long>(request.body.size()));
  transfer.set(CURLOPT_COPYPOSTFIELDS, request.body.data());
  if (loop.multi_ != nullptr && curl_multi_add_handle(loop.multi_, transfer.easy) == CURLM_OK)
    transfer.multi = loop.multi_;
  else
    transfer.response.transport = fail(Fault::io, "libcurl is out of memory or descriptors");
}

bool HttpConnection::finished() const { return transfer_->multi == nullptr; }

const HttpResponse& HttpConnection::response() const { return transfer_->response; }

HttpLoop::HttpLoop() : multi_(curl_multi_init()) {}

HttpLoop::~HttpLoop() { curl_multi_cleanup(multi_); }

void HttpLoop::run(Duration limit) {
  // This returns at once if a request has just been posted.
  const auto wait = std::chrono::ceil<std::chrono::milliseconds>(std::max(limit, Duration(0)));
  curl_multi_poll(multi_, nullptr, 0, static_cast<int>(wait.count()), nullptr);
  int count = 0;
  curl_multi_perform(multi_, &count);
  while (const CURLMsg* message = curl_multi_info_read(multi_, &count)) {
    if (message->msg != CURLMSG_DONE) continue;
    HttpConnection::Transfer* transfer = nullptr;
    curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &transfer);
    transfer->finish(message->data.result);
  }
}

}  // namespace dormouse
