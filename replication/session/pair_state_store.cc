#include "replication/session/pair_state_store.h"

#include "replication/session/generations.h"

namespace dormouse {

PairStateStore::PairStateStore(PairContext& context)
    : context_(context),
      node_(context.engine.status.superblock().cache_id),
      memory_losses_(context.engine.status.superblock().memory_losses),
      run_(context.runtime.random()),
      update_lock_(context.runtime),
      stored_at_(context.runtime.now()) {}

Status PairStateStore::load() {
  peer::PairState state;
  if (!state.ParseFromString(context_.engine.status.superblock().pair_state)) {
    return fail(Fault::corrupt, "the cache's record of its pair is malformed");
  }
  // The previous process may have shown this generation to a witness, with any durable sequence.
  sequence_when_stored_ = context_.engine.records.last_logged_sequence();
  if (!state.generations().empty()) {
    state.mutable_generations()->rbegin()->set_shown(true);
    state.mutable_generations()->rbegin()->set_sequence(sequence_when_stored_);
  }
  const Lock lock(mutex_);
  state_ = std::move(state);
  return {};
}

peer::PairState PairStateStore::state() const {
  const Lock lock(mutex_);
  return state_;
}

Status PairStateStore::update(const std::function<void(peer::PairState&)>& edit) {
  const IoGuard guard(update_lock_);
  if (closed_) return stopped();
  peer::PairState next = state();
  edit(next);
  begin_generation(next, node_, context_.runtime.random());
  const uint64_t sequence = context_.engine.records.last_sequence();
  TRY(context_.engine.metadata.store_pair_state(next.SerializeAsString()));
  stored_at_ = context_.runtime.now();
  sequence_when_stored_ = sequence;
  const Lock lock(mutex_);
  // The peer may have shown a later generation while the state was being stored.
  witness_unstored_ = is_later(state_.peer_generation(), next.peer_generation());
  next.mutable_peer_generation()->Swap(state_.mutable_peer_generation());
  state_ = std::move(next);
  return {};
}

Status PairStateStore::store_if_due() {
  bool due = false;
  {
    const IoGuard guard(update_lock_);
    const Instant next_generation_at = stored_at_ + context_.settings.generation_interval;
    const bool written = context_.engine.records.last_sequence() != sequence_when_stored_;
    const Lock lock(mutex_);
    due = (witness_unstored_ && !in_session_) ||
          (written && (active_ || in_session_) && context_.runtime.now() >= next_generation_at);
  }
  return due ? update([](peer::PairState&) {}) : Status();
}

void PairStateStore::close() {
  const IoGuard guard(update_lock_);
  closed_ = true;
}

peer::Generation PairStateStore::show_generation(uint64_t sequence) {
  // This waits for any update in progress, which works on a copy and would undo the change below.
  const IoGuard guard(update_lock_);
  const Lock lock(mutex_);
  if (state_.generations().empty()) return {};
  peer::Generation& latest = *state_.mutable_generations()->rbegin();
  latest.set_shown(true);
  latest.set_sequence(std::max(latest.sequence(), sequence));
  return latest;
}

void PairStateStore::witness(const peer::Generation& peers) {
  const Lock lock(mutex_);
  const peer::Generation& known = state_.peer_generation();
  if (peers.node() == 0 || (peers.node() == known.node() && !is_later(peers, known))) return;
  *state_.mutable_peer_generation() = peers;
  witness_unstored_ = true;
}

void PairStateStore::witness_record(uint64_t peers_sequence) {
  const Lock lock(mutex_);
  state_.mutable_peer_generation()->set_ring_sequence(peers_sequence);
}

void PairStateStore::mark_complete(peer::PairState& state) const {
  state.set_half_synced(false);
  state.set_rolled_back(false);
  state.set_left_out_in_epoch(0);
  state.set_memory_losses(memory_losses_);
}

peer::Membership PairStateStore::alone(uint64_t epoch) const {
  peer::Membership membership;
  membership.set_epoch(epoch);
  membership.set_active(node_);
  membership.set_active_name(context_.settings.node_name);
  return membership;
}

peer::Report PairStateStore::report() const {
  peer::Report report;
  report.set_node(node_);
  report.set_name(context_.settings.node_name);
  *report.mutable_state() = state();
  report.set_nbd_listen(context_.settings.nbd_listen);
  if (context_.default_export) report.set_default_export(context_.default_export());
  report.set_dirty_before_pairing(report.state().pair_id() == 0 &&
                                  context_.engine.status.dirty_bytes() > 0);
  report.set_revision(kProtocolRevision);
  report.set_run(run_);
  report.set_active(active_);
  report.set_in_session(in_session_);
  report.set_ring_sequence(context_.engine.records.last_sequence());
  report.set_lost_memory(report.state().memory_losses() != memory_losses_);
  report.set_cache_failed(!context_.engine.status.device_health().ok());
  report.set_cache_stalled(!context_.engine.status.device_progress().ok());
  report.set_unflushed(!context_.engine.records.all_durable());
  report.set_has_arbiter(context_.arbiter != nullptr);
  report.set_shared_disks(context_.settings.shared_disks);
  for (const Volume* volume : context_.engine.status.volumes().all()) {
    peer::VolumeReport& entry = *report.add_volumes();
    entry.set_name(volume->name);
    entry.set_id(volume->id);
    entry.set_size_bytes(volume->size_bytes());
    entry.set_binding(volume->binding);
    entry.set_disk(volume->record().identity);
    if (context_.engine.status.saturated(*volume)) report.set_saturated(true);
    if (volume->disk.health().ok()) continue;
    report.set_disk_failed(true);
    const bool clients_wait_for_it =
        !context_.settings.shared_disks &&
        (context_.settings.volatile_cache || volume->mode == WriteMode::write_through ||
         volume->mode == WriteMode::write_around);
    if (clients_wait_for_it) report.set_saturated(true);
  }
  return report;
}

}  // namespace dormouse
