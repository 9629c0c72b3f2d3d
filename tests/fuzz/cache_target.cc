// Fuzzes recovery: damages the superblock, the set map, the log and the ring of a killed node, and
// then starts the node.
#include "tests/fuzz/targets.h"
#include "tests/support/cluster.h"

namespace dormouse::testing {
namespace {

void scribble(FuzzedDataProvider& input, MutableBytes bytes) {
  for (int count = input.ConsumeIntegralInRange(1, 4); count > 0; --count) {
    bytes[input.ConsumeIntegralInRange<size_t>(0, bytes.size() - 1)] =
        std::byte{input.ConsumeIntegral<uint8_t>()};
  }
}

// The layouts are those of docs/disk-format.md.
void damage_superblock(FuzzedDataProvider& input, Medium& ssd) {
  std::string superblock = ssd.peek(Range::sized(Geometry::superblock_offset(0), kPageBytes));
  const MutableBytes body =
      writable_bytes(superblock).subspan(24, load<uint32_t>(text_bytes(superblock).subspan(12)));
  scribble(input, body);
  copy_bytes(writable_bytes(superblock).subspan(16),
             bytes_of(uint64_t{checksum(body, uint64_t{kFormatVersion} << 32 | body.size())}));
  ssd.poke(Geometry::superblock_offset(0), text_bytes(superblock));
}

void damage_map(FuzzedDataProvider& input, Medium& ssd, const Superblock& superblock) {
  std::string page = ssd.peek(Range::sized(superblock.geometry.map_offset(0), kPageBytes));
  const MutableBytes entries = writable_bytes(page).subspan(Geometry::kMapPageHeaderBytes);
  scribble(input, entries.first(4 * superblock.geometry.map_entry_bytes()));
  copy_bytes(writable_bytes(page), bytes_of(uint64_t{checksum(entries, superblock.cache_id)}));
  ssd.poke(superblock.geometry.map_offset(0), text_bytes(page));
}

void forge_frame(FuzzedDataProvider& input, Medium& ssd, const Superblock& superblock,
                 uint64_t position) {
  std::string payloads;
  Batch batch;
  for (int count = input.ConsumeIntegralInRange(0, 4); count > 0; --count)
    batch.records.push_back(fuzzed_record(input, payloads));
  if (input.ConsumeBool()) {
    const uint64_t unit = superblock.geometry.set_bytes >> input.ConsumeIntegralInRange(0, 1);
    const BulkSet bulk_set{Range::sized(input.ConsumeIntegral<uint8_t>() * unit, unit),
                           input.ConsumeIntegral<uint8_t>(),
                           std::vector<uint32_t>(input.ConsumeIntegralInRange<size_t>(3, 5))};
    std::vector<std::byte> payload;
    batch.records.push_back(bulk_set.encode(input.ConsumeIntegral<uint8_t>(), payload));
    payloads.append(reinterpret_cast<const char*>(payload.data()), payload.size());
  }
  batch.payload = text_bytes(payloads);
  FrameHeader header{.position = position,
                     .incarnation = superblock.log.incarnation,
                     .durable = input.ConsumeIntegral<uint16_t>(),
                     .last_sequence = input.ConsumeIntegral<uint64_t>(),
                     .accounted_sequence = input.ConsumeIntegral<uint64_t>()};
  const Buffer frame(frame_bytes_for(batch));
  encode_frame(header, batch, superblock.cache_id, frame.span());
  if (input.ConsumeBool()) scribble(input, frame.span());
  ssd.poke(superblock.geometry.log_offset() + position, frame.span());
}

const Cluster::Options kOptions{.volume_bytes = {64 * KiB, 5120}};
const std::string kData(20 * KiB, 'd');

// The devices of a killed node that has data in its sets, its log and its ring. They are made once,
// and copied for each input.
struct KilledNode {
  KilledNode() {
    Scheduler scheduler(1);
    scheduler.run(1h, [&](Runtime& runtime) {
      Cluster cluster(scheduler, runtime, kOptions);
      cluster.set_up();
      const Bytes data = text_bytes(kData);
      CHECK(cluster.write(0, {0, data.size()}, data).ok() && cluster.engine().admin().drain().ok());
      CHECK(cluster.write(0, Range::sized(32 * KiB, data.size()), data, true).ok());
      CHECK(cluster.write(0, {100, 200}, data.first(100), true).ok());
      CHECK(cluster.write(0, {300, 400}, data.first(100)).ok());
      superblock = cluster.engine().status().superblock();
      head = cluster.engine().components().store->log.position().head;
      cluster.kill(0);
      machine = std::move(cluster.machine(0));
    });
  }

  Cluster::Machine machine;
  Superblock superblock;
  uint64_t head = 0;
};

}  // namespace

void fuzz_cache(FuzzedDataProvider& input) {
  static const KilledNode kKilled;
  Scheduler scheduler(1);
  scheduler.run(1h, [&](Runtime& runtime) {
    Cluster cluster(scheduler, runtime, kOptions);
    Cluster::Machine& machine = cluster.machine(0);
    machine.ssd = kKilled.machine.ssd->clone();
    machine.disks[0] = kKilled.machine.disks[0]->clone();
    machine.ring = kKilled.machine.ring;

    if (input.ConsumeBool()) damage_superblock(input, *machine.ssd);
    if (input.ConsumeBool()) damage_map(input, *machine.ssd, kKilled.superblock);
    if (input.ConsumeBool()) forge_frame(input, *machine.ssd, kKilled.superblock, kKilled.head);
    if (input.ConsumeBool())
      scribble(input, writable_bytes(machine.ring).first(kPageBytes + 8 * sizeof(Record)));
    if (!cluster.start(0).ok()) return;
    std::ignore = cluster.read(0, cluster.volume(0));
    std::ignore = cluster.write(0, {0, kData.size()}, text_bytes(kData), true);
    std::ignore = cluster.engine().admin().drain();
  });
}

}  // namespace dormouse::testing
