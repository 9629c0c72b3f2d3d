// Recovery: the root, the set map and the log.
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
void damage_root(FuzzedDataProvider& input, Medium& ssd) {
  std::string root = ssd.peek(Range::sized(Geometry::root_offset(0), kPageBytes));
  const MutableBytes body =
      writable_bytes(root).subspan(24, load<uint32_t>(text_bytes(root).subspan(12)));
  scribble(input, body);
  copy_bytes(writable_bytes(root).subspan(16),
             bytes_of(uint64_t{checksum(body, uint64_t{kFormatVersion} << 32 | body.size())}));
  ssd.poke(Geometry::root_offset(0), text_bytes(root));
}

void damage_map(FuzzedDataProvider& input, Medium& ssd, const Root& root) {
  std::string page = ssd.peek(Range::sized(root.geometry.map_offset(0), kPageBytes));
  const MutableBytes entries = writable_bytes(page).subspan(Geometry::kMapPageHeaderBytes);
  scribble(input, entries.first(4 * root.geometry.map_entry_bytes()));
  copy_bytes(writable_bytes(page), bytes_of(uint64_t{checksum(entries, root.cache_id)}));
  ssd.poke(root.geometry.map_offset(0), text_bytes(page));
}

void forge_frame(FuzzedDataProvider& input, Medium& ssd, const Root& root, uint64_t position) {
  std::string payloads;
  Batch batch;
  for (int count = input.ConsumeIntegralInRange(0, 4); count > 0; --count)
    batch.records.push_back(fuzzed_record(input, payloads));
  batch.payload = text_bytes(payloads);
  FrameHeader header{.position = position,
                     .session = root.log.session,
                     .durable = input.ConsumeIntegral<uint16_t>(),
                     .last_sequence = input.ConsumeIntegral<uint64_t>(),
                     .accounted_sequence = input.ConsumeIntegral<uint64_t>()};
  const Buffer frame(frame_bytes_for(batch));
  encode_frame(header, batch, root.cache_id, frame.span());
  if (input.ConsumeBool()) scribble(input, frame.span());
  ssd.poke(root.geometry.log_offset() + position, frame.span());
}

}  // namespace

void fuzz_cache(FuzzedDataProvider& input) {
  Scheduler scheduler(1);
  scheduler.run(1h, [&](Runtime& runtime) {
    Cluster cluster(scheduler, runtime, {.volume_bytes = {64 * KiB, 5120}});
    cluster.set_up();
    const std::string data(20 * KiB, 'd');
    CHECK(cluster.write(0, {0, data.size()}, text_bytes(data)).ok() &&
          cluster.engine().drain().ok());
    CHECK(cluster.write(0, {100, 200}, text_bytes(data).first(100), true).ok());
    const Root root = cluster.engine().store().root();
    const uint64_t head = cluster.engine().store().log.position().head;
    cluster.kill(0);

    Medium& ssd = *cluster.machine(0).ssd;
    if (input.ConsumeBool()) damage_root(input, ssd);
    if (input.ConsumeBool()) damage_map(input, ssd, root);
    if (input.ConsumeBool()) forge_frame(input, ssd, root, head);
    if (!cluster.start(0).ok()) return;
    std::ignore = cluster.read(0, cluster.volume(0));
    std::ignore = cluster.write(0, {0, data.size()}, text_bytes(data), true);
    std::ignore = cluster.engine().drain();
  });
}

}  // namespace dormouse::testing
