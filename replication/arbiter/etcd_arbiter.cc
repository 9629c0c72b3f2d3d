// etcd's v3 API through its JSON gateway.
#include <httplib.h>
#include <openssl/evp.h>

#include <atomic>
#include <nlohmann/json.hpp>

#include "replication/arbiter/arbiter.h"

namespace dormouse {
namespace {

using nlohmann::json;

const unsigned char* as_unsigned(const std::string& text) {
  return reinterpret_cast<const unsigned char*>(text.data());
}

std::string to_base64(const std::string& text) {
  std::vector<unsigned char> out(4 * (text.size() / 3 + 1) + 1);
  const int size = EVP_EncodeBlock(out.data(), as_unsigned(text), static_cast<int>(text.size()));
  return {out.begin(), out.begin() + size};
}

// For text, which has no zero bytes: padding decodes to those.
std::string from_base64(const std::string& text) {
  std::vector<unsigned char> out(text.size() + 1);
  EVP_DecodeBlock(out.data(), as_unsigned(text), static_cast<int>(text.size()));
  return reinterpret_cast<const char*>(out.data());
}

std::string key_for(uint64_t pair_id) {
  return to_base64(fmt::format("/dormouse/pairs/{:016x}", pair_id));
}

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
  EtcdArbiter(EtcdSettings settings, Duration request_limit)
      : settings_(std::move(settings)), request_limit_(request_limit) {}

  // Tries every endpoint, beginning with the last that answered.
  Result<Entry> read(uint64_t pair_id) override {
    Status failure;
    const size_t first = preferred_;
    for (size_t i = 0; i < settings_.endpoints.size(); ++i) {
      const size_t endpoint = (first + i) % settings_.endpoints.size();
      Entry entry;
      failure =
          post(endpoint, "/v3/kv/range", {{"key", key_for(pair_id)}}, [&](const json& answer) {
            if (!answer.contains("kvs")) return;
            const json& found = answer.at("kvs").at(0);
            // 64-bit numbers arrive as strings.
            entry = {decode(from_base64(found.at("value"))),
                     std::stoull(found.at("mod_revision").get<std::string>())};
          });
      if (!failure.ok()) continue;
      preferred_ = endpoint;
      return entry;
    }
    return failure;
  }

  // Never repeated elsewhere: the caller reads again to learn what happened.
  Result<bool> compare_and_swap(uint64_t pair_id, uint64_t revision,
                                const peer::Membership& next) override {
    const json compare{{"key", key_for(pair_id)},
                       {"target", "MOD"},
                       {"result", "EQUAL"},
                       {"mod_revision", std::to_string(revision)}};
    const json put{
        {"request_put", {{"key", key_for(pair_id)}, {"value", to_base64(encode(next))}}}};
    bool swapped = false;
    TRY(post(preferred_, "/v3/kv/txn",
             {{"compare", json::array({compare})}, {"success", json::array({put})}},
             [&](const json& answer) {
               swapped = answer.value("succeeded", false);
             }));  // absent if false
    return swapped;
  }

  // The library's own reading of URLs fails on most IPv6 addresses.
  Result<std::unique_ptr<httplib::ClientImpl>> make_client(const std::string& url) const {
    const size_t begin = url.find("://") + 3;
    const size_t colon = url.rfind(':');
    std::string host = url.substr(begin, colon - begin);
    if (host.starts_with('[')) host = host.substr(1, host.size() - 2);
    const int port = std::stoi(url.substr(colon + 1));
    std::unique_ptr<httplib::ClientImpl> client =
        url.starts_with("https:") ? std::make_unique<httplib::SSLClient>(
                                        host, port, settings_.cert_file, settings_.key_file)
                                  : std::make_unique<httplib::ClientImpl>(host, port);
    if (!client->is_valid())
      return fail(Fault::invalid,
                  "{}: bad address, or unusable pair.etcd_cert_file or pair.etcd_key_file", url);
    if (!settings_.ca_file.empty()) client->set_ca_cert_path(settings_.ca_file);
    client->set_tcp_nodelay(true);
    client->set_connection_timeout(request_limit_);
    client->set_read_timeout(request_limit_);
    client->set_write_timeout(request_limit_);
    return client;
  }

 private:
  Status post(size_t endpoint, const char* path, const json& request,
              const std::function<void(const json&)>& use) const {
    const std::string& url = settings_.endpoints[endpoint];
    try {
      TRY_ASSIGN(const auto client, make_client(url));
      const httplib::Result response = client->Post(path, request.dump(), "application/json");
      if (!response)
        return fail(Fault::io, "etcd at {}: {} error", url, httplib::to_string(response.error()));
      if (response->status != 200)
        return fail(Fault::io, "etcd at {}: HTTP {}: {:.200}", url, response->status,
                    response->body);
      const json answer = json::parse(response->body);
      if (!answer.contains("header")) return fail(Fault::io, "{} is not etcd", url);
      use(answer);
      return {};
    } catch (const std::exception& error) {
      return fail(Fault::io, "etcd at {}: {}", url, error.what());
    }
  }

  const EtcdSettings settings_;
  const Duration request_limit_;
  std::atomic<size_t> preferred_ = 0;
};

}  // namespace

Result<std::unique_ptr<Arbiter>> make_etcd_arbiter(const EtcdSettings& settings,
                                                   Duration request_limit) {
  auto arbiter = std::make_unique<EtcdArbiter>(settings, request_limit);
  for (const std::string& url : settings.endpoints) TRY(arbiter->make_client(url));
  return arbiter;
}

}  // namespace dormouse
