#include "server/drill/verifying_load.h"

namespace dormouse {
namespace {
using Kind = NbdRequest::Kind;
constexpr int kLoadDepth = 8;
constexpr uint64_t kMaxBlocks = 16384;
}  // namespace

Result<std::unique_ptr<VerifyingLoad>> VerifyingLoad::start(Runtime& runtime,
                                                            const RelayOptions& options,
                                                            bool writes) {
  std::unique_ptr<VerifyingLoad> load(new VerifyingLoad(runtime, options, writes));
  for (; !load->relay_.info(); load->relay_.poll_once()) TRY(load->relay_.failure());
  const uint64_t blocks = std::min(load->relay_.info()->size_bytes / kPageBytes, kMaxBlocks);
  if (blocks / 2 < kLoadDepth) return fail(Fault::invalid, "the volume is too small for a drill");
  load->blocks_.resize(blocks);
  load->thread_ = runtime.spawn("dm-load", [&own = *load] { own.run(); });
  return load;
}

VerifyingLoad::~VerifyingLoad() { stopping_ = true; }

VerifyingLoad::Tally VerifyingLoad::finish() {
  stopping_ = true;
  thread_.reset();
  return tally_;
}

std::string VerifyingLoad::contents(uint64_t number) const {
  std::string bytes(kPageBytes, '\0');
  uint64_t word = salt_ + (number << 40) + blocks_[number].version;
  for (size_t at = 0; at < kPageBytes; at += sizeof word) {
    word = word * 0x9e3779b97f4a7c15ULL + 1;
    copy_bytes(writable_bytes(bytes).subspan(at), bytes_of(word));
  }
  return bytes;
}

void VerifyingLoad::send(NbdRequest request, std::function<void()> on_success) {
  ++in_flight_;
  request.done = [this, began = runtime_.now(), on_success = std::move(on_success)](int error) {
    --in_flight_;
    tally_.longest_stall = std::max(tally_.longest_stall, runtime_.now() - began);
    error == 0 ? on_success() : void(++tally_.errors);
  };
  relay_.submit(std::move(request));
}

// If a block holds its last write, the earlier writes to that block count as verified too.
void VerifyingLoad::check(uint64_t number) {
  const auto data = std::make_shared<std::string>(kPageBytes, '\0');
  blocks_[number].busy = writes_;
  send({.kind = Kind::read, .range = Range::sized(number * kPageBytes, kPageBytes), .data = data},
       [this, number, data] {
         Block& block = blocks_[number];
         block.busy = false;
         if (block.version == 0) return;
         const uint64_t unverified = std::exchange(block.unverified, 0);
         if (*data == contents(number)) {
           tally_.writes_verified += unverified;
         } else {
           ++tally_.writes_lost;
           block.version = 0;
         }
       });
}

void VerifyingLoad::send_next() {
  if (!writes_) return check(0);
  if (++step_ % 64 == 0) return send({}, [] {});
  const uint64_t number = (step_ * 0x9e3779b97f4a7c15ULL >> 32) % blocks_.size();
  Block& block = blocks_[number];
  if (block.busy) return;
  // A block is read back before it is written again, since the next write would hide a loss.
  if (block.unverified > 0) return check(number);
  block.version = step_;
  block.busy = true;
  send({.kind = Kind::write,
        .range = Range::sized(number * kPageBytes, kPageBytes),
        .data = std::make_shared<std::string>(contents(number))},
       [&block] {
         block.busy = false;
         ++block.unverified;
       });
}

void VerifyingLoad::run() {
  const auto working = [&] { return relay_.failure().ok() && tally_.errors == 0; };
  while (!stopping_ && working()) {
    while (in_flight_ < (writes_ ? kLoadDepth : 1) && working()) send_next();
    relay_.poll_once();
    if (!writes_) runtime_.sleep(1ms);
  }
  while (in_flight_ > 0) relay_.poll_once();
  for (uint64_t number = 0; number < blocks_.size() && working(); ++number) {
    if (blocks_[number].version != 0) check(number);
    while (in_flight_ >= kLoadDepth) relay_.poll_once();
  }
  while (in_flight_ > 0) relay_.poll_once();
  tally_.failure = relay_.failure();
}

}  // namespace dormouse
