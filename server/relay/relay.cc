#include "server/relay/relay.h"

namespace dormouse {
namespace {

using Kind = RelayRequest::Kind;
constexpr Duration kStall = 150ms;  // without an answer, before other nodes are asked
constexpr Duration kConnectLimit = 10s;
// Another host may write the same place later, and restoring an old write would undo that.
constexpr Duration kIdleFlushDelay = 2s;
constexpr size_t kRestoreDepth = 32;
constexpr Duration kSizeCheckLimit = 2s;
// How long the right node may take to show itself, once a wrong one has answered.
constexpr Duration kTakeoverLimit = 3s;

// These say nothing about the request, which will be sent again.
bool means_lost_connection(int error_number) {
  return error_number == ESHUTDOWN || error_number == ENOTCONN;
}

// Requests without data count too, so that their number is bounded.
uint64_t weight(const RelayRequest& request) {
  return 256 + (request.data ? request.data->size() : 0);
}

}  // namespace

Relay::Relay(Runtime& runtime, RelayOptions options)
    : runtime_(runtime),
      options_(std::move(options)),
      scouts_(runtime),
      tag_(options_.first_tag.gateway != 0 ? options_.first_tag : GatewayTag{runtime.random(), 0}),
      failure_(scouts_.open(options_)),
      last_answer_(runtime.now()),
      last_sign_of_life_(last_answer_) {}

void Relay::watch(std::vector<pollfd>& watched) const {
  scouts_.watch(watched);
  for (const auto& link : links_) watched.push_back(link->interest());
}

bool Relay::searching() const {
  if (!failure_.ok()) return false;
  return links_.empty() || !size_checked(size_wanted_at_) ||
         ((!accepted_ || !sent_.empty()) && runtime_.now() > last_answer_ + kStall);
}

Instant Relay::check_size() {
  // Nothing but its size tells another server's volume from a stranger's, so that must not change.
  if (!info_ || !info_->label) return size_known_at_;
  return size_wanted_at_ = runtime_.now();
}

bool Relay::size_checked(Instant ticket) const {
  return size_known_at_ >= ticket || runtime_.now() > ticket + kSizeCheckLimit;
}

int Relay::patience_milliseconds() const {
  if (!answered_.empty()) return 0;
  return searching() ? 5 : sent_.empty() && connected() ? 1000 : 50;
}

void Relay::poll_once() {
  send_queued();
  std::vector<pollfd> watched;
  watch(watched);
  poll(watched.data(), watched.size(), patience_milliseconds());
  advance(watched);
}

void Relay::submit(RelayRequest request) {
  if (!failure_.ok()) return request.done(EIO);
  if (queued_.empty() && sent_.empty()) last_answer_ = last_sign_of_life_ = runtime_.now();
  held_bytes_ += weight(request);
  queued_.push_back(std::move(request));
}

void Relay::advance(std::span<const pollfd> watched) {
  if (!failure_.ok()) return;
  advance_links(watched.subspan(scouts_.size()));
  for (const Scouts::Sighting& sighting : scouts_.advance(watched, searching())) consider(sighting);
  enforce_wait_limit();
  flush_if_due();
}

void Relay::enforce_wait_limit() {
  // With nothing to do there is no hurry, and nobody to fail.
  if (info_ && queued_.empty() && sent_.empty()) return;
  // The limit is for the whole outage, so later requests wait only for the scouts to ask again.
  const Duration limit = past_wait_limit_ ? 1s : options_.wait_limit;
  if (runtime_.now() - last_sign_of_life_ <= limit || !searching()) return;
  if (options_.outlasts_wait_limit) {
    past_wait_limit_ = true;
    return cancel_pending(ETIMEDOUT);
  }
  give_up(fail(Fault::timeout, "no node has served the volume for {} s ({})", seconds(limit),
               scouts_.problems()));
}

void Relay::advance_links(std::span<const pollfd> watched) {
  for (size_t i = 0; i < links_.size(); ++i)
    links_[i]->advance(i < watched.size() ? watched[i].revents : short{0});
  std::string broken;
  for (const auto& link : links_) {
    if (link->state() == Link::State::dead) broken = link->problem();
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
  if (accepted_ || links_.empty()) return;

  const auto ready = [](const auto& link) { return link->state() == Link::State::ready; };
  if (!std::all_of(links_.begin(), links_.end(), ready)) {
    if (runtime_.now() > links_[0]->dialed_at() + kConnectLimit) disconnect("no answer");
    return;
  }
  const auto term = [](const auto& link) {
    return link->info().label.value_or(ExportLabel()).term;
  };
  if (term(links_.front()) != term(links_.back())) return disconnect("the node changed");
  if (const Status accepted = accept(links_[0]->info()); !accepted.ok()) give_up(accepted);
}

void Relay::consider(const Scouts::Sighting& sighting) {
  if (!failure_.ok()) return;
  if (!sighting.info) {
    // Later on, the node's certificate may only be in the middle of its renewal.
    if (info_) return;
    return refuse(sighting.uri, "its certificate cannot be verified",
                  "it must be valid now, come from the authority in ca-cert.pem, and name the "
                  "URI's host");
  }
  const ExportInfo& found = *sighting.info;
  const ExportLabel seen = found.label.value_or(ExportLabel());
  const ExportLabel known = info_.value_or(ExportInfo()).label.value_or(ExportLabel());
  const uint64_t known_size = info_ ? info_->size_bytes : found.size_bytes;
  const bool grown = found.size_bytes > known_size;
  if (info_ &&
      (seen.volume != known.volume || found.size_bytes < known_size || (grown && !found.label)))
    return consider_stranger(sighting);
  if (seen.epoch < known.epoch) {
    // Any other is a deposed node that has not found out yet.
    if (sighting.uri != uri_) return scouts_.reject(sighting.uri, "it is in an old epoch");
    return refuse(sighting.uri, "it has gone back to an old epoch",
                  "check the file system on it before using it again");
  }
  last_sign_of_life_ = runtime_.now();
  refusing_since_.reset();
  if (links_.empty()) return dial(sighting, found);

  if (found.label && (accepted_ ? seen.term != known.term : sighting.uri != uri_)) {
    disconnect("another node has taken over");
    dial(sighting, found);
  } else if (accepted_ && grown) {
    // A connection keeps the size that it began with.
    close_links();
    dial(sighting, found);
  } else if (accepted_) {
    size_known_at_ = std::max(size_known_at_, sighting.asked_at);
  }
}

// A new cache gives a volume a new identity. From here, one that was drained first looks just like
// one whose dirty data was discarded, or like another volume of that name. So whoever holds
// anything of the old one must be told.
void Relay::consider_stranger(const Scouts::Sighting& sighting) {
  const ExportInfo& found = sighting.info.value();
  if (!links_.empty() || scouts_.size() > 1 || !settled() || !options_.is_unused ||
      !options_.is_unused() || found.size_bytes < info_.value().size_bytes) {
    return refuse(sighting.uri, "it serves another volume, or has a new cache",
                  "if it holds the right data, attach it again and check the file system on it");
  }
  runtime_.warn(
      "{} serves another volume, or has a new cache; going on, since no client is attached",
      options_.uris[sighting.uri]);
  info_ = found;
  dial(sighting, found);
}

// Waiting for the whole limit would only hang the host, as this does not mend itself.
void Relay::refuse(size_t uri, const std::string& why, const std::string& next_step) {
  scouts_.reject(uri, why);
  if (!links_.empty()) return;
  const Instant since = refusing_since_.value_or(runtime_.now());
  refusing_since_ = since;
  if (runtime_.now() > since + kTakeoverLimit)
    give_up(fail(Fault::refused, "{}: {}; {}", options_.uris[uri], why, next_step));
}

void Relay::dial(const Scouts::Sighting& sighting, const ExportInfo& found) {
  if (const Status allowed = options_.may_connect ? options_.may_connect() : Status();
      !allowed.ok())
    return give_up(allowed);
  uri_ = sighting.uri;
  ++tag_.generation;
  last_answer_ = runtime_.now();
  for (size_t i = 0; i < (found.multi_conn ? options_.connections : 1); ++i) {
    links_.push_back(Link::dial(scouts_.server(uri_), Link::Purpose::serve,
                                found.label ? tag_ : GatewayTag(), last_answer_));
  }
}

Status Relay::accept(const ExportInfo& found) {
  const std::string& uri = options_.uris[uri_];
  if (info_) {
    const ExportLabel before = info_->label.value_or(ExportLabel());
    const ExportLabel after = found.label.value_or(ExportLabel());
    if (after.volume != before.volume || found.size_bytes < info_->size_bytes)
      return fail(Fault::refused, "{} now serves another volume", uri);
    if (after.flushed_history != before.flushed_history) {
      return fail(
          Fault::corrupt,
          "{} may have lost flushed writes; check the file system on it before using it again",
          uri);
    }
    // Any other server may have lost its write cache whenever a connection breaks.
    if (!unflushed_.empty() &&
        (restored_ || !found.label || after.unflushed_history != before.unflushed_history)) {
      runtime_.warn("{} may have lost unflushed writes; writing {} of them again", uri,
                    unflushed_.size());
      restored_ = 0;
    }
  }
  runtime_.info("connected to {}", uri);
  if (info_ && found.size_bytes > info_->size_bytes)
    runtime_.info("the volume has grown to {}", format_size(found.size_bytes));
  info_ = found;
  accepted_ = true;
  past_wait_limit_ = false;
  refusing_since_.reset();
  size_known_at_ = links_[0]->dialed_at();
  last_answer_ = last_sign_of_life_ = runtime_.now();
  return {};
}

void Relay::disconnect(const std::string& why) {
  if (accepted_) {
    runtime_.warn("lost {}: {}", options_.uris[uri_], why);
  } else if (!links_.empty()) {
    scouts_.reject(uri_,
                   "it serves the volume, but has not admitted this gateway; earlier writes "
                   "may still be in progress there");
  }
  close_links();
}

void Relay::close_links() {
  links_.clear();
  accepted_ = false;
  answered_.clear();
  while (!sent_.empty()) {
    Sent newest = std::move(sent_.extract(std::prev(sent_.end())).mapped());
    if (!newest.restoring) queued_.push_front(std::move(newest.request));
  }
}

void Relay::cancel_pending(int error_number) {
  if (!sent_.empty()) close_links();
  for (const RelayRequest& request : std::exchange(queued_, {})) {
    held_bytes_ -= weight(request);
    request.done(error_number);
  }
}

void Relay::give_up(const Status& why) {
  disconnect("giving up");
  failure_ = why;
  cancel_pending(EIO);
}

Link::Renewal Relay::renewal() const {
  Link::Renewal most = Link::Renewal::not_due;
  for (const auto& link : links_) most = std::max(most, link->renewal());
  return most;
}

void Relay::send_queued() {
  if (connected() && restored_) restore_some();
  // Between requests, so that none is sent twice. New ones are held back for that only at the last.
  if (connected() && sent_.empty() && renewal() != Link::Renewal::not_due) close_links();
  while (connected() && !restored_ && !queued_.empty() && renewal() != Link::Renewal::overdue) {
    RelayRequest request = std::move(queued_.front());
    queued_.pop_front();
    send(std::move(request), false);
  }
  for (const auto& link : links_) link->hold_packets(false);
}

// In their order, side by side only where they do not overlap, and before anything else.
void Relay::restore_some() {
  while (*restored_ < unflushed_.size() && sent_.size() < kRestoreDepth) {
    const RelayRequest& next = unflushed_[*restored_];
    const auto overlaps = [&](const auto& sent) {
      return sent.second.request.range.overlaps(next.range);
    };
    if (std::any_of(sent_.begin(), sent_.end(), overlaps)) return;
    ++*restored_;
    send(next, true);
  }
  if (sent_.empty()) restored_.reset();
}

void Relay::send(RelayRequest request, bool restoring) {
  const uint64_t id = next_id_++;
  Sent& sent =
      sent_[id] = {std::move(request), restoring, flushed_count_ + unflushed_.size(), this, id};
  // Requests that come together share a socket, and so its system calls and wake-ups.
  constexpr size_t kRunLength = 16;
  Link& link = *links_[next_link_++ / kRunLength % links_.size()];
  if (!queued_.empty()) link.hold_packets(true);
  const auto start = [&](Range part) {
    ++sent.commands_left;
    const int outcome = start_command(link, sent, part);
    if (outcome != EINPROGRESS) sent.command_ended(outcome);
  };
  const Range range = sent.request.range;
  const uint64_t largest =
      sent.request.data ? link.info().max_transfer_bytes : link.info().max_command_bytes;
  sent.commands_left = 1;  // so that the request cannot end before its last command has begun
  if (range.size() <= largest || sent.request.kind == Kind::block_status ||
      sent.request.kind == Kind::flush) {
    start(range);
  } else {
    for (const Range part : Pieces(range, largest)) start(part);
  }
  sent.command_ended(0);
}

// Returns EINPROGRESS if libnbd will report the command's end, and otherwise its outcome.
int Relay::start_command(Link& link, Sent& sent, Range part) {
  const nbd_completion_callback completion{[](void* user, int* error) {
                                             static_cast<Sent*>(user)->command_ended(*error);
                                             return 1;
                                           },
                                           &sent, nullptr};
  nbd_handle* nbd = link.handle();
  const ExportInfo& server = link.info();
  const RelayRequest& request = sent.request;
  char* data = request.data ? request.data->data() + (part.begin - request.range.begin) : nullptr;
  link.count_traffic(data != nullptr ? part.size() : 0);
  int64_t cookie = 0;
  switch (request.kind) {
    case Kind::read:
      cookie = nbd_aio_pread(nbd, data, part.size(), part.begin, completion, 0);
      break;
    case Kind::write:
      cookie = nbd_aio_pwrite(nbd, data, part.size(), part.begin, completion, request.flags);
      break;
    case Kind::zero:
      if ((request.flags & LIBNBD_CMD_FLAG_FAST_ZERO) != 0 && !server.can_fast_zero) return ENOTSUP;
      cookie = nbd_aio_zero(nbd, part.size(), part.begin, completion, request.flags);
      break;
    case Kind::trim:
      cookie = nbd_aio_trim(nbd, part.size(), part.begin, completion, request.flags);
      break;
    case Kind::flush:
      if (!server.can_flush) return 0;
      cookie = nbd_aio_flush(nbd, completion, 0);
      break;
    case Kind::cache:
      if (!server.can_cache) return 0;
      cookie = nbd_aio_cache(nbd, part.size(), part.begin, completion, 0);
      break;
    case Kind::block_status:
      request.extents->clear();
      if (!server.can_block_status) return 0;
      link.count_traffic(MiB);  // a generous guess at the answer
      cookie = nbd_aio_block_status(nbd, part.size(), part.begin,
                                    {collect_nbd_extents, request.extents.get(), nullptr},
                                    completion, request.flags);
      break;
  }
  if (cookie > 0) return EINPROGRESS;
  return nbd_aio_is_dead(nbd) == 1 || nbd_aio_is_closed(nbd) == 1 ? ENOTCONN : EINVAL;
}

void Relay::Sent::command_ended(int error_number) {
  if (outcome == 0 || means_lost_connection(error_number)) outcome = error_number;
  if (--commands_left == 0) relay->answered_.push_back(id);
}

void Relay::finish(Sent sent) {
  last_answer_ = last_sign_of_life_ = runtime_.now();
  RelayRequest& request = sent.request;
  const int outcome = sent.outcome;
  if (sent.restoring) {
    if (outcome != 0)
      give_up(system_failure(outcome, "cannot restore a write that the server lost"));
    return;
  }
  // Sent before the restoring began, so it does not cover that.
  if (restored_ && request.kind == Kind::flush) return queued_.push_front(std::move(request));
  const auto done = std::exchange(request.done, {});
  const bool changes = request.changes_data();
  // Dormouse answers FUA with a full flush. It may ignore a trim altogether.
  const bool flushes =
      request.kind == Kind::flush || (info_->label && changes && request.kind != Kind::trim &&
                                      (request.flags & LIBNBD_CMD_FLAG_FUA) != 0);
  if (outcome == 0 && flushes) retire(sent.covers);
  // A write with FUA too: restoring an older one must not bury it.
  if (outcome == 0 && changes) {
    request.flags &= ~uint32_t{LIBNBD_CMD_FLAG_FAST_ZERO};  // restoring it may not be declined
    unflushed_bytes_ += weight(request);
    unflushed_.push_back(std::move(request));
  } else {
    held_bytes_ -= weight(request);
  }
  done(outcome);
}

void Relay::retire(uint64_t count) {
  for (; flushed_count_ < count; ++flushed_count_) {
    unflushed_bytes_ -= weight(unflushed_.front());
    held_bytes_ -= weight(unflushed_.front());
    unflushed_.pop_front();
  }
}

void Relay::flush_if_due() {
  if (!options_.flushes_by_itself || own_flush_pending_ || unflushed_.empty() || !failure_.ok())
    return;
  const Instant now = runtime_.now();
  const bool idle = queued_.empty() && sent_.empty() && now > last_answer_ + kIdleFlushDelay;
  if (now < own_flush_retry_at_ || (unflushed_bytes_ < kMaxHeldBytes / 2 && !idle)) return;
  own_flush_pending_ = true;
  submit({.done = [this](int error) {
    own_flush_pending_ = false;
    if (error != 0 && failure_.ok()) own_flush_failed(error);
  }});
}

void Relay::own_flush_failed(int error) {
  own_flush_retry_at_ = runtime_.now() + 1s;
  // Or clients would wait for ever for room.
  if (unflushed_bytes_ >= kMaxHeldBytes)
    return give_up(system_failure(error, "the server cannot flush"));
  if (info_->label) return;
  // No client has heard of this, and another server may drop the writes and fail only once.
  runtime_.warn("a flush failed; writing {} unflushed writes again", unflushed_.size());
  restored_ = 0;
}

}  // namespace dormouse
