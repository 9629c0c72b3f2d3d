#include "server/relay/prober.h"

#include <algorithm>

namespace dormouse {
namespace {
constexpr Duration kAnswerLimit = 5s;
}

Status Scouts::open(const RelayOptions& options) {
  for (const std::string& uri : options.uris) {
    TRY_ASSIGN(auto server,
               RemoteServer::open(uri, {options.tls_psk_file, options.tls_certificates}));
    posts_.push_back({std::move(server)});
  }
  return {};
}

void Scouts::watch(std::vector<pollfd>& watched) const {
  for (const Post& post : posts_)
    watched.push_back(post.link ? post.link->interest() : pollfd{-1, 0, 0});
}

std::vector<Scouts::Sighting> Scouts::advance(std::span<const pollfd> watched, bool searching) {
  std::vector<Sighting> sightings;
  if (!searching && !searching_since_) return sightings;
  const Instant now = runtime_.now();
  searching_since_ = searching ? searching_since_.value_or(now) : std::optional<Instant>();
  for (size_t uri = 0; uri < posts_.size(); ++uri) {
    Post& post = posts_[uri];
    if (!searching) {
      post = {std::move(post.server)};
      continue;
    }
    if (post.link) {
      post.link->advance(watched[uri].revents);
    } else if (now >= post.next_at) {
      post.link = Link::dial(*post.server, Link::Purpose::scout, {}, now);
    } else {
      continue;
    }
    const Link::State state = post.link->state();
    const Instant asked_at = post.link->dialed_at();
    if (state == Link::State::ready) {
      sightings.push_back({uri, asked_at, post.link->info()});
    } else if (state == Link::State::dead || now > asked_at + kAnswerLimit) {
      if (post.link->failed_verification()) sightings.push_back({uri, asked_at, std::nullopt});
      post.problem = state == Link::State::dead ? post.link->problem() : "no answer";
      post.server->try_next_address();
    } else {
      continue;
    }
    post.link.reset();
    // Eager at first, when a takeover is likeliest.
    post.next_at = now + std::clamp<Duration>((now - *searching_since_) / 20, 10ms, 500ms);
  }
  return sightings;
}

std::string Scouts::problems() const {
  std::string text;
  for (const Post& post : posts_)
    text +=
        fmt::format("{}{}: {}", text.empty() ? "" : "; ", post.server->uri().text, post.problem);
  return text;
}

}  // namespace dormouse
