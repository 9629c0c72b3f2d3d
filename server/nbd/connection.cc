#include "server/nbd/connection.h"

#include <array>
#include <chrono>

#include "server/nbd/loop.h"

namespace dormouse {
namespace {

using Stage = NbdNegotiation::Stage;

constexpr Duration kHandshakeLimit = 10s;
constexpr Duration kOpenRetryInterval = 2ms;
constexpr int kMaxStalledChecks = 5;
// Less of a write than this goes through the loop's buffer, along with the requests that follow.
constexpr size_t kMinDirectReceiveBytes = 32 * KiB;

}  // namespace

NbdConnection::NbdConnection(NbdLoop& loop, Descriptor socket, std::unique_ptr<NbdSession> session)
    : loop_(loop),
      socket_(std::move(socket)),
      events_(loop.context()),
      timer_(loop.context()),
      handshake_deadline_(std::chrono::steady_clock::now() + kHandshakeLimit),
      session_(std::move(session)) {
  negotiation_.emplace(*session_, loop.memory().backend.requires_tls());
  asio::error_code error;
  events_.assign(socket_.descriptor(), error);
  hung_up_ = static_cast<bool>(error);
}

NbdConnection::~NbdConnection() { events_.release(); }

void NbdConnection::schedule() {
  if (!std::exchange(scheduled_, true)) loop_.add_ready(shared_from_this());
}

void NbdConnection::on_task_completed(NbdTask& task) {
  if (!loop_.is_current_thread()) return loop_.hand_over(task);
  transmission_.value().add_completed(task);
  schedule();
}

void NbdConnection::hang_up() {
  hung_up_ = true;
  schedule();
}

void NbdConnection::check_for_stall() {
  if (!transmission_) return;
  const uint64_t progress = transmission_->client_progress();
  const bool stalled = std::exchange(progress_at_last_check_, progress) == progress &&
                       transmission_->holds_up_others();
  stalled_checks_ = stalled ? stalled_checks_ + 1 : 0;
  if (stalled_checks_ < kMaxStalledChecks) return;
  session_->report("it has stalled while other clients wait for its buffers");
  transmission_->abort();
  schedule();
}

// scheduled_ stays set during the turn, so that tasks which complete at once ask for no other.
void NbdConnection::take_turn() {
  if (negotiation_) negotiate();
  if (transmission_) transmit();
  if (!session_) return;
  scheduled_ = false;
  if (has_more_to_do()) schedule();
  await_events();
}

void NbdConnection::negotiate() {
  NbdNegotiation& negotiation = negotiation_.value();
  if (wants_input() && socket_.readable()) {
    const MutableBytes space = loop_.receive_buffer().first(kPageBytes);
    const size_t size = socket_.receive(space);
    keep_unparsed(unparsed_ + std::string(reinterpret_cast<const char*>(space.data()), size));
  }
  while (socket_.failure().ok() && advance_negotiation()) {
  }
  const bool all_sent = negotiation.output().empty();
  if (all_sent && negotiation.stage() == Stage::export_opened) {
    transmission_.emplace(negotiation.terms(), *session_, *this, loop_.memory(),
                          [this] { schedule(); });
    negotiation_.reset();
    timer_.cancel();
    return;
  }
  const Instant now = std::chrono::steady_clock::now();
  const bool too_late = now >= handshake_deadline_;
  if (too_late) session_->report("it took too long over the handshake");
  // A client that merely goes away is not worth a line in the log, but one with a wrong key is.
  if (negotiation.stage() == Stage::starting_tls && !socket_.failure().ok())
    session_->report(socket_.failure().message());
  if (too_late || hung_up_ || !socket_.failure().ok() || socket_.input_ended() ||
      (all_sent && negotiation.stage() == Stage::ended))
    return end();
  await_timer(negotiation.awaits_session() ? now + kOpenRetryInterval : handshake_deadline_);
}

// Returns true if another step may be possible at once. No option is handled until the answer to
// the last one has been sent, which bounds the output for a client that does not read it.
bool NbdConnection::advance_negotiation() {
  NbdNegotiation& negotiation = negotiation_.value();
  if (std::string& output = negotiation.output(); !output.empty()) {
    std::array parts{iovec{output.data(), output.size()}};
    output.erase(0, socket_.send(parts));
    return output.empty();
  }
  if (negotiation.stage() == Stage::starting_tls) {
    if (!socket_.uses_tls())
      socket_.begin_tls(loop_.memory().backend.credentials_for_new_session());
    if (socket_.continue_tls_handshake()) negotiation.tls_started();
    return false;
  }
  const size_t used = negotiation.take(unparsed_);
  keep_unparsed(std::string_view(unparsed_).substr(used));
  return used > 0;
}

void NbdConnection::transmit() {
  NbdTransmission& transmission = transmission_.value();
  if (hung_up_) transmission.stop_input();
  receive_requests();
  PollPolicy& policy = loop_.poll_policy();
  if (transmission.has_new_tasks()) policy.note_burst(this, transmission.open_requests());
  transmission.end_burst(policy.should_poll());
  if (transmission.has_output() && socket_.writable()) {
    std::array<iovec, 2 * NbdTransmission::kMaxOpenRequests> parts;
    transmission.output_sent(socket_.send(transmission.gather_output(parts)));
  }
  if (!socket_.failure().ok() && !transmission.aborted()) {
    session_->report(socket_.failure().message());
    transmission.abort();
  }
  // What the client sent before it closed its side is still carried out.
  if (socket_.input_ended() && unparsed_.size() < transmission.input_wanted())
    transmission.stop_input();
  if (transmission.finished()) return end();
  // The client learns at once that it was dropped, although its tasks may take long to complete.
  if (transmission.aborted() && !std::exchange(shut_down_, true)) socket_.shut_down();
}

void NbdConnection::receive_requests() {
  NbdTransmission& transmission = transmission_.value();
  keep_unparsed(std::string_view(unparsed_).substr(transmission.take(unparsed_)));
  if (!wants_input() || !socket_.readable()) return;
  if (const MutableBytes space = transmission.payload_space();
      space.size() >= kMinDirectReceiveBytes)
    return transmission.payload_received(socket_.receive(space));

  // At this point unparsed_ holds at most the beginning of one request's header.
  const MutableBytes buffer = loop_.receive_buffer();
  copy_bytes(buffer, text_bytes(unparsed_));
  const size_t size = unparsed_.size() + socket_.receive(buffer.subspan(unparsed_.size()));
  const std::string_view input(reinterpret_cast<const char*>(buffer.data()), size);
  keep_unparsed(input.substr(transmission.take(input)));
}

// `bytes` may lie within unparsed_. The string is made anew, so that it keeps no spare capacity.
void NbdConnection::keep_unparsed(std::string_view bytes) {
  if (bytes.data() == unparsed_.data() && bytes.size() == unparsed_.size()) return;
  loop_.count_unparsed(unparsed_.size(), bytes.size());
  std::string(bytes).swap(unparsed_);
}

void NbdConnection::end() {
  if (!std::exchange(shut_down_, true)) socket_.shut_down();
  keep_unparsed({});
  negotiation_.reset();
  transmission_.reset();
  session_.reset();
  events_.release();
  timer_.cancel();
  loop_.remove(*this);
}

bool NbdConnection::wants_input() const {
  if (socket_.input_ended()) return false;
  if (transmission_) return unparsed_.size() < transmission_->input_wanted();
  const NbdNegotiation& negotiation = negotiation_.value();
  return socket_.writable() && !negotiation.awaits_session() &&
         (negotiation.stage() == Stage::client_flags || negotiation.stage() == Stage::options);
}

bool NbdConnection::has_more_to_do() const {
  if (wants_input() && socket_.readable()) return true;
  if (!transmission_) return false;
  const size_t wanted = transmission_->input_wanted();
  return transmission_->needs_end_of_burst() || (wanted != 0 && unparsed_.size() >= wanted) ||
         (transmission_->has_output() && socket_.writable());
}

void NbdConnection::await_events() {
  if (shut_down_) return;
  const bool shaking_hands = negotiation_ && negotiation_->stage() == Stage::starting_tls;
  if (!socket_.writable())
    await_socket(asio::posix::descriptor_base::wait_write, awaiting_writable_);
  if ((wants_input() || (shaking_hands && socket_.writable())) && !socket_.readable())
    await_socket(asio::posix::descriptor_base::wait_read, awaiting_readable_);
}

void NbdConnection::await_socket(asio::posix::descriptor_base::wait_type event, bool& waiting) {
  if (std::exchange(waiting, true)) return;
  events_.async_wait(event, [this, self = shared_from_this(), event, &waiting](asio::error_code) {
    waiting = false;
    event == asio::posix::descriptor_base::wait_read ? socket_.mark_readable()
                                                     : socket_.mark_writable();
    schedule();
    loop_.run_ready();
  });
}

void NbdConnection::await_timer(Instant until) {
  if (timer_.expiry() == until) return;
  timer_.expires_at(until);
  timer_.async_wait([this, self = shared_from_this()](asio::error_code cancelled) {
    if (cancelled) return;
    schedule();
    loop_.run_ready();
  });
}

}  // namespace dormouse
