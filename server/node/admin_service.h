// Answers the `dormouse` command on the node's control socket. Each connection carries one request
// and is served on a thread of its own. One thread starts and destroys the service.
#pragma once

#include "proto/admin.pb.h"
#include "replication/link/connection_server.h"

namespace dormouse {

class Node;

class AdminService {
 public:
  AdminService(Node& node, std::unique_ptr<Listener> listener);
  void start() { server_.start(); }

 private:
  class Call;
  void serve(ConnectionServer::Connection& connection);
  Result<std::string> answer(const admin::Request& request, Call& call);
  Result<std::string> promote(const admin::Promote& request, Call& call);
  Result<std::string> verify(const admin::Verify& request, Call& call);

  Node& node_;
  ConnectionServer server_;
};

}  // namespace dormouse
