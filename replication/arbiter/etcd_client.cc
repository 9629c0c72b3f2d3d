// Chooses among etcd's endpoints, and decides how long to wait for them.
#include "replication/arbiter/etcd_client.h"

#include <algorithm>

#include "replication/arbiter/etcd_endpoint.h"

namespace dormouse {
namespace {

constexpr Duration kMostEtcdTimeout = 5s;
// An endpoint that has answered within this time is taken to be alive.
constexpr Duration kRecentEtcdAnswer = 1s;

class MultiEndpointClient final : public EtcdClient {
 public:
  MultiEndpointClient(EtcdSettings settings, Duration least_timeout)
      : settings_(std::move(settings)),
        least_timeout_(least_timeout),
        most_timeout_(std::max(least_timeout, kMostEtcdTimeout)),
        timeout_(least_timeout),
        cluster_ids_(settings_.endpoints.size()) {}

  Status prepare() {
    if (settings_.endpoints.empty()) return fail(Fault::invalid, "pair.etcd names no endpoint");
    TRY(initialize_http());
    for (const EtcdUrl& url : settings_.endpoints)
      endpoints_.push_back(std::make_unique<EtcdEndpoint>(url, settings_));
    return current_credentials().status();
  }

  Result<Value> get(const std::string& key) override {
    TRY_ASSIGN(Answer answer, read(key, Ask::until_one_answers));
    return Value{std::move(answer.reply.value), answer.reply.revision};
  }

  Result<bool> compare_and_swap(const std::string& key, uint64_t revision,
                                const std::string& bytes) override {
    const EtcdRequest swap{EtcdRequest::Kind::swap, key, bytes, revision};
    if (const std::optional<size_t> endpoint = recently_answered()) {
      bool may_have_run = false;
      Result<bool> swapped = write(*endpoint, swap, current_limits(), &may_have_run);
      if (swapped.ok() || may_have_run) return swapped;
    }
    // A swap must not be sent twice, so a read first finds an endpoint that works, and which
    // protocol that endpoint speaks.
    TRY_ASSIGN(const Answer answer, read(key, Ask::until_one_answers));
    return write(answer.endpoint, swap, ample_limits());
  }

  Status check_writable(const std::string& key) override {
    TRY_ASSIGN(const Answer answer, read(key, Ask::all));
    for (size_t endpoint = 0; endpoint < endpoints_.size(); ++endpoint)
      TRY(check_cluster(endpoint));
    // The dummy swap carries the present value, so that etcd checks it against the quota as it
    // would a real swap.
    return write(answer.endpoint, {EtcdRequest::Kind::dummy_swap, key, answer.reply.value},
                 ample_limits())
        .status();
  }

 private:
  enum class Ask { until_one_answers, all };
  struct Answer {
    size_t endpoint = 0;
    EtcdReply reply;
  };

  // Starts with the endpoint that answered last. Whenever an endpoint fails, or is silent for the
  // least timeout, the next one is asked as well. A hung endpoint therefore costs little time, and
  // a slow endpoint is still heard.
  Result<Answer> read(const std::string& key, Ask ask) {
    TRY_ASSIGN(const auto credentials, current_credentials());
    const EtcdAttempt::Limits limits = current_limits();
    const size_t count = endpoints_.size();
    const size_t first = preferred();
    HttpLoop loop;
    std::vector<std::unique_ptr<EtcdAttempt>> attempts(count);
    std::vector<Status> failures(count);
    std::optional<Answer> answer;
    size_t started = 0;
    size_t ended = 0;
    Instant next_start = now();
    // Once an endpoint has answered, the others are given only a little longer.
    Instant stop_waiting_at = kNever;
    while (ended < count && now() < stop_waiting_at) {
      if (started < count && now() >= next_start) {
        const size_t endpoint = (first + started++) % count;
        attempts[endpoint] = std::make_unique<EtcdAttempt>(loop, *endpoints_[endpoint], credentials,
                                                           EtcdRequest{.key = key}, limits);
        if (ask != Ask::all) next_start = now() + least_timeout_;
      }
      Instant due = stop_waiting_at;
      for (size_t endpoint = 0; endpoint < count; ++endpoint) {
        if (attempts[endpoint] == nullptr) continue;
        std::optional<Result<EtcdReply>> outcome = attempts[endpoint]->advance();
        if (!outcome) {
          due = std::min(due, attempts[endpoint]->due_at());
          continue;
        }
        failures[endpoint] = check_answer(endpoint, *outcome);
        if (failures[endpoint].ok() && !answer) {
          note_answer(endpoint, attempts[endpoint]->latency());
          answer = {endpoint, std::move(**outcome)};
          stop_waiting_at = ask == Ask::all ? now() + limits.read : now();
        }
        attempts[endpoint].reset();
        ++ended;
        due = next_start = now();
      }
      if (now() < stop_waiting_at)
        loop.run((started < count ? std::min(due, next_start) : due) - now());
    }
    if (answer) return std::move(*answer);
    return note_failures(failures, limits.read);
  }

