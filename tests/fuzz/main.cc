#include <sys/mman.h>

#include "cache/hdd/scsi.h"
#include "server/config/config.h"
#include "server/trace/trace.h"
#include "tests/fuzz/targets.h"

namespace dormouse::testing {
namespace {

void fuzz_config(FuzzedDataProvider& input) {
  const Descriptor file(memfd_create("config", 0));
  const std::string path = fmt::format("/proc/self/fd/{}", file.get());
  CHECK(write_file(path, input.ConsumeRemainingBytesAsString()).ok());
  Result<Config> config = load_config(path);
  CHECK(config.ok() ? !config->volumes.empty() : config.status().message().starts_with(path));
}

void fuzz_trace(FuzzedDataProvider& input) {
  auto trace = parse_trace(input.ConsumeRemainingBytesAsString());
  CHECK(!trace.ok() || (trace->back().at >= 0s && trace->back().range.end <= kMaxVolumeBytes));
}

void fuzz_sense(FuzzedDataProvider& input) {
  CHECK(parse_sense(input.ConsumeRemainingBytes<uint8_t>()).value_or(Sense()).key <= 0xF);
}

}  // namespace
}  // namespace dormouse::testing

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace dormouse::testing;
  static const auto kTarget = [] {
    const std::map<std::string, void (*)(FuzzedDataProvider&)> targets{
        {"cache", fuzz_cache}, {"config", fuzz_config}, {"nbd", fuzz_nbd},
        {"peer", fuzz_peer},   {"sense", fuzz_sense},   {"trace", fuzz_trace}};
    const char* name = std::getenv("DORMOUSE_FUZZ_TARGET");
    CHECK(name != nullptr && targets.contains(name));
    return targets.at(name);
  }();
  FuzzedDataProvider input(data, size);
  kTarget(input);
  return 0;
}
