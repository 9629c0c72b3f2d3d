#pragma once

#include "cache/base/group_commit.h"
#include "replication/mirror/gatherer.h"
#include "replication/session/pair_state_store.h"
#include "replication/session/peer_client.h"

namespace dormouse {

struct MirrorCounters {
  std::atomic<uint64_t> batches;
  std::atomic<uint64_t> records;
  std::atomic<uint64_t> bytes;
  std::atomic<uint64_t> work_requests;
  std::atomic<uint64_t> resync_bytes;  // sent, not counting zeroes or what proved equal
  std::atomic<uint64_t> repaired_bytes;
};

// What the threads of one session share.
struct SessionLink {
  SessionLink(PairContext& context, uint64_t id)
      : closer(context.runtime), client(context, closer, id, context.settings.timeout) {}
  Closer closer;
  PeerClient client;
  std::atomic<bool> peer_disk_failed = false;  // as of the last heartbeat
};

// The standby as the active's data path sees it, for the length of one session. From its creation
// every new record in the ring is kept until the standby has it. Thread-safe.
class Replica final : public Mirror {
 public:
  Replica(PairContext& context, PairStateStore& pair_state, std::shared_ptr<SessionLink> link,
          std::shared_ptr<BatchSender> sender, MirrorCounters& counters);
  // Call once, after the link has closed. Lets go of the ring, and counts every record that was not
  // settled as changed.
  void detach();

  // Returns once the standby's ring holds the stream up to `sequence`.
  Status confirm(uint64_t sequence) override;
  Status still_wanted() override { return link_->closer.status(); }
  Status catch_up() { return confirm(context_.engine.records.last_sequence()); }
  uint64_t confirmed() const { return stream_.reached(); }

  // Returns once both nodes' logs durably hold all that the standby had at the call. The two
  // flush side by side, and callers share the work.
  Status flush();
  // Flushes, then lets both change trackers forget what both nodes now hold. One thread only.
  Status make_durable_on_both();
  uint64_t flushed_token() const { return flushed_token_; }
  // Returns once both nodes' disks hold the volume's confirmed writes.
  Status write_through(const Volume& volume);

  // The standby's contents, as of every write so far. Keep writers away from the range.
  Result<std::string> fetch(Range range, bool bypass_clean);
  // Reads a range from the standby's copy, which must have every answered write.
  Status read(Range range, MutableBytes out);
  // Rewrites whatever this node cannot read of a range from the standby's copy, which must have
  // every answered write.
  Status repair(Range range, const std::function<void(const Ranges&)>& before_replacing = {});

  SessionLink& link() const { return *link_; }

 private:
  Result<uint64_t> send_batch();
  Result<uint64_t> flush_round();
  Status sync_own_log();

  PairContext& context_;
  PairStateStore& pair_state_;
  const std::shared_ptr<SessionLink> link_;
  const std::shared_ptr<BatchSender> sender_;
  MirrorCounters& counters_;
  const uint64_t starts_after_;
  Gatherer gatherer_;
  GroupCommit stream_;

  std::atomic<uint64_t> flushes_asked_ = 0;
  GroupCommit flushes_;
  std::atomic<uint64_t> own_durable_ = 0;  // a sequence number of this node
  // The standby's own sequence numbers: the last it has flushed, and the last it may settle.
  std::atomic<uint64_t> flushed_token_ = 0;
  std::atomic<uint64_t> durable_on_both_token_ = 0;

  IoLock write_through_lock_;
  std::array<uint64_t, kMaxVolumes> written_through_{};  // under that lock
  IoLock repair_lock_;
};

}  // namespace dormouse
