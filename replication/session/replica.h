// The standby as the active node's data path sees it, for the length of one session. From the
// replica's creation, the write ring keeps every new record until the standby has it. Any thread
// may call it, unless a method says otherwise. A failure of the link ends the session.
#pragma once

#include "replication/mirror/mirror_stream.h"
#include "replication/session/pair_state_store.h"
#include "replication/session/peer_client.h"

namespace dormouse {

// What the threads of one session share.
struct SessionLink {
  SessionLink(PairContext& context, uint64_t id)
      : closer(context.runtime), client(context, closer, id, context.settings.timeout) {}
  Closer closer;
  PeerClient client;
  std::atomic<bool> peer_disk_failed = false;  // as of the last heartbeat
};

class Replica final : public Mirror {
 public:
  Replica(PairContext& context, PairStateStore& pair_state, std::shared_ptr<SessionLink> link,
          const std::shared_ptr<BatchSender>& sender, MirrorCounters& counters);
  // Call this once, after the link has closed. It lets go of the ring, and every record that is not
  // known to be durable on both nodes joins the out-of-sync map.
  void detach();

  // Returns once the standby's ring holds the records up to `sequence`.
  Status confirm(uint64_t sequence) override { return stream_.await(sequence); }
  Status still_wanted() override { return link_->closer.status(); }
  // Starts sending those records if that needs no waiting. confirm() must follow.
  void offer(uint64_t sequence) { stream_.offer(sequence); }
  // Offers the records, and polls briefly for the answer. If this fails, confirm() must follow.
  bool try_confirm(uint64_t sequence) { return stream_.try_await(sequence); }
  // Confirms every record that the ring has now.
  Status catch_up() { return confirm(context_.engine.records.last_sequence()); }
  uint64_t confirmed() const { return stream_.acknowledged(); }

  // Returns once both nodes' logs durably hold all that the standby had at the call. The two nodes
  // flush side by side, and callers share the work.
  Status flush();
  // Mirrors and flushes everything so far, and tells both nodes that it need not join their
  // out-of-sync maps. Only one thread at a time may call this.
  Status make_durable_on_both();
  uint64_t flushed_token() const { return flushed_token_; }
  // Returns once both nodes' disks hold the volume's confirmed writes.
  Status write_through(const Volume& volume);

  // Returns the standby's contents after every write so far. The caller keeps writers away from the
  // range. With `bypass_clean` the standby reads its disk wherever nothing is dirty.
  Result<std::string> fetch(Range range, bool bypass_clean);
  // Reads a range from the standby's copy, which must have every answered write.
  Status read(Range range, MutableBytes out);
  // Rewrites whatever this node cannot read of a range from the standby's copy, which must have
  // every answered write.
  Status repair(Range range, const std::function<void(const Ranges&)>& before_replacing = {});

  SessionLink& link() const { return *link_; }

 private:
  Result<uint64_t> flush_round();
  Status sync_own_log();

  PairContext& context_;
  PairStateStore& pair_state_;
  const std::shared_ptr<SessionLink> link_;
  MirrorCounters& counters_;
  MirrorStream stream_;

  std::atomic<uint64_t> flushes_asked_ = 0;
  GroupCommit flushes_;
  std::atomic<uint64_t> own_durable_ = 0;  // this node's log is durable up to this record
  // These two count in the standby's own sequence numbers. They are the last record that it has
  // flushed, and the last that this node is known to hold durably too.
  std::atomic<uint64_t> flushed_token_ = 0;
  std::atomic<uint64_t> durable_on_both_token_ = 0;

  IoLock write_through_lock_;
  std::array<uint64_t, kMaxVolumes> written_through_{};  // under that lock
  IoLock repair_lock_;
};

}  // namespace dormouse
