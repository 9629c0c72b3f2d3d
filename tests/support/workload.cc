#include "tests/support/workload.h"

namespace dormouse::testing {

Workload::Workload(Cluster& cluster, size_t clients, Duration think_time, uint64_t requests_each)
    : cluster_(cluster) {
  for (size_t client = 0; client < clients; ++client) {
    threads_.push_back(cluster.runtime.spawn("client", [=, this] {
      for (uint64_t sent = 0; sent < requests_each && !stopping_ && verdict_.ok(); ++sent) {
        cluster_.runtime.sleep(
            Duration(pick(cluster_.random(), 0, static_cast<uint64_t>(2 * think_time.count()))));
        send_one(client, clients);
      }
    }));
  }
}

void Workload::stop() {
  stopping_ = true;
  finish();
}

void Workload::send_one(size_t client, size_t clients) {
  Random& random = cluster_.random();
  size_t node = random() % cluster_.size();
  const auto admits = [&](size_t index) {
    return cluster_.status(index) && cluster_.machine(index).life->pair->gate().admit().ok();
  };
  const auto other_than = [&](size_t index) { return (index + 1) % cluster_.size(); };
  if (!admits(node)) node = other_than(node);
  if (!admits(node)) return;

  // Stripes end inside pages and sets, so that neighbours share both.
  constexpr uint64_t kStripeBytes = 77 * Oracle::kSectorBytes;
  const Range volume = cluster_.volume(static_cast<VolumeId>(
      chance(random, 70) ? 0 : random() % cluster_.options.volume_bytes.size()));
  const uint64_t stripe_number =
      random() % (volume.size() / kStripeBytes / clients + 1) * clients + client;
  const Range stripe =
      Range::sized(volume.begin + stripe_number * kStripeBytes, kStripeBytes).clip(volume);
  if (stripe.empty()) return;
  Range range = Range::sized(pick(random, stripe.begin, stripe.end - 1),
                             pick(random, 1, chance(random, 70) ? 6 * KiB : kStripeBytes));
  range = (chance(random, 10) ? stripe
                              : range.widen(chance(random, 50)   ? kPageBytes
                                            : chance(random, 50) ? Oracle::kSectorBytes
                                                                 : 1))
              .clip(stripe);

  // Clients that are all stuck in writes could never catch a deposed node serving a stale read.
  const bool holding = cluster_.machine(node).life->pair->gate().holding();
  Status outcome;
  if (const uint64_t kind = random() % 100; kind < (holding ? 90 : 30)) {
    outcome = cluster_.read(node, range.widen(Oracle::kSectorBytes).clip(volume));
  } else if (kind < 42) {
    outcome = cluster_.flush(node);
  } else {
    const std::string data = kind < 50 ? "" : random_bytes(random, range.size());
    outcome = cluster_.write(node, range, text_bytes(data), chance(random, 8));
    if (outcome.ok()) ++acknowledged_writes_;
    // If the other node takes clients too, it has been replaced, and must not return the old data.
    if (outcome.ok() && other_than(node) != node && admits(other_than(node)) && chance(random, 50))
      outcome = cluster_.read(other_than(node), range.widen(Oracle::kSectorBytes).clip(volume));
  }
  const bool excused =
      cluster_.disks_have_failed && (outcome.is(Fault::io) || outcome.is(Fault::timeout));
  if (verdict_.ok() && !outcome.is(Fault::not_serving) && !excused) verdict_ = outcome;
}

}  // namespace dormouse::testing
