#include "tests/fuzz/nbd_exchange.h"

#include <array>
#include <random>

#include "server/nbd/negotiation.h"
#include "server/nbd/transmission.h"

namespace dormouse::testing {
namespace {

constexpr uint64_t kExportBytes = 64 * MiB;

class NbdExchange final : NbdBackend, NbdSession, NbdTaskOwner {
 public:
  NbdExchange(std::string_view client_bytes, uint32_t seed, bool with_faults)
      : unsent_(client_bytes), random_(seed), with_faults_(with_faults) {}

  NbdExchangeOutcome run(bool tls) {
    const std::optional<NbdTerms> terms = negotiate(tls);
    if (!terms) return {};
    transmission_.emplace(*terms, session(), static_cast<NbdTaskOwner&>(*this), memory_, [] {});
    for (int idle_rounds = 0; !transmission_->finished();) {
      idle_rounds = transmit_some() ? 0 : idle_rounds + 1;
      CHECK(idle_rounds < 4);
    }
    CHECK(pending_.empty());
    transmission_.reset();
    CHECK(memory_.buffers.held_bytes() == 0);
    return outcome_;
  }

 private:
  NbdSession& session() { return *this; }
  bool one_in(uint32_t count) { return random_() % count == 0; }

  // Returns false if the client has sent everything.
  bool receive_some() {
    const std::string_view part = unsent_.substr(0, 1 + random_() % (one_in(2) ? 40 : MiB));
    received_ += part;
    unsent_.remove_prefix(part.size());
    return !part.empty();
  }

  std::optional<NbdTerms> negotiate(bool tls) {
    NbdNegotiation negotiation(session(), tls);
    while (negotiation.stage() != NbdNegotiation::Stage::export_opened) {
      if (negotiation.stage() == NbdNegotiation::Stage::starting_tls) negotiation.tls_started();
      const size_t used = negotiation.take(received_);
      received_.erase(0, used);
      negotiation.output().clear();
      if (used == 0 && !negotiation.awaits_session() && !receive_some()) return std::nullopt;
    }
    return negotiation.terms();
  }

  // Returns false if nothing has happened.
  bool transmit_some() {
    NbdTransmission& transmission = transmission_.value();
    const size_t tasks_before = outcome_.tasks;
    const size_t used = transmission.take(received_);
    received_.erase(0, used);
    bool progress = used > 0 || outcome_.tasks > tasks_before || !pending_.empty() ||
                    transmission.needs_end_of_burst() || transmission.has_output();
    if (received_.size() < transmission.input_wanted()) {
      if (!receive_some()) transmission.stop_input();
      progress = true;
    }
    while (!pending_.empty() && !one_in(3)) {
      std::swap(pending_[random_() % pending_.size()], pending_.back());
      finish(*pending_.back());
      pending_.pop_back();
    }
    transmission.end_burst(false);
    std::array<iovec, 8> parts{};
    size_t offered = 0;
    for (const iovec& part : transmission.gather_output(parts)) offered += part.iov_len;
    const size_t sent = one_in(2) ? offered : random_() % (offered + 1);
    transmission.output_sent(sent);
    outcome_.reply_bytes += sent;
    memory_.buffers.wake_waiters();
    return progress;
  }

  void finish(NbdTask& task) {
    if (task.command.kind == NbdCommand::Kind::block_status) {
      for (size_t count = random_() % 600; count > 0; --count)
        task.command.extents.push_back(
            {static_cast<uint32_t>(random_() % 5000), count % 2 ? 3U : 0U});
    }
    const bool fails = with_faults_ && one_in(16);
    task.complete(!fails ? 0 : one_in(4) ? kDropClient : EIO);
  }

  std::unique_ptr<NbdSession> accept(int /*socket*/) override { return nullptr; }
  std::vector<std::string> export_names() override { return {"data"}; }

  Result<std::optional<NbdOffer>> open(const std::string& name, Purpose /*purpose*/) override {
    if (one_in(4)) return std::optional<NbdOffer>();
    if (name != "data") return fail(Fault::invalid, "there is no such export");
    return NbdOffer{"data", "a description", {.size_bytes = kExportBytes}};
  }

  void submit(NbdTask& task) override {
    const NbdCommand& command = task.command;
    CHECK(command.range.begin <= command.range.end && command.range.end <= kExportBytes);
    CHECK(command.data.empty() || command.data.size() == command.range.size());
    ++outcome_.tasks;
    one_in(2) ? finish(task) : pending_.push_back(&task);
  }

  void on_task_completed(NbdTask& task) override { transmission_.value().add_completed(task); }

  std::string_view unsent_;
  std::string received_;
  std::minstd_rand random_;
  const bool with_faults_;
  RequestMemory memory_{*this, 16 * MiB};
  std::optional<NbdTransmission> transmission_;
  std::vector<NbdTask*> pending_;
  NbdExchangeOutcome outcome_;
};

}  // namespace

NbdExchangeOutcome run_nbd_exchange(std::string_view client_bytes, bool requires_tls, uint32_t seed,
                                    bool with_faults) {
  return NbdExchange(client_bytes, seed, with_faults).run(requires_tls);
}

}  // namespace dormouse::testing