  Result<bool> write(size_t endpoint, const EtcdRequest& request, EtcdAttempt::Limits limits,
                     bool* may_have_run = nullptr) {
    TRY_ASSIGN(const auto credentials, current_credentials());
    HttpLoop loop;
    EtcdAttempt attempt(loop, *endpoints_[endpoint], credentials, request, limits);
    for (;;) {
      if (std::optional<Result<EtcdReply>> outcome = attempt.advance()) {
        if (may_have_run != nullptr) *may_have_run = attempt.may_have_run();
        TRY(check_answer(endpoint, *outcome));
        return (*outcome)->swapped;
      }
      loop.run(attempt.due_at() - now());
    }
  }

  // Returns the same object for as long as the files stay the same. An endpoint drops its
  // connection and its token when it is given a different object.
  Result<std::shared_ptr<const EtcdCredentials>> current_credentials() {
    TRY_ASSIGN(EtcdCredentials found, read_etcd_credentials(settings_));
    std::shared_ptr<const EtcdCredentials> current = credentials_.get();
    if (current != nullptr && *current == found) return current;
    TRY(check_etcd_certificate(settings_));
    current = std::make_shared<const EtcdCredentials>(std::move(found));
    credentials_.set(current);
    return current;
  }

  // Fails unless the outcome is an answer from the cluster in use. The cluster in use is the first
  // that answered, until more endpoints belong to another cluster, as they do after etcd has been
  // rebuilt.
  Status check_answer(size_t endpoint, Result<EtcdReply>& outcome) {
    TRY(outcome.status().within("etcd at " + endpoints_[endpoint]->url()));
    if (const uint64_t id = outcome->cluster_id; id != 0) {
      const Lock lock(mutex_);
      cluster_ids_[endpoint] = id;
      if (cluster_in_use_ == 0 ||
          std::ranges::count(cluster_ids_, id) > std::ranges::count(cluster_ids_, cluster_in_use_))
        cluster_in_use_ = id;
    }
    return check_cluster(endpoint);
  }

  Status check_cluster(size_t endpoint) {
    const Lock lock(mutex_);
    const uint64_t id = cluster_ids_[endpoint];
    if (id == 0 || id == cluster_in_use_) return {};
    const auto other = std::ranges::find(cluster_ids_, cluster_in_use_) - cluster_ids_.begin();
    return fail(Fault::io,
                "etcd at {} and at {} are different clusters ({:x} and {:x}); list the members of "
                "only one in pair.etcd, and restart the node",
                endpoints_[static_cast<size_t>(other)]->url(), endpoints_[endpoint]->url(),
                cluster_in_use_, id);
  }

  void note_answer(size_t endpoint, Duration latency) {
    const Instant answered_at = now();
    const Lock lock(mutex_);
    preferred_ = endpoint;
    answered_at_ = answered_at;
    timeout_ = std::clamp(std::max(4 * latency, timeout_ * 3 / 4), least_timeout_, most_timeout_);
  }

  // Combines the endpoints' failures into one, and lengthens the timeout if any endpoint timed out.
  Status note_failures(const std::vector<Status>& failures, Duration waited) {
    std::string message;
    bool timed_out = false;
    for (const Status& failure : failures) {
      timed_out |= failure.is(Fault::timeout);
      if (message.find(failure.message()) == std::string::npos)
        message += (message.empty() ? "" : "; ") + failure.message();
    }
    const Lock lock(mutex_);
    answered_at_.reset();
    if (timed_out) timeout_ = std::clamp(3 * waited, timeout_, most_timeout_);
    return {failures.front().fault(), message};
  }

  EtcdAttempt::Limits current_limits() {
    const Lock lock(mutex_);
    // A read needs no disk, so fast reads say nothing about how long a commit takes.
    return {.read = timeout_, .commit = std::max(most_timeout_, 2 * timeout_)};
  }

  // These limits are for a write that follows a read. The write opens a new connection, which may
  // take much longer than the read did.
  EtcdAttempt::Limits ample_limits() {
    const Duration limit = current_limits().commit;
    return {.read = limit, .commit = limit};
  }

  size_t preferred() {
    const Lock lock(mutex_);
    return preferred_;
  }

  std::optional<size_t> recently_answered() {
    const Instant since = now() - kRecentEtcdAnswer;
    const Lock lock(mutex_);
    if (answered_at_ < since) return std::nullopt;
    return preferred_;
  }

  static Instant now() { return std::chrono::steady_clock::now(); }

  const EtcdSettings settings_;
  const Duration least_timeout_;
  const Duration most_timeout_;
  std::vector<std::unique_ptr<EtcdEndpoint>> endpoints_;  // fixed by `prepare`
  Shared<std::shared_ptr<const EtcdCredentials>> credentials_;

  Mutex mutex_;
  Duration timeout_ GUARDED_BY(mutex_);
  size_t preferred_ GUARDED_BY(mutex_) = 0;
  std::optional<Instant> answered_at_ GUARDED_BY(mutex_);
  std::vector<uint64_t> cluster_ids_ GUARDED_BY(mutex_);  // by endpoint; 0 until it has answered
  uint64_t cluster_in_use_ GUARDED_BY(mutex_) = 0;        // 0, or one of `cluster_ids_`
};

}  // namespace

Result<std::unique_ptr<EtcdClient>> make_etcd_client(const EtcdSettings& settings,
                                                     Duration least_timeout) {
  auto client = std::make_unique<MultiEndpointClient>(settings, least_timeout);
  TRY(client->prepare());
  return client;
}

}  // namespace dormouse
