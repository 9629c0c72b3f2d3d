#include "replication/session/session_tasks.h"

#include "replication/session/copier.h"
#include "replication/session/pairing.h"

namespace dormouse {
namespace {
constexpr Duration kFlushBothInterval = 100ms;
constexpr Duration kRepairInterval = 1s;
constexpr Duration kHintInterval = 10s;
}  // namespace

Status keep_durable_on_both(ReplicationPort& engine, Replica& replica) {
  // The standby gets records from the resync as well as from the stream, so its progress counts
  // too.
  std::pair<uint64_t, uint64_t> flushed{UINT64_MAX, 0};
  for (;;) {
    const std::pair<uint64_t, uint64_t> progress{engine.records.last_sequence(),
                                                 replica.flushed_token()};
    if (std::exchange(flushed, progress) != progress) TRY(replica.make_durable_on_both());
    TRY(replica.link().closer.sleep(kFlushBothInterval));
  }
}

Status keep_repaired(PairContext& context, Replica& replica, MirrorCounters& counters) {
  ReplicationPort& engine = context.engine;
  Copier copier(context, replica, counters);
  for (;;) {
    TRY(replica.link().closer.sleep(kRepairInterval));
    peer::Request request;
    request.mutable_lost_ranges();
    TRY_ASSIGN(const peer::Reply reply, replica.link().client.call(request, kDiskRequestLimit));
    RangeSet theirs;
    theirs.add(from_wire(reply.ranges()));
    RangeSet ours;
    ours.add(engine.contents.lost_ranges());
    for (const Volume* volume : engine.status.volumes().all()) {
      // What neither node can read stays lost, and is listed in status.
      for (const Range range : ours.within(volume->range())) std::ignore = replica.repair(range);
      for (const Range range : theirs.within(volume->range())) {
        for (const Range piece : Pieces(range, kCopyPieceBytes))
          std::ignore = copier.copy_some(piece, false);
      }
    }
  }
}

Status keep_standby_warm(PairContext& context, Replica& replica) {
  ReplicationPort& engine = context.engine;
  for (std::optional<uint64_t> told_at;;) {
    TRY(replica.link().closer.sleep(kHintInterval));
    uint64_t missed = 0;
    for (const Volume* volume : engine.status.volumes().all())
      missed += volume->read_from_disk.total();
    if (std::exchange(told_at, missed) == missed) continue;
    const Ranges hot = engine.maintenance.hottest_ranges(
        std::min<uint64_t>(engine.status.geometry().set_count / 2, kMaxOutOfSyncRuns));
    peer::Request request;
    *request.mutable_hot() = to_wire(hot);
    TRY(replica.link().client.call(request, context.settings.slow_timeout));
  }
}

}  // namespace dormouse
