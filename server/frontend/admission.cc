#include "server/frontend/admission.h"

namespace dormouse {
namespace {

// A refusal stays a problem for long enough that monitoring sees it, but for less once clients get
// in again.
constexpr Duration kRefusalShown = 60s;
constexpr Duration kRefusalShownOnceOver = 5s;

Status too_many_connections() {
  return fail(Fault::refused, "a node takes at most {} connections; close some",
              Admission::kMaxConnections);
}

}  // namespace

Status Admission::check_room(Demand demand) {
  if (clients_ >= kMaxConnections) return too_many_connections();
  Status room = check_host_has_room(demand);
  if (room.ok() && !runtime_.refill())
    room = fail(Fault::refused, "the host gives no more threads");
  if (room.ok()) return room;
  return fail(Fault::refused, "{}; raise that limit, {}", room.message(),
              demand.threads > 0 ? "close some connections, or lower node.threads"
                                 : "or close some connections");
}

Status Admission::enter() {
  if (++clients_ > kMaxConnections) {
    leave();
    note_refusal(too_many_connections().message());
    return too_many_connections();
  }
  const Lock lock(mutex_);
  entered_since_ = true;
  return {};
}

void Admission::note_refusal(const std::string& reason) {
  const Lock lock(mutex_);
  refusal_ = reason;
  refused_at_ = runtime_.now();
  entered_since_ = false;
}

void Admission::note_refusal_at_accept(const Status& why) {
  note_refusal(why.message());
  log_.note("a client was refused: " + why.message());
}

Problems Admission::problems() const {
  const Lock lock(mutex_);
  const Duration shown = entered_since_ ? kRefusalShownOnceOver : kRefusalShown;
  if (refusal_.empty() || runtime_.now() > refused_at_ + shown) return {};
  return {{"client-limit", "new clients are refused: " + refusal_}};
}

}  // namespace dormouse
