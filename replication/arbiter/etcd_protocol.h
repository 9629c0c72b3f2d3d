// Encodes etcd's requests and decodes its replies, in gRPC and in the form of etcd's JSON gateway.
// The functions are pure.
#pragma once

#include "replication/arbiter/http_connection.h"

namespace dormouse {

// gRPC is preferred, because the JSON gateway refuses a client certificate that has a common name
// while authentication is on. The gateway is the fallback, because an HTTP/1 proxy passes nothing
// else.
enum class EtcdProtocol { grpc, json_gateway };

struct EtcdRequest {
  enum class Kind {
    authenticate,  // `key` is the user and `value` the password
    get,
    swap,        // puts `value` if the key is at `revision`
    dummy_swap,  // a put that etcd must be willing to make, under a condition that never holds
  };
  Kind kind = Kind::get;
  std::string key;
  std::string value;
  uint64_t revision = 0;
};

struct EtcdReply {
  // etcd's reason if it did not carry out the request. The other fields are then empty.
  std::optional<std::string> error;
  uint64_t cluster_id = 0;
  std::string value;  // the key's value, or the token after a login
  uint64_t revision = 0;
  bool swapped = false;
};

HttpRequest encode_etcd_request(EtcdProtocol protocol, const EtcdRequest& request,
                                const std::string& token);
// Fails if the response is not etcd's in this protocol.
Result<EtcdReply> decode_etcd_reply(EtcdProtocol protocol, EtcdRequest::Kind kind,
                                    const HttpResponse& response);

// True if a new login might cure the error. etcd has changed nothing when it gives such an error.
bool is_etcd_token_error(std::string_view error);
bool is_etcd_authentication_off(std::string_view error);
// Adds the remedy to one of etcd's errors.
Status explain_etcd_error(const std::string& error);

}  // namespace dormouse
