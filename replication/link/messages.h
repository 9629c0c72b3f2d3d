// Protobuf messages on a channel, each after its length as 32 little-endian bits.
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
