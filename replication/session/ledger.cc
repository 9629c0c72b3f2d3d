#include "replication/session/ledger.h"

namespace dormouse {

Ledger::Ledger(PairContext& context)
    : context_(context),
      node_(context.engine.store().root().cache_id),
      memory_losses_(context.engine.store().root().memory_losses),
      update_lock_(context.runtime) {}

Status Ledger::load() {
  peer::PairState state;
  if (!state.ParseFromString(context_.engine.store().root().pair_state)) {
    return fail(Fault::corrupt, "the cache's record of its pair is malformed");
  }
  state_.set(std::move(state));
  return {};
}

Status Ledger::update(const std::function<void(peer::PairState&)>& edit) {
  const IoGuard guard(update_lock_);
  peer::PairState next = state();
  edit(next);
  TRY(context_.engine.store().checkpoint(
      [&](Root& root) { root.pair_state = next.SerializeAsString(); }));
  state_.set(std::move(next));
  return {};
}

void Ledger::mark_complete(peer::PairState& state) const {
  state.set_half_synced(false);
  state.set_memory_losses(memory_losses_);
}

peer::Membership Ledger::alone(uint64_t epoch) const {
  peer::Membership membership;
  membership.set_epoch(epoch);
  membership.set_active(node_);
  membership.set_active_name(context_.settings.node_name);
  return membership;
}

peer::Report Ledger::report() const {
  peer::Report report;
  report.set_node(node_);
  report.set_name(context_.settings.node_name);
  *report.mutable_state() = state();
  report.set_nbd_listen(context_.settings.nbd_listen);
  if (context_.default_export) report.set_default_export(context_.default_export());
  report.set_dirty_before_pairing(report.state().pair_id() == 0 &&
                                  context_.engine.dirty_bytes() > 0);
  report.set_active(active_);
  report.set_lost_memory(report.state().memory_losses() != memory_losses_);
  report.set_cache_failed(!context_.engine.store().device->health().ok());
  report.set_cache_stalled(!context_.engine.store().device->progress().ok());
  report.set_unflushed(!context_.engine.synced());
  report.set_has_arbiter(context_.arbiter != nullptr);
  report.set_shared_disks(context_.settings.shared_disks);
  const bool nearly_full = context_.engine.store().log.fullness() > Log::kClientLimit - 0.15;
  for (const Volume* volume : context_.engine.volumes().all()) {
    peer::VolumeReport& entry = *report.add_volumes();
    entry.set_name(volume->name);
    entry.set_id(volume->id);
    entry.set_size_bytes(volume->size_bytes());
    entry.set_binding(volume->binding);
    entry.set_disk(volume->record().identity);
    if (volume->disk.health().ok()) continue;
    report.set_disk_failed(true);
    const bool clients_wait_for_it =
        !context_.settings.shared_disks &&
        (context_.settings.volatile_cache || volume->mode == WriteMode::write_through ||
         volume->mode == WriteMode::write_around);
    if (nearly_full || clients_wait_for_it) report.set_choked(true);
  }
  return report;
}

}  // namespace dormouse
