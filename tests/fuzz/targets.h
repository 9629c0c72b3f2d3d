// The fuzz targets that need a simulated cluster. Each takes arbitrary bytes, which the product may
// refuse, but which must not make it crash, hang or exhaust memory. libFuzzer calls a target on one
// thread. make_seeds.py mirrors the order in which a target consumes its input, so change the two
// together.
#pragma once

#include <fuzzer/FuzzedDataProvider.h>

#include "cache/ring/record.h"

namespace dormouse::testing {

void fuzz_cache(FuzzedDataProvider& input);
void fuzz_nbd(FuzzedDataProvider& input);
void fuzz_peer(FuzzedDataProvider& input);

// The record's checksums are correct, since a fuzzer would never get past them otherwise.
inline Record fuzzed_record(FuzzedDataProvider& input, std::string& payloads) {
  Record record{.sequence = input.ConsumeIntegral<uint8_t>(),
                .epoch = input.ConsumeIntegralInRange<uint64_t>(0, 3)};
  record.kind = static_cast<RecordKind>(input.ConsumeIntegralInRange<uint32_t>(0, 6));
  if (record.kind == RecordKind::bulk_set) record.ring_offset = input.ConsumeIntegral<uint8_t>();
  record.address =
      address_of(input.ConsumeIntegralInRange<VolumeId>(0, 2),
                 input.ConsumeIntegral<uint64_t>() >> input.ConsumeIntegralInRange(0, 63));
  record.length = input.ConsumeIntegral<uint64_t>() >> input.ConsumeIntegralInRange(0, 63);
  const std::string payload(std::min<uint64_t>(record.payload_bytes(), 8 * KiB), 'x');
  record.payload_checksum = checksum(text_bytes(payload), offset_of(record.address));
  record.seal();
  payloads += payload;
  return record;
}

}  // namespace dormouse::testing
