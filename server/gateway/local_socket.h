#pragma once

#include <sys/types.h>

#include "cache/base/posix.h"
#include "server/protocol/export_label.h"

namespace dormouse {

// The Unix socket that a gateway serves on. Only one gateway can have it, so its place is also the
// gateway's identity: the next gateway there is this one's successor, and fences its writes.
class LocalSocket {
 public:
  // Fails if another gateway serves there, or is about to. The socket does not appear yet.
  static Result<std::unique_ptr<LocalSocket>> reserve(Runtime& runtime, const std::string& path);
  // Removes the socket, unless it is a successor's.
  ~LocalSocket();

  // Its generation is above any that an earlier gateway here has used.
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
  ino_t inode_ = 0;  // once it listens
};

}  // namespace dormouse
