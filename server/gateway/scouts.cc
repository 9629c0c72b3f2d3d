#include "server/gateway/scouts.h"

#include <algorithm>

namespace dormouse {
namespace {
constexpr Duration kAnswerLimit = 5s;
}

void Scouts::watch(std::vector<pollfd>& watched) const {
  for (const Post& post : posts_)
    watched.push_back(post.link ? post.link->interest() : pollfd{-1, 0, 0});
}

Result<std::vector<Scouts::Sighting>> Scouts::advance(std::span<const pollfd> watched,
                                                      bool searching) {
  std::vector<Sighting> sightings;
  if (!searching && !searching_since_) return sightings;
  const Instant now = runtime_.now();
  searching_since_ = searching ? searching_since_.value_or(now) : std::optional<Instant>();
  for (size_t uri = 0; uri < posts_.size(); ++uri) {
    Post& post = posts_[uri];
    if (!searching) {
      post = {};
      continue;
    }
    if (post.link) {
      post.link->advance(watched[uri].revents);
    } else if (now >= post.next_at) {
      TRY_ASSIGN(post.link,
                 Link::dial(options_.uris[uri], options_, Link::Purpose::scout, {}, now));
    } else {
      continue;
    }
    const Link::State state = post.link->state();
    if (state == Link::State::ready) sightings.push_back({uri, post.link->info()});
    if (state == Link::State::ready || state == Link::State::dead ||
        now > post.link->dialed_at() + kAnswerLimit) {
      post.problem = state == Link::State::dead ? post.link->problem() : "no answer";
      post.link.reset();
      // Eager at first, when a takeover is likeliest.
      post.next_at = now + std::clamp<Duration>((now - *searching_since_) / 20, 10ms, 500ms);
    }
  }
  return sightings;
}

std::string Scouts::problems() const {
  std::string text;
  for (size_t uri = 0; uri < posts_.size(); ++uri)
    text += fmt::format("{}{}: {}", uri == 0 ? "" : "; ", options_.uris[uri], posts_[uri].problem);
  return text;
}

}  // namespace dormouse
