#include "server/nbd/client_socket.h"

#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "server/tls/priorities.h"

namespace dormouse {
namespace {

constexpr size_t kTlsRecordBytes = 16 * KiB;

// Copies the bytes of `parts` from `offset` on, and returns how many fitted into `out`.
size_t copy_from_parts(MutableBytes out, std::span<const iovec> parts, size_t offset) {
  size_t size = 0;
  for (const iovec& part : parts) {
    const size_t skipped = std::min(offset, part.iov_len);
    const size_t count = std::min(part.iov_len - skipped, out.size() - size);
    copy_bytes(out.subspan(size), {static_cast<const std::byte*>(part.iov_base) + skipped, count});
    offset -= skipped;
    size += count;
    if (size == out.size()) break;
  }
  return size;
}

}  // namespace

ClientSocket::~ClientSocket() {
  if (tls_ != nullptr) gnutls_deinit(tls_);
}

void ClientSocket::check_errno() {
  if (errno != EAGAIN && errno != EINTR) failure_ = system_failure(errno, "its connection failed");
}

// Returns true if the GnuTLS call has succeeded.
bool ClientSocket::check_tls(ssize_t code) {
  if (code < 0 && code != GNUTLS_E_AGAIN && code != GNUTLS_E_INTERRUPTED)
    failure_ = fail(Fault::io, "TLS failed: {}", gnutls_strerror(static_cast<int>(code)));
  return code >= 0;
}

size_t ClientSocket::receive(MutableBytes out) {
  const auto receive_plain = [&] {
    const ssize_t count = recv(socket_.get(), out.data(), out.size(), 0);
    if (count < 0) check_errno();
    input_ended_ = count == 0;
    return static_cast<size_t>(std::max<ssize_t>(count, 0));
  };
  const size_t size = uses_tls() ? receive_tls(out) : receive_plain();
  readable_ = size == out.size();
  return size;
}

size_t ClientSocket::receive_tls(MutableBytes out) {
  size_t size = 0;
  while (size < out.size()) {
    const ssize_t count = gnutls_record_recv(tls_, &out[size], out.size() - size);
    input_ended_ = count == 0;
    if (input_ended_ || !check_tls(count)) break;
    size += static_cast<size_t>(count);
  }
  return size;
}

size_t ClientSocket::send(std::span<iovec> parts) {
  const auto send_plain = [&] {
    const msghdr message{.msg_iov = parts.data(), .msg_iovlen = parts.size()};
    const ssize_t count = sendmsg(socket_.get(), &message, MSG_NOSIGNAL);
    if (count < 0) check_errno();
    return static_cast<size_t>(std::max<ssize_t>(count, 0));
  };
  const size_t size = uses_tls() ? send_tls(parts) : send_plain();
  size_t offered = 0;
  for (const iovec& part : parts) offered += part.iov_len;
  writable_ = size == offered;
  return size;
}

// Small replies are packed into full records, since each record costs a system call.
size_t ClientSocket::send_tls(std::span<iovec> parts) {
  std::array<std::byte, kTlsRecordBytes> record;
  for (size_t size = 0;;) {
    const size_t count = record_is_pending_ ? 0 : copy_from_parts(record, parts, size);
    if (count == 0 && !record_is_pending_) return size;
    // Given no data, GnuTLS goes on with the pending record and returns that record's size.
    const ssize_t sent = gnutls_record_send(tls_, count == 0 ? nullptr : record.data(), count);
    record_is_pending_ = !check_tls(sent);
    if (record_is_pending_) return size;
    size += static_cast<size_t>(sent);
  }
}

void ClientSocket::begin_tls(ServerCredentials::Pointer credentials) {
  credentials_ = std::move(credentials);
  const std::string priorities =
      preferring_chacha(credentials_->is_psk() ? "NORMAL:+ECDHE-PSK:+DHE-PSK:+PSK" : "NORMAL");
  if (!check_tls(gnutls_init(&tls_, GNUTLS_SERVER | GNUTLS_NONBLOCK | GNUTLS_NO_SIGNAL)) ||
      !check_tls(gnutls_priority_set_direct(tls_, priorities.c_str(), nullptr)) ||
      !check_tls(credentials_->apply_to(tls_)))
    return;
  if (!credentials_->is_psk()) {
    gnutls_certificate_server_set_request(tls_, GNUTLS_CERT_REQUIRE);
    gnutls_session_set_verify_cert(tls_, nullptr, 0);
  }
  gnutls_transport_set_int(tls_, socket_.get());
}

bool ClientSocket::continue_tls_handshake() {
  if (!failure_.ok()) return false;
  const int code = gnutls_handshake(tls_);
  tls_established_ = check_tls(code);
  if (!failure_.ok()) {
    gnutls_alert_send_appropriate(tls_, code);
  } else if (!tls_established_) {
    writable_ = gnutls_record_get_direction(tls_) == 0;
  }
  readable_ = tls_established_;
  return tls_established_;
}

void ClientSocket::shut_down() {
  if (tls_established_ && failure_.ok() && !record_is_pending_) gnutls_bye(tls_, GNUTLS_SHUT_WR);
  shutdown(socket_.get(), SHUT_RDWR);
}

}  // namespace dormouse
