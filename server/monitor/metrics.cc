#include "server/monitor/metrics.h"

#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>

#include <nlohmann/json.hpp>

namespace dormouse {
namespace {

using Document = nlohmann::ordered_json;
using Labels = std::vector<prometheus::ClientMetric::Label>;

class Exposition {
 public:
  // A name that ends in _total is a counter.
  void add(const std::string& name, const char* help, const Document& value, Labels labels = {}) {
    const bool counter = name.ends_with("_total");
    prometheus::ClientMetric& metric = sample(
        name, help, counter ? prometheus::MetricType::Counter : prometheus::MetricType::Gauge,
        std::move(labels));
    metric.counter.value = metric.gauge.value =
        value.is_boolean() ? static_cast<double>(value.get<bool>()) : value.get<double>();
  }

  // Adds a series for each state. The series of the present state is 1, and the others are 0.
  void add_states(const std::string& name, const char* help, const Document& value,
                  const std::string& label, std::initializer_list<const char*> states,
                  const Labels& others = {}) {
    for (const char* state : states) {
      Labels labels = others;
      labels.push_back({label, state});
      add(name, help, value == state, std::move(labels));
    }
  }

  void add_latency(const char* operation, const LatencyHistogram& latency) {
    auto& histogram = sample("request_seconds", "Time to answer clients",
                             prometheus::MetricType::Histogram, {{"operation", operation}})
                          .histogram;
    const auto& bounds = LatencyHistogram::kBounds;
    for (size_t bucket = 0; bucket <= bounds.size(); ++bucket) {
      histogram.sample_count += latency.count(bucket);
      histogram.bucket.push_back(
          {histogram.sample_count, bucket < bounds.size()
                                       ? seconds(bounds.at(bucket))
                                       : std::numeric_limits<double>::infinity()});
    }
    histogram.sample_sum = latency.total_seconds();
  }

  std::string text() const { return prometheus::TextSerializer().Serialize(families_); }

 private:
  prometheus::ClientMetric& sample(const std::string& name, const char* help,
                                   prometheus::MetricType type, Labels labels) {
    const std::string full = "dormouse_" + name;
    auto family = std::find_if(families_.begin(), families_.end(),
                               [&](const auto& each) { return each.name == full; });
    if (family == families_.end()) family = families_.insert(family, {full, help, type, {}});
    return family->metric.emplace_back(prometheus::ClientMetric{.label = std::move(labels)});
  }

  std::vector<prometheus::MetricFamily> families_;
};

void add_volume(Exposition& out, const Document& volume) {
  const Labels labels{{"volume", volume["name"]}};
  out.add_states("volume_state", "Whether the volume can be served", volume["state"], "state",
                 {"online", "degraded", "offline"}, labels);
  out.add("volume_size_bytes", "Size of the volume", volume["size_bytes"], labels);
  out.add("dirty_bytes", "Not yet on this node's disk", volume["dirty_bytes"], labels);
  out.add("lost_ranges", "Corrupt dirty ranges with no good copy", volume["lost_ranges"].size(),
          labels);
  out.add("written_bytes_total", "Written to the volume", volume["written_bytes"], labels);
  for (const auto& tier : volume["read_bytes"].items())
    out.add("read_bytes_total", "Read by clients, by where it was found", tier.value(),
            {labels[0], {"tier", tier.key()}});
  const Document& disk = volume["disk"];
  out.add_states("disk_state", "Power state", disk["state"], "state",
                 {"awake", "asleep", "waking", "unknown"}, labels);
  out.add("disk_spin_ups_total", "Spin-ups", disk["spin_ups"], labels);
  out.add("disk_asleep_seconds_total", "Time asleep", disk["asleep_seconds"], labels);
  out.add("disk_estimated_joules_total", "Energy, estimated from the power model",
          disk["estimated_joules"], labels);
  out.add("disk_requests_total", "Requests to the disk", disk["requests"], labels);
  out.add("disk_errors_total", "Failed requests to the disk", disk["errors"], labels);
}

void add_problems(Exposition& out, const Document& problems) {
  std::map<std::string, int> by_impact{{"risk", 0}, {"outage", 0}, {"damage", 0}};
  // Two problems may have the same labels, and Prometheus refuses a series that comes twice.
  std::map<std::array<std::string, 3>, int> by_labels;
  for (const Document& problem : problems) {
    const auto impact = problem["impact"].get<std::string>();
    const auto volume = problem["volume"].is_null() ? "" : problem["volume"].get<std::string>();
    ++by_impact[impact];
    ++by_labels[{problem["kind"].get<std::string>(), volume, impact}];
  }
  // A series with empty labels keeps the metric present while nothing is wrong.
  if (problems.empty()) by_labels[{}] = 0;
  for (const auto& [impact, count] : by_impact)
    out.add("problems", "Problems in dormouse status, by impact", count, {{"impact", impact}});
  for (const auto& [labels, count] : by_labels) {
    out.add("problem", "Problems in dormouse status, by kind and volume", count,
            {{"kind", labels[0]}, {"volume", labels[1]}, {"impact", labels[2]}});
  }
}

}  // namespace

std::string metrics_text(const Document& status, const Latencies& latencies) {
  const Document& peer = status["peer"];
  const Document& cache = status["cache"];
  Exposition out;
  out.add_states("health", "The verdict of dormouse status", status["health"], "health",
                 {"safe", "single", "at-risk", "waiting", "damaged"});
  add_problems(out, status["problems"]);
  out.add_states("role", "This node's role", status["role"], "role",
                 {"single", "active", "standby", "waiting"});
  out.add("epoch", "Rises with each change of who serves", status["epoch"]);
  out.add("unprotected_bytes", "Dirty, and on this node alone", status["unprotected_bytes"]);
  if (status["topology"] != "single") {
    out.add_states("peer_state", "The peer as this node sees it", peer["state"], "state",
                   {"in-sync", "syncing", "absent"});
    out.add("mirror_batches_total", "Batches sent to the standby", peer["mirror"]["batches"]);
    out.add("mirror_records_total", "Records sent to the standby", peer["mirror"]["records"]);
    out.add("mirror_bytes_total", "Data sent to the standby", peer["mirror"]["bytes"]);
    out.add("mirror_rdma_work_requests_total", "Posted to the send queue",
            peer["mirror"]["rdma_work_requests"]);
    out.add("resync_left_bytes", "Still to copy", peer["resync"]["left_bytes"]);
    out.add("resync_sent_bytes_total", "Sent by resyncs", peer["resync"]["sent_bytes"]);
  }
  if (!status["etcd"].is_null())
    out.add("etcd_reachable", "The latest request to etcd was answered",
            status["etcd"]["problem"].is_null());
  out.add("ssd_written_bytes_total", "Written to the cache device", cache["written_bytes"]);
  out.add("free_sets", "Sets on the free list", cache["free_sets"]);
  out.add("log_fullness_ratio", "Writers wait at 0.8", cache["log_fullness"]);
  out.add("corrupt_clean_blocks_total", "Found in the cache, and dropped",
          cache["corrupt_clean_blocks"]);
  for (const Document& volume : status["volumes"]) add_volume(out, volume);
  for (size_t i = 0; i < Latencies::kNames.size(); ++i)
    out.add_latency(Latencies::kNames.at(i), latencies.histograms.at(i));
  return out.text();
}

}  // namespace dormouse
