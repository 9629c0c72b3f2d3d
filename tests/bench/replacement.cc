// The DRAM tier's replacement policy beside LRU and FIFO, on block traces: page hits, by capacity.
//
// usage: dormouse-bench-replacement TRACE...
#include <list>
#include <unordered_map>

#include "cache/base/posix.h"
#include "cache/dram/s3_fifo.h"
#include "server/trace/trace.h"

namespace dormouse::bench {
namespace {

using Trace = std::vector<TraceRequest>;

// `use(page address)` says whether it hit. Writes fill the cache, and only reads are counted.
template <class Use>
double read_hit_percent(const Trace& trace, Use use) {
  double reads = 0;
  double hits = 0;
  for (const TraceRequest& request : trace) {
    for (const Range page : Pieces(request.range.widen(kPageBytes), kPageBytes)) {
      const bool hit = use(page.begin);
      reads += request.write ? 0 : 1;
      hits += hit && !request.write ? 1 : 0;
    }
  }
  return 100 * hits / std::max(reads, 1.0);
}

double s3_fifo(const Trace& trace, size_t capacity) {
  std::vector<Page> pages(capacity);
  std::unordered_map<Address, Page*> table;
  S3Fifo policy(capacity);
  return read_hit_percent(trace, [&](Address address) {
    if (const auto found = table.find(address); found != table.end()) {
      found->second->note_use();
      return true;
    }
    const bool full = table.size() == capacity;
    Page* page = full ? policy.take_victim() : &pages[table.size()];
    if (full) table.erase(page->address);
    page->address = address;
    page->uses = 0;
    policy.admit(table[address] = page);
    return false;
  });
}

double queue(const Trace& trace, size_t capacity, bool move_on_hit) {
  std::list<Address> order;
  std::unordered_map<Address, std::list<Address>::iterator> table;
  return read_hit_percent(trace, [&](Address address) {
    if (const auto found = table.find(address); found != table.end()) {
      if (move_on_hit) order.splice(order.end(), order, found->second);
      return true;
    }
    table[address] = order.insert(order.end(), address);
    if (order.size() > capacity) {
      table.erase(order.front());
      order.pop_front();
    }
    return false;
  });
}

Status compare_policies(const std::string& path) {
  TRY_ASSIGN(std::string bytes, read_file(path, 8 * GiB));
  TRY_ASSIGN(const Trace trace, parse_trace(std::move(bytes)));
  for (const uint64_t memory : {MiB, 4 * MiB, 16 * MiB, 64 * MiB, 256 * MiB}) {
    const size_t capacity = memory / kPageBytes;
    fmt::print("{} {:>8}: S3-FIFO {:5.1f}%  LRU {:5.1f}%  FIFO {:5.1f}%\n", path,
               format_size(memory), s3_fifo(trace, capacity), queue(trace, capacity, true),
               queue(trace, capacity, false));
  }
  return {};
}

}  // namespace
}  // namespace dormouse::bench

int main(int argc, char** argv) {
  for (const char* path : std::span(argv, static_cast<size_t>(argc)).subspan(1)) {
    const dormouse::Status outcome = dormouse::bench::compare_policies(path);
    if (outcome.ok()) continue;
    std::fprintf(stderr, "%s\n", outcome.message().c_str());
    return 1;
  }
}
