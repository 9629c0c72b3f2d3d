#include "replication/session/replica.h"

#include "replication/session/pairing.h"

namespace dormouse {

Replica::Replica(PairContext& context, PairStateStore& pair_state,
                 std::shared_ptr<SessionLink> link, const std::shared_ptr<BatchSender>& sender,
                 MirrorCounters& counters)
    : context_(context),
      pair_state_(pair_state),
      link_(std::move(link)),
      counters_(counters),
      stream_(
          context.runtime, context.engine.records, sender, context.settings.slow_timeout, counters,
          [this](const Status& failure) { link_->closer.close(failure.within("mirror stream")); }),
      flushes_(context.runtime, 0, [this] { return flush_round(); }),
      write_through_lock_(context.runtime),
      repair_lock_(context.runtime) {
  link_->closer.watch(sender);
  context_.engine.metadata.track_after(stream_.starts_after());
}

void Replica::detach() {
  stream_.close(link_->closer.status());
  context_.engine.metadata.stop_tracking();
}

Status Replica::flush() { return flushes_.reach(++flushes_asked_); }

Result<uint64_t> Replica::flush_round() {
  const uint64_t covered = flushes_asked_;
  peer::Request request;
  request.mutable_flush()->set_durable_on_both_token(durable_on_both_token_);
  // Each node must witness how far the other has come before it forgets where they differed, or a
  // rollback to this moment would go unnoticed.
  *request.mutable_flush()->mutable_generation() = pair_state_.show_generation(own_durable_);
  Status local;
  TRY_ASSIGN(const peer::Reply reply, link_->client.call(request, context_.settings.slow_timeout,
                                                         [&] { local = sync_own_log(); }));
  link_->closer.close(local);
  TRY(local);
  pair_state_.witness(reply.generation());
  flushed_token_ = reply.token();
  return covered;
}

Status Replica::sync_own_log() {
  const uint64_t covered = context_.engine.records.last_sequence();
  TRY(context_.engine.io.execute(IoRequest::flush()));
  for (uint64_t known = own_durable_; known < covered;)
    own_durable_.compare_exchange_weak(known, covered);
  return {};
}

Status Replica::make_durable_on_both() {
  TRY(catch_up());
  const uint64_t mirrored = confirmed();
  TRY(flush());
  // The standby may have flushed records that came after our own flush began.
  const uint64_t token = flushed_token_;
  TRY(sync_own_log());
  // This is harmless after detach(), since these records are on both nodes whatever has happened.
  context_.engine.metadata.mark_durable_on_both(mirrored);
  return durable_on_both_token_.exchange(token) != token ? flush() : Status();
}

Status Replica::write_through(const Volume& volume) {
  const uint64_t wanted = confirmed();
  const IoGuard guard(write_through_lock_);
  if (written_through_.at(volume.id) >= wanted) return {};
  const uint64_t covered = confirmed();
  peer::Request request;
  to_wire(volume.range(), request.mutable_write_through());
  Status local;
  TRY(link_->client.call(request, kDiskRequestLimit,
                         [&] { local = context_.engine.maintenance.write_through(volume); }));
  TRY(local);
  written_through_.at(volume.id) = covered;
  return {};
}

Result<std::string> Replica::fetch(Range range, bool bypass_clean) {
  TRY(catch_up());
  peer::Request request;
  to_wire(range, request.mutable_fetch()->mutable_range());
  request.mutable_fetch()->set_bypass_clean(bypass_clean);
  TRY_ASSIGN(peer::Reply reply, link_->client.call(request, kDiskRequestLimit));
  if (reply.data().size() != range.size())
    return fail(Fault::invalid, "the peer sent the wrong amount of data");
  return std::move(*reply.mutable_data());
}

Status Replica::read(Range range, MutableBytes out) {
  for (const Range piece : Pieces(range, kCopyPieceBytes)) {
    const auto no_writes = context_.engine.contents.lock_against_writes(piece);
    TRY_ASSIGN(const std::string data, fetch(piece, false));
    copy_bytes(range.slice(out, piece), text_bytes(data));
  }
  return {};
}

Status Replica::repair(Range range, const std::function<void(const Ranges&)>& before_replacing) {
  const IoGuard guard(repair_lock_);
  ReplicationPort& engine = context_.engine;
  // Only the unreadable bytes are replaced, because the standby may lack a neighbouring write that
  // is still being held.
  const Ranges unreadable = engine.contents.unreadable(range);
  if (before_replacing) before_replacing(unreadable);
  for (const Range run : unreadable) {
    for (const Range piece : Pieces(run, kMaxPayloadBytes)) {
      const auto from_peer = [&](MutableBytes out) -> Status {
        TRY_ASSIGN(const std::string data, fetch(piece, false));
        copy_bytes(out, text_bytes(data));
        return {};
      };
      TRY(engine.contents.rewrite(piece, from_peer, this));
      counters_.repaired_bytes += piece.size();
    }
  }
  if (!unreadable.empty())
    context_.runtime.warn("repaired {} from the peer",
                          engine.status.volumes().describe(unreadable));
  return {};
}

}  // namespace dormouse
