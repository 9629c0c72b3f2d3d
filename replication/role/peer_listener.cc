#include "replication/role/peer_listener.h"

namespace dormouse {

Status PeerListener::bind() {
  auto listener = context_.network.listen(context_.settings.listen);
  const bool address_is_missing = listener.status().is(Fault::timeout);
  if (failure_.exchange(listener.status()).ok() && address_is_missing)
    context_.runtime.warn("pair.listen: {}; waiting for it", listener.status().message());
  if (address_is_missing) return {};
  TRY(listener.status().within("pair.listen"));
  service_ = std::make_unique<PeerService>(context_, pair_state_, handler_, std::move(*listener));
  return {};
}

void PeerListener::start() {
  if (service_) service_->start();
}

void PeerListener::retry() {
  if (service_ || !bind().ok() || !service_) return;
  service_->start();
  context_.runtime.info("listening on {}", context_.settings.listen.text());
}

void PeerListener::stop() {
  if (service_) service_->stop();
}

Problems PeerListener::problems() const {
  const Status failure = failure_.get();
  if (failure.ok()) return {};
  return {
      {"listen-pending", failure.message() + "; waiting for the address of pair.listen to appear"}};
}

}  // namespace dormouse
