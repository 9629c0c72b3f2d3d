#include "replication/arbiter/etcd_protocol.h"

#include <openssl/evp.h>

#include <array>
#include <nlohmann/json.hpp>

#include "cache/base/posix.h"
#include "proto/etcd.pb.h"

namespace dormouse {
namespace {

using EtcdKind = EtcdRequest::Kind;

// A gRPC message follows one byte that says whether it is compressed and four that give its length.
constexpr size_t kGrpcPrefixBytes = 5;

bool mentions(std::string_view text, std::string_view part) {
  return text.find(part) != std::string_view::npos;
}

// What a server says ends up in logs and in JSON, so it is cut down to one line of ASCII.
std::string printable_excerpt(std::string_view text) {
  std::string line = trimmed(text.substr(0, 200));
  for (char& letter : line)
    if (letter < ' ' || letter > '~') letter = ' ';
  return line;
}

Status not_from_etcd(const HttpResponse& response) {
  return fail(Fault::io, "the answer is not etcd's (HTTP {}: {}); check pair.etcd", response.code,
              printable_excerpt(response.body));
}

std::string to_base64(const std::string& bytes) {
  std::vector<unsigned char> out(4 * (bytes.size() / 3 + 1) + 1);
  const int size = EVP_EncodeBlock(out.data(), reinterpret_cast<const unsigned char*>(bytes.data()),
                                   static_cast<int>(bytes.size()));
  return {out.begin(), out.begin() + size};
}

std::string from_base64(const std::string& text) {
  std::vector<unsigned char> out(text.size() + 1);
  int size = EVP_DecodeBlock(out.data(), reinterpret_cast<const unsigned char*>(text.data()),
                             static_cast<int>(text.size()));
  // OpenSSL decodes padding to zero bytes.
  size -= text.ends_with("==") ? 2 : text.ends_with('=') ? 1 : 0;
  if (size < 0) throw std::invalid_argument("bad base64");
  return {out.begin(), out.begin() + size};
}

HttpRequest grpc_call(const char* path, const google::protobuf::MessageLite& message) {
  const std::string bytes = message.SerializeAsString();
  std::string body(1, '\0');
  for (const int shift : {24, 16, 8, 0}) body += static_cast<char>(bytes.size() >> shift);
  return {path, {"content-type: application/grpc", "te: trailers"}, body + bytes};
}

HttpRequest encode_grpc(const EtcdRequest& request) {
  if (request.kind == EtcdKind::authenticate) {
    etcd::AuthenticateRequest login;
    login.set_name(request.key);
    login.set_password(request.value);
    return grpc_call("/etcdserverpb.Auth/Authenticate", login);
  }
  if (request.kind == EtcdKind::get) {
    etcd::RangeRequest range;
    range.set_key(request.key);
    return grpc_call("/etcdserverpb.KV/Range", range);
  }
  etcd::TxnRequest transaction;
  etcd::Compare& compare = *transaction.add_compare();
  compare.set_key(request.key);
  compare.set_target(etcd::Compare::MOD);
  // A dummy swap asks for a revision below zero, which never holds.
  compare.set_result(request.kind == EtcdKind::swap ? etcd::Compare::EQUAL : etcd::Compare::LESS);
  compare.set_mod_revision(request.kind == EtcdKind::swap ? request.revision : 0);
  etcd::PutRequest& put = *transaction.add_success()->mutable_request_put();
  put.set_key(request.key);
  put.set_value(request.value);
  return grpc_call("/etcdserverpb.KV/Txn", transaction);
}

template <class Message>
Result<Message> parse_grpc_body(const HttpResponse& response) {
  Message message;
  if (response.body.size() < kGrpcPrefixBytes || response.body[0] != 0 ||
      !message.ParseFromString(response.body.substr(kGrpcPrefixBytes)) || !message.has_header())
    return not_from_etcd(response);
  return message;
}

Result<EtcdReply> decode_grpc(EtcdKind kind, const HttpResponse& response) {
  const auto status = response.headers.find("grpc-status");
  if (status == response.headers.end()) return not_from_etcd(response);
  if (status->second != "0") {
    const auto text = response.headers.find("grpc-message");
    return EtcdReply{.error = printable_excerpt(text != response.headers.end()
                                                    ? text->second
                                                    : "gRPC status " + status->second)};
  }
  if (kind == EtcdKind::authenticate) {
    TRY_ASSIGN(const auto login, parse_grpc_body<etcd::AuthenticateResponse>(response));
    return EtcdReply{.cluster_id = login.header().cluster_id(), .value = login.token()};
  }
  if (kind == EtcdKind::get) {
    TRY_ASSIGN(const auto range, parse_grpc_body<etcd::RangeResponse>(response));
    if (range.kvs().empty()) return EtcdReply{.cluster_id = range.header().cluster_id()};
    return EtcdReply{.cluster_id = range.header().cluster_id(),
                     .value = range.kvs(0).value(),
                     .revision = range.kvs(0).mod_revision()};
  }
  TRY_ASSIGN(const auto transaction, parse_grpc_body<etcd::TxnResponse>(response));
  return EtcdReply{.cluster_id = transaction.header().cluster_id(),
                   .swapped = transaction.succeeded()};
}

HttpRequest gateway_call(const char* path, const nlohmann::json& message) {
  return {path,
          {"Content-Type: application/json"},
          message.dump(-1, ' ', false, nlohmann::json::error_handler_t::replace)};
}

HttpRequest encode_for_gateway(const EtcdRequest& request) {
  using nlohmann::json;
  if (request.kind == EtcdKind::authenticate)
    return gateway_call("/v3/auth/authenticate",
                        {{"name", request.key}, {"password", request.value}});
  const std::string key = to_base64(request.key);
  if (request.kind == EtcdKind::get) return gateway_call("/v3/kv/range", {{"key", key}});
  const bool real = request.kind == EtcdKind::swap;
  const json compare{{"key", key},
                     {"target", "MOD"},
                     {"result", real ? "EQUAL" : "LESS"},
                     {"mod_revision", std::to_string(real ? request.revision : 0)}};
  const json put{{"request_put", {{"key", key}, {"value", to_base64(request.value)}}}};
  return gateway_call("/v3/kv/txn",
                      {{"compare", json::array({compare})}, {"success", json::array({put})}});
}

// The gateway leaves out fields that are zero or empty, and gives 64-bit numbers as strings.
Result<EtcdReply> decode_from_gateway(const HttpResponse& response) {
  try {
    const nlohmann::json answer = nlohmann::json::parse(response.body);
    if (response.code != 200) {
      const char* field = answer.contains("message") ? "message" : "error";
      return EtcdReply{.error = printable_excerpt(answer.at(field).get<std::string>())};
    }
    EtcdReply reply{.cluster_id = std::stoull(answer.at("header").value("cluster_id", "0")),
                    .value = answer.value("token", ""),
                    .swapped = answer.value("succeeded", false)};
    if (answer.contains("kvs")) {
      const nlohmann::json& found = answer.at("kvs").at(0);
      reply.value = from_base64(found.value("value", ""));
      reply.revision = std::stoull(found.at("mod_revision").get<std::string>());
    }
    return reply;
  } catch (const std::exception&) {
    return not_from_etcd(response);
  }
}

}  // namespace

HttpRequest encode_etcd_request(EtcdProtocol protocol, const EtcdRequest& request,
                                const std::string& token) {
  const bool grpc = protocol == EtcdProtocol::grpc;
  HttpRequest encoded = grpc ? encode_grpc(request) : encode_for_gateway(request);
  if (!token.empty()) encoded.headers.push_back((grpc ? "token: " : "Authorization: ") + token);
  return encoded;
}

Result<EtcdReply> decode_etcd_reply(EtcdProtocol protocol, EtcdRequest::Kind kind,
                                    const HttpResponse& response) {
  TRY(response.transport);
  return protocol == EtcdProtocol::grpc ? decode_grpc(kind, response)
                                        : decode_from_gateway(response);
}

bool is_etcd_token_error(std::string_view error) {
  return mentions(error, "invalid auth token") || mentions(error, "user name is empty") ||
         mentions(error, "revision of auth store is old") ||
         mentions(error, "revision in header is old") || mentions(error, "permission denied");
}

bool is_etcd_authentication_off(std::string_view error) {
  return mentions(error, "authentication is not enabled");
}

Status explain_etcd_error(const std::string& error) {
  if (mentions(error, "database space exceeded")) {
    return fail(Fault::no_space,
                "it is full ({}); run `etcdctl compact`, `etcdctl defrag` and `etcdctl alarm "
                "disarm`",
                error);
  }
  static constexpr std::array<std::pair<const char*, const char*>, 5> kRemedies{{
      {"authentication failed",
       "the password is wrong; check pair.etcd_user and "
       "pair.etcd_password_file"},
      {"user name is empty",
       "it wants a user; set pair.etcd_user and pair.etcd_password_file, or "
       "use a client certificate whose common name is the user"},
      {"permission denied",
       "give this node's user a role with `etcdctl role grant-permission ROLE "
       "--prefix readwrite /dormouse/`"},
      {"no leader", "start a majority of its members"},
      {"request timed out", "check that a majority of its members run, and their disks"},
  }};
  for (const auto& [cause, remedy] : kRemedies)
    if (mentions(error, cause)) return fail(Fault::io, "{}: {}", error, remedy);
  return {Fault::io, error};
}

}  // namespace dormouse
