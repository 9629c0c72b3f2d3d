#include "server/gateway/relay.h"

namespace dormouse {
namespace {

using Kind = RelayRequest::Kind;
constexpr Duration kStall = 150ms;  // without an answer, before other nodes are asked
constexpr Duration kConnectLimit = 10s;
// Another host may write the same place later, and restoring an old write would undo that.
constexpr Duration kIdleFlushDelay = 2s;
constexpr size_t kRestoreDepth = 32;

// Requests without data count too, so that their number is bounded.
uint64_t weight(const RelayRequest& request) {
  return 256 + (request.data ? request.data->size() : 0);
}

}  // namespace

Relay::Relay(Runtime& runtime, RelayOptions options)
    : runtime_(runtime),
      options_(std::move(options)),
      scouts_(runtime, options_),
      tag_{runtime.random(), 0},
      last_answer_(runtime.now()),
      last_sign_of_life_(last_answer_) {}

void Relay::watch(std::vector<pollfd>& watched) const {
  scouts_.watch(watched);
  for (const auto& link : links_) watched.push_back(link->interest());
}

bool Relay::searching() const {
  if (!failure_.ok()) return false;
  return links_.empty() ||
         ((!accepted_ || !sent_.empty()) && runtime_.now() > last_answer_ + kStall);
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
  advance_links(watched.subspan(options_.uris.size()));
  auto sightings = scouts_.advance(watched, searching());
  if (!sightings.ok()) return give_up(sightings.status());
  for (const Scouts::Sighting& sighting : *sightings) consider(sighting);

  // With nothing to do there is no hurry, and nobody to fail.
  const bool awaited = !info_ || !queued_.empty() || !sent_.empty();
  if (awaited && runtime_.now() - last_sign_of_life_ > options_.wait_limit && searching()) {
    return give_up(fail(Fault::timeout, "no node has served the volume for {} s ({})",
                        seconds(options_.wait_limit), scouts_.problems()));
  }
  flush_if_due();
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
    const int outcome = sent->second.outcome.value();
    // These say nothing about the request, which will be sent again.
    if (outcome == ESHUTDOWN || outcome == ENOTCONN || (outcome != 0 && !broken.empty())) {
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
  const bool labelled = sighting.info.label.has_value();
  const ExportLabel seen = sighting.info.label.value_or(ExportLabel());
  const ExportLabel known = info_.value_or(ExportInfo()).label.value_or(ExportLabel());
  const bool same_volume = !info_ || (seen.volume == known.volume &&
                                      (labelled ? sighting.info.size_bytes >= info_->size_bytes
                                                : sighting.info.size_bytes == info_->size_bytes));
  if (!same_volume) return scouts_.reject(sighting.uri, "it serves another volume");
  // A deposed node that has not found out yet.
  if (seen.epoch < known.epoch) return scouts_.reject(sighting.uri, "it is in an old epoch");
  last_sign_of_life_ = runtime_.now();
  if (!links_.empty()) {
    const bool moved = labelled && (accepted_ ? seen.term != known.term : sighting.uri != uri_);
    if (!moved) return;
    disconnect("another node has taken over");
  }

  uri_ = sighting.uri;
  ++tag_.generation;
  for (size_t i = 0; i < (sighting.info.multi_conn ? options_.connections : 1); ++i) {
    auto link = Link::dial(options_.uris[uri_], options_, Link::Purpose::serve,
                           labelled ? tag_ : GatewayTag(), runtime_.now());
    if (!link.ok()) return give_up(link.status());
    links_.push_back(std::move(*link));
  }
  last_answer_ = runtime_.now();
}

Status Relay::accept(const ExportInfo& found) {
  const std::string& uri = options_.uris[uri_];
  if (info_) {
    const ExportLabel before = info_->label.value_or(ExportLabel());
    const ExportLabel after = found.label.value_or(ExportLabel());
    if (after.volume != before.volume)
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
  const uint64_t size_bytes = info_ ? info_->size_bytes : found.size_bytes;  // clients were told it
  info_ = found;
  info_->size_bytes = size_bytes;
  accepted_ = true;
  last_answer_ = last_sign_of_life_ = runtime_.now();
  return {};
}

void Relay::disconnect(const std::string& why) {
  if (accepted_) runtime_.warn("lost {}: {}", options_.uris[uri_], why);
  links_.clear();
  accepted_ = false;
  answered_.clear();
  while (!sent_.empty()) {
    Sent newest = std::move(sent_.extract(std::prev(sent_.end())).mapped());
    if (!newest.restoring) queued_.push_front(std::move(newest.request));
  }
}

void Relay::give_up(const Status& why) {
  disconnect("giving up");
  failure_ = why;
  for (const RelayRequest& request : std::exchange(queued_, {})) request.done(EIO);
}

void Relay::send_queued() {
  if (connected() && restored_) restore_some();
  while (connected() && !restored_ && !queued_.empty()) {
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
  Sent& sent = sent_[id] = {std::move(request), restoring, flushed_count_ + unflushed_.size(),
                            std::nullopt,       this,      id};
  const nbd_completion_callback completion{[](void* user, int* error) {
                                             auto& own = *static_cast<Sent*>(user);
                                             own.outcome = *error;
                                             own.relay->answered_.push_back(own.id);
                                             return 1;
                                           },
                                           &sent, nullptr};
  // Requests that come together share a socket, and so its system calls and wake-ups.
  constexpr size_t kRunLength = 16;
  Link& link = *links_[next_link_++ / kRunLength % links_.size()];
  if (!queued_.empty()) link.hold_packets(true);
  nbd_handle* nbd = link.handle();
  const auto& [kind, range, flags, data, done] = sent.request;
  int64_t cookie = 0;
  switch (kind) {
    case Kind::read:
      cookie = nbd_aio_pread(nbd, data->data(), range.size(), range.begin, completion, 0);
      break;
    case Kind::write:
      cookie = nbd_aio_pwrite(nbd, data->data(), range.size(), range.begin, completion, flags);
      break;
    case Kind::zero:
      cookie = nbd_aio_zero(nbd, range.size(), range.begin, completion, flags);
      break;
    case Kind::trim:
      cookie = nbd_aio_trim(nbd, range.size(), range.begin, completion, flags);
      break;
    case Kind::flush:
      cookie = info_->can_flush ? nbd_aio_flush(nbd, completion, 0) : 0;
      break;
  }
  if (cookie > 0 || sent.outcome) return;
  const bool alive = nbd_aio_is_dead(nbd) != 1 && nbd_aio_is_closed(nbd) != 1;
  sent.outcome = cookie == 0 ? 0 : alive ? EINVAL : ENOTCONN;
  answered_.push_back(id);
}

void Relay::finish(Sent sent) {
  last_answer_ = last_sign_of_life_ = runtime_.now();
  RelayRequest& request = sent.request;
  const int outcome = sent.outcome.value();
  if (sent.restoring) {
    if (outcome != 0)
      give_up(system_failure(outcome, "cannot restore a write that the server lost"));
    return;
  }
  // Sent before the restoring began, so it does not cover that.
  if (restored_ && request.kind == Kind::flush) return queued_.push_front(std::move(request));
  const auto done = std::exchange(request.done, {});
  const bool changes = request.kind != Kind::read && request.kind != Kind::flush;
  // Dormouse answers FUA with a full flush. It may ignore a trim altogether.
  const bool flushes =
      request.kind == Kind::flush || (info_->label && changes && request.kind != Kind::trim &&
                                      (request.flags & LIBNBD_CMD_FLAG_FUA) != 0);
  if (outcome == 0 && flushes) retire(sent.covers);
  // A write with FUA too: restoring an older one must not bury it.
  if (outcome == 0 && changes) {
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
