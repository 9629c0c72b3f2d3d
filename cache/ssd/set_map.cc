#include "cache/ssd/set_map.h"

#include <array>

namespace dormouse {

template <class Span, class Visitor>
void SetMap::for_entries(uint64_t page, Span bytes, Visitor visit) const {
  const uint64_t count = geometry_.sets_per_map_page();
  const uint64_t size = geometry_.map_entry_bytes();
  for (uint64_t i = 0; i < count && page * count + i < geometry_.set_count; ++i) {
    visit(static_cast<Slot>(page * count + i),
          bytes.subspan(Geometry::kMapPageHeaderBytes + i * size, size));
  }
}

uint64_t SetMap::page_checksum(uint64_t page, Bytes bytes) const {
  return page << 32 | checksum(bytes.subspan(Geometry::kMapPageHeaderBytes), cache_id_ + page);
}

bool SetMap::sound(uint64_t page, Bytes bytes) const {
  return dormouse::load<uint64_t>(bytes) == page_checksum(page, bytes);
}

void SetMap::seal(uint64_t page, MutableBytes bytes) const {
  copy_bytes(bytes, bytes_of(page_checksum(page, bytes)));
}

Status SetMap::load(LoadedMap& map, std::vector<CopyRepair>& repairs) const {
  const uint64_t size = geometry_.map_page_bytes();
  for (const Range pages : Pieces({0, geometry_.map_pages()}, pages_per_transfer())) {
    const std::array copies{Buffer(pages.size() * size), Buffer(pages.size() * size)};
    for (const int copy : {0, 1}) {
      const MutableBytes bytes = copies.at(static_cast<size_t>(copy)).span();
      if (!device_.read(offset(copy, pages.begin), bytes).ok()) fill_zero(bytes);
    }
    for (uint64_t page = pages.begin; page < pages.end; ++page) {
      const Bytes first = copies[0].span((page - pages.begin) * size, size);
      const Bytes second = copies[1].span((page - pages.begin) * size, size);
      const bool first_good = sound(page, first);
      if (!first_good && !sound(page, second)) {
        return fail(Fault::corrupt,
                    "both copies of page {} of the cache's set map are damaged, so it is unknown "
                    "which data is dirty",
                    page);
      }
      const Bytes good = first_good ? first : second;
      if (!same_bytes(first, second)) {
        repairs.push_back({offset(first_good ? 1 : 0, page), Buffer(size)});
        copy_bytes(repairs.back().bytes.span(), good);
      }
      for_entries(page, good, [&](Slot slot, Bytes entry) {
        if (!map.table.decode(slot, entry)) map.rejected.push_back(slot);
      });
    }
  }
  return {};
}

Status SetMap::write_empty() const {
  const uint64_t size = geometry_.map_page_bytes();
  for (const Range pages : Pieces({0, geometry_.map_pages()}, pages_per_transfer())) {
    const Buffer bytes = Buffer::zeroed(pages.size() * size);
    for (uint64_t i = 0; i < pages.size(); ++i) seal(pages.begin + i, bytes.span(i * size, size));
    for (const int copy : {0, 1}) TRY(device_.write(offset(copy, pages.begin), bytes.span()));
  }
  return {};
}

MapUpdate SetMap::encode(SetTable& table, const std::set<uint64_t>& pages) const {
  // Rewriting a few unchanged pages costs less than another request.
  constexpr uint64_t kBridgedPages = 8;
  Ranges runs;
  for (const uint64_t page : pages) {
    if (runs.empty() || page > runs.back().end + kBridgedPages ||
        runs.back().size() >= pages_per_transfer()) {
      runs.push_back({page, page});
    }
    runs.back().end = page + 1;
  }
  const uint64_t size = geometry_.map_page_bytes();
  MapUpdate update;
  for (const Range run : runs) {
    update.runs.push_back({run.begin, Buffer::zeroed(run.size() * size)});
    for (uint64_t page = run.begin; page < run.end; ++page) {
      const MutableBytes bytes = update.runs.back().bytes.span((page - run.begin) * size, size);
      for_entries(page, bytes, [&](Slot slot, MutableBytes entry) { table.encode(slot, entry); });
      seal(page, bytes);
    }
  }
  return update;
}

Status SetMap::write(const MapUpdate& update, int copy) const {
  for (const MapUpdate::Run& run : update.runs) {
    TRY(device_.write(offset(copy, run.first_page), run.bytes.span()));
  }
  return {};
}

}  // namespace dormouse
