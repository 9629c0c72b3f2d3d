// Sends and receives Protobuf messages on a Channel. Each message follows its length, which is a
// 32-bit little-endian number. The calls block, and follow the Channel's rule of one thread at a
// time.
#pragma once

#include <google/protobuf/message_lite.h>

#include "replication/link/channel.h"

namespace dormouse {

constexpr uint32_t kMaxMessageBytes = 4 * MiB;

Status send_message(Channel& channel, const google::protobuf::MessageLite& message,
                    Instant deadline);
Status receive_message(Channel& channel, google::protobuf::MessageLite& message, Instant deadline,
                       uint32_t max_bytes = kMaxMessageBytes);

}  // namespace dormouse
