// The Unix socket that a gateway serves on. Only one gateway at a time can hold a path, so the path
// also gives the gateway its identity: the next gateway at the same path is the successor, and the
// nodes fence the predecessor's writes when the successor connects. For one thread.
#pragma once

#include <sys/types.h>

#include "cache/base/posix.h"
#include "server/protocol/export_label.h"

namespace dormouse {

class LocalSocket {
 public:
  // Fails if another gateway serves at `path`, or is about to. The socket appears only at listen().
  static Result<std::unique_ptr<LocalSocket>> reserve(Runtime& runtime, const std::string& path);
  // Removes the socket, unless a successor has replaced it.
  ~LocalSocket();

  // The tag's generation is higher than any that an earlier gateway at this path has used.
  GatewayTag first_tag() const { return first_tag_; }
  Status listen();
  int listener() const { return listener_.get(); }
  // Fails if the socket was removed while this gateway ran, and another has been started here.
  Status check_not_replaced() const;

 private:
  LocalSocket(std::string path, std::string absolute_path)
      : path_(std::move(path)), absolute_path_(std::move(absolute_path)) {}
  Status check_unused() const;

  const std::string path_;
  const std::string absolute_path_;
  GatewayTag first_tag_;
  Descriptor reservation_;
  Descriptor listener_;
  ino_t inode_ = 0;  // of the socket file, set by listen()
};

}  // namespace dormouse
