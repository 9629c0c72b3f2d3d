#include "replication/link/handshake.h"

#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>

#include "proto/peer.pb.h"
#include "replication/link/messages.h"

namespace dormouse {
namespace {

constexpr uint32_t kMaxGreetingBytes = 1024;
constexpr size_t kNonceBytes = 32;

const unsigned char* raw(Bytes bytes) {
  return reinterpret_cast<const unsigned char*>(bytes.data());
}
unsigned char* raw(std::string& text) { return reinterpret_cast<unsigned char*>(text.data()); }

std::string make_nonce(Runtime& runtime) {
  std::string nonce(kNonceBytes, '\0');
  for (size_t at = 0; at < kNonceBytes; at += sizeof(uint64_t)) {
    copy_bytes(writable_bytes(nonce).subspan(at), bytes_of(runtime.random()));
  }
  return nonce;
}

// The label keeps one end's proof from being played back as the other's.
std::string sign(std::string_view label, const Credentials& credentials,
                 const peer::Challenge& challenge, const peer::Response& response) {
  const std::string transcript = fmt::format(
      "dormouse {} {} {:d}{:d} {}{}", kProtocolVersion, label, challenge.wants_encryption(),
      response.wants_encryption(), challenge.nonce(), response.nonce());
  std::string mac(SHA256_DIGEST_LENGTH, '\0');
  CHECK(HMAC(EVP_sha256(), credentials.secret.data(), static_cast<int>(credentials.secret.size()),
             raw(text_bytes(transcript)), transcript.size(), raw(mac), nullptr) != nullptr);
  return mac;
}

bool same_proof(const std::string& a, const std::string& b) {
  return a.size() == b.size() && CRYPTO_memcmp(a.data(), b.data(), a.size()) == 0;
}

template <class Greeting>
Status check_greeting(const Greeting& greeting) {
  if (greeting.protocol_version() != kProtocolVersion) {
    return fail(Fault::refused,
                "the nodes speak protocol versions {} and {}; upgrade the older one",
                kProtocolVersion, greeting.protocol_version());
  }
  return greeting.nonce().size() == kNonceBytes ? Status()
                                                : fail(Fault::invalid, "malformed greeting");
}

Status wrong_secret() {
  return fail(Fault::refused, "the nodes' secrets differ; give both the same pair.secret_file");
}

Status finish(Channel& channel, const Credentials& credentials, const peer::Challenge& challenge,
              const peer::Response& response, bool as_server, Instant deadline) {
  if (!challenge.wants_encryption() && !response.wants_encryption()) return {};
  return channel.encrypt(text_bytes(sign("key", credentials, challenge, response)), as_server,
                         deadline);
}

}  // namespace

Status greet_as_dialer(Runtime& runtime, Channel& channel, const Credentials& credentials,
                       Instant deadline) {
  peer::Challenge challenge;
  TRY(receive_message(channel, challenge, deadline, kMaxGreetingBytes));
  TRY(check_greeting(challenge));
  peer::Response response;
  response.set_protocol_version(kProtocolVersion);
  response.set_nonce(make_nonce(runtime));
  response.set_wants_encryption(credentials.encrypt);
  response.set_proof(sign("dialer", credentials, challenge, response));
  TRY(send_message(channel, response, deadline));

  peer::Verdict verdict;
  TRY(receive_message(channel, verdict, deadline, kMaxGreetingBytes));
  if (!same_proof(verdict.proof(), sign("listener", credentials, challenge, response)))
    return wrong_secret();
  return finish(channel, credentials, challenge, response, false, deadline);
}

Status greet_as_listener(Runtime& runtime, Channel& channel, const Credentials& credentials,
                         Instant deadline) {
  peer::Challenge challenge;
  challenge.set_protocol_version(kProtocolVersion);
  challenge.set_nonce(make_nonce(runtime));
  challenge.set_wants_encryption(credentials.encrypt);
  TRY(send_message(channel, challenge, deadline));

  peer::Response response;
  TRY(receive_message(channel, response, deadline, kMaxGreetingBytes));
  Status judged = check_greeting(response);
  if (judged.ok() &&
      !same_proof(response.proof(), sign("dialer", credentials, challenge, response)))
    judged = wrong_secret();
  peer::Verdict verdict;
  if (judged.ok()) verdict.set_proof(sign("listener", credentials, challenge, response));
  TRY(send_message(channel, verdict, deadline));
  TRY(judged);
  return finish(channel, credentials, challenge, response, true, deadline);
}

}  // namespace dormouse
