#include "replication/link/host_lookup.h"

#include <netdb.h>

#include <array>
#include <thread>

namespace dormouse {
namespace {

constexpr Duration kAddressLifetime = 30s;

Result<HostLookup::Addresses> look_up_host(const std::string& host) {
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error = getaddrinfo(host.c_str(), nullptr, &hints, &found); error != 0)
    return fail(Fault::io, "cannot look up its name: {}", gai_strerror(error));
  HostLookup::Addresses addresses;
  for (const addrinfo* entry = found; entry != nullptr; entry = entry->ai_next) {
    std::array<char, NI_MAXHOST> text{};
    if (getnameinfo(entry->ai_addr, entry->ai_addrlen, text.data(), text.size(), nullptr, 0,
                    NI_NUMERICHOST) != 0)
      continue;
    addresses.push_back(entry->ai_family == AF_INET6 ? fmt::format("[{}]", text.data())
                                                     : std::string(text.data()));
  }
  freeaddrinfo(found);
  if (addresses.empty()) return fail(Fault::io, "its name has no address");
  return addresses;
}

}  // namespace

Result<HostLookup::Addresses> HostLookup::addresses() {
  const Instant now = std::chrono::steady_clock::now();
  const Lock lock(mutex_);
  if (pending_.valid() && pending_.wait_for(0s) == std::future_status::ready) {
    Result<Addresses> found = pending_.get();
    if (!found.ok() && known_.empty()) return found;
    if (found.ok()) known_ = std::move(*found);
    expires_at_ = now + kAddressLifetime;
  }
  if (pending_.valid() || now < expires_at_) return known_;

  // The thread shares only the result with this object, so the thread may outlive the object.
  std::packaged_task<Result<Addresses>()> task([host = host_] { return look_up_host(host); });
  std::future<Result<Addresses>> result = task.get_future();
  try {
    std::thread(std::move(task)).detach();
    pending_ = std::move(result);
  } catch (const std::system_error& error) {
    if (known_.empty()) return fail(Fault::io, "cannot look up its name: {}", error.what());
  }
  return known_;
}

void HostLookup::expire() {
  const Lock lock(mutex_);
  expires_at_ = {};
}

}  // namespace dormouse
