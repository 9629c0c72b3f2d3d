#include "server/relay/relay.h"

#include <algorithm>

namespace dormouse {
namespace {

using Kind = NbdRequest::Kind;
// If the connected node answers nothing for this long, every node is probed.
constexpr Duration kStallLimit = 150ms;
constexpr Duration kConnectLimit = 10s;
// An idle relay flushes after this long, so that it keeps no old writes. Another host may write the
// same range later, and restoring an old write would undo that.
constexpr Duration kIdleFlushDelay = 2s;
constexpr size_t kRestoreDepth = 32;
constexpr Duration kSizeCheckLimit = 2s;
// How long the right node may take to show itself, once a wrong one has answered.
constexpr Duration kTakeoverLimit = 3s;

}  // namespace

Relay::Relay(Runtime& runtime, RelayOptions options)
    : runtime_(runtime),
      options_(std::move(options)),
      prober_(runtime),
      tag_(options_.first_tag.gateway != 0 ? options_.first_tag : GatewayTag{runtime.random(), 0}),
      failure_(prober_.open(options_)),
      last_answer_(runtime.now()),
      last_sign_of_life_(last_answer_) {}

void Relay::watch(std::vector<pollfd>& watched) const {
  prober_.watch(watched);
  for (const auto& connection : connections_) watched.push_back(connection->interest());
}

std::optional<uint64_t> Relay::sockets_version() const {
  if (!connected() || prober_.is_probing()) return std::nullopt;
  return tag_.generation;
}

bool Relay::searching() const {
  if (!failure_.ok()) return false;
  return connections_.empty() || !size_checked(size_wanted_at_) ||
         ((!accepted_ || !sent_.empty()) && runtime_.now() > last_answer_ + kStallLimit);
}

Instant Relay::check_size() {
  // A server other than Dormouse gives no identity, so the size is all that identifies its volume.
  // The relay therefore never looks for growth there.
  if (!info_ || !info_->label) return size_known_at_;
  return size_wanted_at_ = runtime_.now();
}

bool Relay::size_checked(Instant ticket) const {
  return size_known_at_ >= ticket || runtime_.now() > ticket + kSizeCheckLimit;
}

int Relay::poll_timeout_milliseconds() const {
  if (!answered_.empty()) return 0;
  return searching() ? 5 : sent_.empty() && connected() ? 1000 : 50;
}

void Relay::poll_once() {
  send_queued();
  std::vector<pollfd> watched;
  watch(watched);
  poll(watched.data(), watched.size(), poll_timeout_milliseconds());
  advance(watched);
}

void Relay::submit(NbdRequest request) {
  if (!failure_.ok()) return request.done(EIO);
  if (queued_.empty() && sent_.empty()) last_answer_ = last_sign_of_life_ = runtime_.now();
  pending_bytes_ += held_bytes_of(request);
  queued_.push_back(std::move(request));
}

void Relay::advance(std::span<const pollfd> watched) {
  if (!failure_.ok()) return;
  advance_connections(watched.subspan(prober_.size()));
  for (const Prober::Answer& answer : prober_.advance(watched, searching())) consider(answer);
  enforce_wait_limit();
  flush_if_due();
}

void Relay::enforce_wait_limit() {
  // With no request waiting, the relay can go on looking for as long as it takes.
  if (info_ && queued_.empty() && sent_.empty()) return;
  // The limit applies to the whole outage. Once it has passed, a new request waits only long enough
  // for another round of probes.
  const Duration limit = past_wait_limit_ ? 1s : options_.wait_limit;
  if (runtime_.now() - last_sign_of_life_ <= limit || !searching()) return;
  if (options_.outlasts_wait_limit) {
    past_wait_limit_ = true;
    return cancel_pending(ETIMEDOUT);
  }
  give_up(fail(Fault::timeout, "no node has served the volume for {} s ({})", seconds(limit),
               prober_.problems()));
}

void Relay::advance_connections(std::span<const pollfd> watched) {
  for (size_t i = 0; i < connections_.size(); ++i)
    connections_[i]->advance(i < watched.size() ? watched[i].revents : short{0});
  std::string broken;
  for (const auto& connection : connections_) {
    if (connection->state() == RemoteConnection::State::dead) broken = connection->problem();
  }
  for (const uint64_t id : std::exchange(answered_, {})) {
    const auto sent = sent_.find(id);
    if (sent == sent_.end()) continue;
    const int outcome = sent->second.outcome;
    if (means_lost_connection(outcome) || (outcome != 0 && !broken.empty())) {
      if (broken.empty()) broken = "the server is shutting down";
      continue;
    }
    finish(std::move(sent_.extract(sent).mapped()));
  }
  if (!broken.empty()) return disconnect(broken);
  if (accepted_ || connections_.empty()) return;

  const auto ready = [](const auto& connection) {
    return connection->state() == RemoteConnection::State::ready;
  };
  if (!std::all_of(connections_.begin(), connections_.end(), ready)) {
    if (runtime_.now() > connections_[0]->dialed_at() + kConnectLimit) disconnect("no answer");
    return;
  }
  const auto term = [](const auto& connection) {
    return connection->info().label_or_zeroes().term;
  };
  if (term(connections_.front()) != term(connections_.back()))
    return disconnect("the node changed");
  if (const Status accepted = accept(connections_[0]->info()); !accepted.ok()) give_up(accepted);
}

// Decides whether a server that has answered a probe is the node to connect to.
void Relay::consider(const Prober::Answer& answer) {
  if (!failure_.ok()) return;
  if (!answer.info) {
    // An untrusted certificate is final only before the first connection. Later on, the node may
    // just be in the middle of renewing it.
    if (info_) return;
    return refuse(answer.uri, "its certificate cannot be verified",
                  "it must be valid now, come from the authority in ca-cert.pem, and name the "
                  "URI's host");
  }
  const ExportInfo& found = *answer.info;
  if (info_ && !is_same_volume(*info_, found)) return consider_other_volume(answer);
  const ExportLabel seen = found.label_or_zeroes();
  const ExportLabel known = info_ ? info_->label_or_zeroes() : ExportLabel();
  const bool grown = info_ && found.size_bytes > info_->size_bytes;
  if (seen.epoch < known.epoch) {
    // Another node in an old epoch has been deposed and has not found out yet. If the node that was
    // last used is in an old epoch, it has been rolled back.
    if (answer.uri != uri_) return prober_.reject(answer.uri, "it is in an old epoch");
    return refuse(answer.uri, "it has gone back to an old epoch",
                  "check the file system on it before using it again");
  }
  last_sign_of_life_ = runtime_.now();
  refusing_since_.reset();
  if (connections_.empty()) return dial(answer, found);

  if (found.label && (accepted_ ? seen.term != known.term : answer.uri != uri_)) {
    disconnect("another node has taken over");
    dial(answer, found);
  } else if (accepted_ && grown) {
    // An NBD connection keeps the size that it began with, so new connections are needed.
    close_connections();
    dial(answer, found);
  } else if (accepted_) {
    size_known_at_ = std::max(size_known_at_, answer.asked_at);
  }
}

// A new cache gives a volume a new identity. The relay cannot tell whether the old cache was
// drained first, whether its dirty data was discarded, or whether this is another volume of the
// same name. So it goes on only if no client can hold anything of the old volume.
void Relay::consider_other_volume(const Prober::Answer& answer) {
  const ExportInfo& found = answer.info.value();
  if (!connections_.empty() || prober_.size() > 1 || !all_flushed() || !options_.is_unused ||
      !options_.is_unused() || found.size_bytes < info_.value().size_bytes) {
    return refuse(answer.uri, "it serves another volume, or has a new cache",
                  "if it holds the right data, attach it again and check the file system on it");
  }
  runtime_.warn(
      "{} serves another volume, or has a new cache; going on, since no client is attached",
      options_.uris[answer.uri]);
  info_ = found;
  dial(answer, found);
}

// The wrong server will not turn into the right one, so waiting for the whole wait limit would only
// hang the host. The relay gives up unless the right node shows itself soon.
void Relay::refuse(size_t uri, const std::string& why, const std::string& next_step) {
  prober_.reject(uri, why);
  if (!connections_.empty()) return;
  const Instant since = refusing_since_.value_or(runtime_.now());
  refusing_since_ = since;
  if (runtime_.now() > since + kTakeoverLimit)
    give_up(fail(Fault::refused, "{}: {}; {}", options_.uris[uri], why, next_step));
}

void Relay::dial(const Prober::Answer& answer, const ExportInfo& found) {
  if (const Status allowed = options_.may_connect ? options_.may_connect() : Status();
      !allowed.ok())
    return give_up(allowed);
  uri_ = answer.uri;
  ++tag_.generation;
  last_answer_ = runtime_.now();
  for (size_t i = 0; i < (found.multi_conn ? options_.connections : 1); ++i) {
    connections_.push_back(RemoteConnection::dial(prober_.server(uri_),
                                                  RemoteConnection::Purpose::serve,
                                                  found.label ? tag_ : GatewayTag(), last_answer_));
  }
}

// Decides, once the new connections are ready, whether requests may go to them. Fails if the server
// cannot have all the data that the relay has been promised.
Status Relay::accept(const ExportInfo& found) {
  const std::string& uri = options_.uris[uri_];
  if (info_) {
    if (!may_be_same_volume(*info_, found))
      return fail(Fault::refused, "{} now serves another volume", uri);
    if (may_have_lost_flushed_writes(*info_, found)) {
      return fail(
          Fault::corrupt,
          "{} may have lost flushed writes; check the file system on it before using it again",
          uri);
    }
    if (!unflushed_.empty() &&
        (unflushed_.restoring() || may_have_lost_unflushed_writes(*info_, found))) {
      runtime_.warn("{} may have lost unflushed writes; writing {} of them again", uri,
                    unflushed_.count());
      unflushed_.begin_restore();
    }
  }
  runtime_.info("connected to {}", uri);
  if (info_ && found.size_bytes > info_->size_bytes)
    runtime_.info("the volume has grown to {}", format_size(found.size_bytes));
  info_ = found;
  accepted_ = true;
  past_wait_limit_ = false;
  refusing_since_.reset();
  size_known_at_ = connections_[0]->dialed_at();
  last_answer_ = last_sign_of_life_ = runtime_.now();
  return {};
}

void Relay::disconnect(const std::string& why) {
  if (accepted_) {
    runtime_.warn("lost {}: {}", options_.uris[uri_], why);
  } else if (!connections_.empty()) {
    prober_.reject(uri_,
                   "it serves the volume, but has not admitted this gateway; earlier writes "
                   "may still be in progress there");
  }
  close_connections();
}

// Requests in flight go back to the front of the queue, in their original order.
void Relay::close_connections() {
  connections_.clear();
  accepted_ = false;
  answered_.clear();
  while (!sent_.empty()) {
    SentRequest newest = std::move(sent_.extract(std::prev(sent_.end())).mapped());
    if (!newest.restoring) queued_.push_front(std::move(newest.request));
  }
}

void Relay::cancel_pending(int error_number) {
  if (!sent_.empty()) close_connections();
  for (const NbdRequest& request : std::exchange(queued_, {})) {
    pending_bytes_ -= held_bytes_of(request);
    request.done(error_number);
  }
}

void Relay::give_up(const Status& why) {
  disconnect("giving up");
  failure_ = why;
  cancel_pending(EIO);
}

RemoteConnection::Renewal Relay::renewal() const {
  RemoteConnection::Renewal most = RemoteConnection::Renewal::not_due;
  for (const auto& connection : connections_) most = std::max(most, connection->renewal());
  return most;
}

void Relay::send_queued() {
  if (connected() && unflushed_.restoring()) restore_some();
  // Connections are renewed while no request is in flight, so that none is sent twice. New requests
  // are held back for the renewal only once it is overdue.
  if (connected() && sent_.empty() && renewal() != RemoteConnection::Renewal::not_due)
    close_connections();
  while (connected() && !unflushed_.restoring() && !queued_.empty() &&
         renewal() != RemoteConnection::Renewal::overdue) {
    NbdRequest request = std::move(queued_.front());
    queued_.pop_front();
    send(std::move(request), false);
  }
  for (const auto& connection : connections_) connection->hold_packets(false);
}

// Unflushed writes are restored before any other request is sent. They go in their original order,
// and are in flight together only if they do not overlap.
void Relay::restore_some() {
  while (sent_.size() < kRestoreDepth) {
    const NbdRequest* next = unflushed_.next_to_restore();
    if (next == nullptr) break;
    const auto overlaps = [&](const auto& sent) {
      return sent.second.request.range.overlaps(next->range);
    };
    if (std::any_of(sent_.begin(), sent_.end(), overlaps)) return;
    unflushed_.note_restored();
    send(*next, true);
  }
  if (sent_.empty()) unflushed_.end_restore();
}

void Relay::send(NbdRequest request, bool restoring) {
  const uint64_t id = next_id_++;
  SentRequest& sent =
      sent_[id] = {std::move(request), restoring, unflushed_.total_added(), &answered_, id};
  // Requests that come together share a socket, and so its system calls and wake-ups.
  constexpr size_t kRunLength = 16;
  RemoteConnection& connection =
      *connections_[next_connection_++ / kRunLength % connections_.size()];
  if (!queued_.empty()) connection.hold_packets(true);
  sent.commands_left = 1;  // so that the request cannot end before its last command has begun
  connection.for_each_part(sent.request, [&](Range part) {
    ++sent.commands_left;
    const int outcome = connection.start_command(sent.request, part, sent.completion());
    if (outcome != EINPROGRESS) sent.command_ended(outcome);
  });
  sent.command_ended(0);
}

void Relay::finish(SentRequest sent) {
  last_answer_ = last_sign_of_life_ = runtime_.now();
  NbdRequest& request = sent.request;
  const int outcome = sent.outcome;
  if (sent.restoring) {
    if (outcome != 0)
      give_up(system_failure(outcome, "cannot restore a write that the server lost"));
    return;
  }
  // This flush was sent before the restore began and does not cover the restored writes, so it is
  // sent again afterwards.
  if (unflushed_.restoring() && request.kind == Kind::flush)
    return queued_.push_front(std::move(request));
  const auto done = std::exchange(request.done, {});
  const bool changes = request.changes_data();
  // A Dormouse node answers FUA with a full flush, except on a trim, which it may ignore
  // altogether.
  const bool flushes =
      request.kind == Kind::flush || (info_->label && changes && request.kind != Kind::trim &&
                                      (request.flags & LIBNBD_CMD_FLAG_FUA) != 0);
  if (outcome == 0 && flushes) unflushed_.retire(sent.covers);
  pending_bytes_ -= held_bytes_of(request);
  // A write with FUA is kept as well. Otherwise restoring an older write could overwrite it.
  if (outcome == 0 && changes) {
    // The server must not be allowed to decline the zero when it is restored.
    request.flags &= ~uint32_t{LIBNBD_CMD_FLAG_FAST_ZERO};
    unflushed_.add(std::move(request));
  }
  done(outcome);
}

void Relay::flush_if_due() {
  if (!options_.flushes_by_itself || own_flush_pending_ || unflushed_.empty() || !failure_.ok())
    return;
  const Instant now = runtime_.now();
  const bool idle = queued_.empty() && sent_.empty() && now > last_answer_ + kIdleFlushDelay;
  if (now < own_flush_retry_at_ || (unflushed_.held_bytes() < kMaxHeldBytes / 2 && !idle)) return;
  own_flush_pending_ = true;
  submit({.kind = Kind::flush, .done = [this](int error) {
            own_flush_pending_ = false;
            if (error != 0 && failure_.ok()) own_flush_failed(error);
          }});
}

void Relay::own_flush_failed(int error) {
  own_flush_retry_at_ = runtime_.now() + 1s;
  // Only a flush makes room, so clients would wait for ever if the relay went on.
  if (unflushed_.held_bytes() >= kMaxHeldBytes)
    return give_up(system_failure(error, "the server cannot flush"));
  if (info_->label) return;
  // No client has heard of this failure. A server other than Dormouse may drop the writes and
  // report the error only once, so the next flush would succeed without them.
  runtime_.warn("a flush failed; writing {} unflushed writes again", unflushed_.count());
  unflushed_.begin_restore();
}

}  // namespace dormouse
