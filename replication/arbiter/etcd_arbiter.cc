// A pair's record as JSON under one etcd key. docs/failover.md describes the fields.
#include <nlohmann/json.hpp>

#include "replication/arbiter/arbiter.h"

namespace dormouse {
namespace {

using nlohmann::json;

std::string key_for(uint64_t pair_id) { return fmt::format("/dormouse/pairs/{:016x}", pair_id); }

std::string to_hex(uint64_t number) { return fmt::format("{:016x}", number); }
uint64_t from_hex(const json& text) { return std::stoull(text.get<std::string>(), nullptr, 16); }

json node_json(uint64_t id, const std::string& name) {
  return {{"name", name}, {"id", to_hex(id)}};
}

std::string encode(const peer::PairRecord& record) {
  const peer::Membership& membership = record.membership();
  json in_sync = json::array({node_json(membership.active(), membership.active_name())});
  if (membership.standby() != 0)
    in_sync.push_back(node_json(membership.standby(), membership.standby_name()));
  json generations = json::array();
  for (const peer::Generation& generation : record.generations()) {
    generations.push_back({{"node", to_hex(generation.node())},
                           {"number", generation.number()},
                           {"token", to_hex(generation.token())},
                           {"sequence", generation.sequence()}});
  }
  return json{{"epoch", membership.epoch()}, {"active", in_sync[0]},
              {"in_sync", in_sync},          {"forced", membership.forced()},
              {"id", to_hex(record.id())},   {"serving", record.serving()},
              {"generations", generations}}
      .dump();
}

// Throws if the text is no record. The first release wrote only the membership.
peer::PairRecord decode(const std::string& text) {
  const json stored = json::parse(text);
  peer::PairRecord record;
  peer::Membership& membership = *record.mutable_membership();
  membership.set_epoch(stored.at("epoch").get<uint64_t>());
  membership.set_active(from_hex(stored.at("active").at("id")));
  membership.set_active_name(stored.at("active").at("name").get<std::string>());
  membership.set_forced(stored.value("forced", false));
  for (const json& node : stored.at("in_sync")) {
    if (from_hex(node.at("id")) == membership.active()) continue;
    membership.set_standby(from_hex(node.at("id")));
    membership.set_standby_name(node.at("name").get<std::string>());
  }
  record.set_id(from_hex(stored.value("id", json("0"))));
  record.set_serving(stored.value("serving", false));
  for (const json& entry : stored.value("generations", json::array())) {
    peer::Generation& generation = *record.add_generations();
    generation.set_node(from_hex(entry.at("node")));
    generation.set_number(entry.at("number").get<uint64_t>());
    generation.set_token(from_hex(entry.at("token")));
    generation.set_sequence(entry.at("sequence").get<uint64_t>());
  }
  return record;
}

class EtcdArbiter final : public Arbiter {
 public:
  explicit EtcdArbiter(std::unique_ptr<EtcdClient> client) : client_(std::move(client)) {}

  Result<Entry> read(uint64_t pair_id) override {
    TRY_ASSIGN(const EtcdClient::Value value, client_->get(key_for(pair_id)));
    if (value.revision == 0) return Entry();
    try {
      return Entry{decode(value.bytes), value.revision};
    } catch (const std::exception& error) {
      return fail(Fault::io, "etcd's key {} holds no record of a pair ({}); delete it",
                  key_for(pair_id), error.what());
    }
  }

  Result<bool> compare_and_swap(uint64_t pair_id, uint64_t revision,
                                const peer::PairRecord& next) override {
    return client_->compare_and_swap(key_for(pair_id), revision, encode(next));
  }

  Status check_writable(uint64_t pair_id) override {
    return client_->check_writable(key_for(pair_id));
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
