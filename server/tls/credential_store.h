// The TLS credentials that a node gives to new sessions. They can be replaced while the node runs,
// and a session keeps those that it began with. After open(), any thread may call.
#pragma once

#include "cache/base/mutex.h"
#include "server/tls/server_credentials.h"

namespace dormouse {

class CredentialStore {
 public:
  // Takes a file of keys or a directory of certificates. With neither, the store stays empty.
  Status open(const std::string& psk_file, const std::string& certificate_directory);
  bool empty() const { return current_.get() == nullptr; }

  ServerCredentials::Pointer for_new_session();
  // Returns a sentence on what has changed, or an empty string. After a failure the old credentials
  // stay in use.
  Result<std::string> reload();
  Problems problems() const;

 private:
  Result<ServerCredentials::Pointer> read_files() const;

  std::string psk_file_;
  std::string certificate_directory_;
  Shared<ServerCredentials::Pointer> current_;
  Shared<ServerCredentials::Pointer> reloaded_;  // as of the start or the last reload
};

}  // namespace dormouse
