#include "tests/support/oracle.h"

namespace dormouse::testing {

Oracle::Tick Oracle::begin_write(Range range, Bytes data) {
  ++now_;
  for (const Range part : Pieces(range, kSectorBytes)) {
    const Range sector = part.widen(kSectorBytes);
    std::vector<Value>& values = sectors_[sector.begin];
    if (values.empty()) values.push_back({std::string(kSectorBytes, '\0'), 0});
    std::erase_if(values, [&](const Value& value) { return value.replaced < flushed_; });
    for (size_t i = 0, count = values.size(); i < count; ++i) {
      if (values[i].replaced != kLive) continue;
      Value next{values[i].bytes, now_};
      const MutableBytes target = sector.slice(writable_bytes(next.bytes), part);
      data.empty() ? fill_zero(target) : copy_bytes(target, range.slice(data, part));
      values.push_back(std::move(next));
      if (part == sector) break;
    }
  }
  return now_;
}

void Oracle::acknowledge_write(Range range, Tick write, bool durable) {
  ++now_;
  for (const Range sector : Pieces(range.widen(kSectorBytes), kSectorBytes)) {
    std::vector<Value>& values = sectors_[sector.begin];
    if (durable) std::erase_if(values, [&](const Value& value) { return value.written != write; });
    for (Value& value : values) {
      if (value.written != write) value.replaced = std::min(value.replaced, now_);
    }
  }
}

void Oracle::forgive_unflushed() {
  for (auto& [address, values] : sectors_) {
    for (Value& value : values) {
      if (value.replaced > flushed_) value.replaced = kLive;
    }
  }
}

bool Oracle::is_mix_of(const std::vector<Value>& values, Bytes found) {
  for (size_t at = 0; at < found.size(); ++at) {
    const auto has_it = [&](const Value& value) {
      return value.replaced == kLive && text_bytes(value.bytes)[at] == found[at];
    };
    if (std::none_of(values.begin(), values.end(), has_it)) return false;
  }
  return true;
}

Status Oracle::check(Range range, Bytes found) const {
  for (const Range sector : Pieces(range, kSectorBytes)) {
    const Bytes bytes = range.slice(found, sector);
    const auto known = sectors_.find(sector.begin);
    if (known == sectors_.end() && all_zero(bytes)) continue;
    const char* verdict = "data that nobody wrote, or that was replaced long ago";
    for (size_t i = 0; known != sectors_.end() && i < known->second.size() && verdict != nullptr;
         ++i) {
      const Value& value = known->second[i];
      if (!same_bytes(text_bytes(value.bytes).first(bytes.size()), bytes)) continue;
      verdict = value.replaced == kLive ? nullptr : "old data: an acknowledged write is lost";
    }
    if (verdict != nullptr &&
        !(allows_mixed_sectors && known != sectors_.end() && is_mix_of(known->second, bytes)))
      return fail(Fault::corrupt, "volume {} at {} holds {}", volume_of(sector.begin),
                  offset_of(sector.begin), verdict);
  }
  return {};
}

}  // namespace dormouse::testing
