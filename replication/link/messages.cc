#include "replication/link/messages.h"

namespace dormouse {

Status send_message(Channel& channel, const google::protobuf::MessageLite& message,
                    Instant deadline) {
  const std::string body = message.SerializeAsString();
  const auto size = static_cast<uint32_t>(body.size());
  return channel.send({bytes_of(size), text_bytes(body)}, deadline);
}

Status receive_message(Channel& channel, google::protobuf::MessageLite& message, Instant deadline,
                       uint32_t max_bytes) {
  uint32_t size = 0;
  TRY(channel.receive(std::as_writable_bytes(std::span(&size, 1)), deadline));
  if (size > max_bytes)
    return fail(Fault::invalid, "the other end does not speak Dormouse's protocol");
  std::string body(size, '\0');
  TRY(channel.receive(writable_bytes(body), deadline));
  if (!message.ParseFromString(body))
    return fail(Fault::invalid, "the other end sent a malformed message");
  return {};
}

}  // namespace dormouse
