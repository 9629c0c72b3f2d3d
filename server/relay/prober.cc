#include "server/relay/prober.h"

#include <algorithm>

namespace dormouse {
namespace {
constexpr Duration kAnswerLimit = 5s;
}

Status Prober::open(const RelayOptions& options) {
  for (const std::string& uri : options.uris) {
    TRY_ASSIGN(auto server,
               RemoteServer::open(uri, {options.tls_psk_file, options.tls_certificates}));
    targets_.push_back({std::move(server)});
  }
  return {};
}

void Prober::watch(std::vector<pollfd>& watched) const {
  for (const Target& target : targets_)
    watched.push_back(target.connection ? target.connection->interest() : pollfd{-1, 0, 0});
}

std::vector<Prober::Answer> Prober::advance(std::span<const pollfd> watched, bool searching) {
  std::vector<Answer> answers;
  if (!searching && !searching_since_) return answers;
  const Instant now = runtime_.now();
  searching_since_ = searching ? searching_since_.value_or(now) : std::optional<Instant>();
  for (size_t uri = 0; uri < targets_.size(); ++uri) {
    Target& target = targets_[uri];
    if (!searching) {
      target = {std::move(target.server)};
      continue;
    }
    if (target.connection) {
      target.connection->advance(watched[uri].revents);
    } else if (now >= target.next_at) {
      target.connection =
          RemoteConnection::dial(*target.server, RemoteConnection::Purpose::probe, {}, now);
    } else {
      continue;
    }
    const RemoteConnection::State state = target.connection->state();
    const Instant asked_at = target.connection->dialed_at();
    if (state == RemoteConnection::State::ready) {
      answers.push_back({uri, asked_at, target.connection->info()});
    } else if (state == RemoteConnection::State::dead || now > asked_at + kAnswerLimit) {
      if (target.connection->failed_verification())
        answers.push_back({uri, asked_at, std::nullopt});
      target.problem =
          state == RemoteConnection::State::dead ? target.connection->problem() : "no answer";
      target.server->try_next_address();
    } else {
      continue;
    }
    target.connection.reset();
    // Probes are frequent at the start of a search, when a takeover is likeliest, and then back
    // off.
    target.next_at = now + std::clamp<Duration>((now - *searching_since_) / 20, 10ms, 500ms);
  }
  return answers;
}

std::string Prober::problems() const {
  std::string text;
  for (const Target& target : targets_)
    text += fmt::format("{}{}: {}", text.empty() ? "" : "; ", target.server->uri().text,
                        target.problem);
  return text;
}

}  // namespace dormouse
