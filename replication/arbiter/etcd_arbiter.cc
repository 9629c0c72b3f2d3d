// The pair's record in etcd: its key, and its value as JSON that an operator can read.
#include <nlohmann/json.hpp>

#include "replication/arbiter/arbiter.h"

namespace dormouse {
namespace {

using nlohmann::json;

std::string key_for(uint64_t pair_id) { return fmt::format("/dormouse/pairs/{:016x}", pair_id); }

json node_json(uint64_t id, const std::string& name) {
  return {{"name", name}, {"id", fmt::format("{:016x}", id)}};
}
uint64_t node_id(const json& node) {
  return std::stoull(node.at("id").get<std::string>(), nullptr, 16);
}

std::string encode(const peer::Membership& membership) {
  json in_sync = json::array({node_json(membership.active(), membership.active_name())});
  if (membership.standby() != 0)
    in_sync.push_back(node_json(membership.standby(), membership.standby_name()));
  return json{{"epoch", membership.epoch()},
              {"active", in_sync[0]},
              {"in_sync", in_sync},
              {"forced", membership.forced()}}
      .dump();
}

peer::Membership decode(const std::string& text) {
  const json record = json::parse(text);
  peer::Membership membership;
  membership.set_epoch(record.at("epoch").get<uint64_t>());
  membership.set_active(node_id(record.at("active")));
  membership.set_active_name(record.at("active").at("name").get<std::string>());
  membership.set_forced(record.value("forced", false));
  for (const json& node : record.at("in_sync")) {
    if (node_id(node) == membership.active()) continue;
    membership.set_standby(node_id(node));
    membership.set_standby_name(node.at("name").get<std::string>());
  }
  return membership;
}

class EtcdArbiter final : public Arbiter {
 public:
  explicit EtcdArbiter(std::unique_ptr<EtcdClient> client) : client_(std::move(client)) {}

  Result<Entry> read(uint64_t pair_id) override {
    TRY_ASSIGN(const EtcdClient::Value value, client_->get(key_for(pair_id)));
    if (value.revision == 0) return Entry{};
    try {
      return Entry{decode(value.bytes), value.revision};
    } catch (const std::exception& error) {
      return fail(Fault::io, "etcd's key {} is not a pair's record: {}", key_for(pair_id),
                  error.what());
    }
  }

  Result<bool> compare_and_swap(uint64_t pair_id, uint64_t revision,
                                const peer::Membership& next) override {
    return client_->compare_and_swap(key_for(pair_id), revision, encode(next));
  }

 private:
  const std::unique_ptr<EtcdClient> client_;
};

}  // namespace

Result<std::unique_ptr<Arbiter>> make_etcd_arbiter(const EtcdSettings& settings,
                                                   Duration request_limit) {
  TRY_ASSIGN(auto client, make_etcd_client(settings, request_limit));
  return std::make_unique<EtcdArbiter>(std::move(client));
}

}  // namespace dormouse
