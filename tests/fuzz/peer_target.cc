// Fuzzes what a standby is sent: framing, the handshake, requests and mirrored records.
#include "replication/link/messages.h"
#include "tests/fuzz/targets.h"
#include "tests/support/cluster.h"

namespace dormouse::testing {
namespace {

peer::Request attach_request(const Cluster& cluster) {
  peer::Request request;
  request.set_session(1);
  peer::Report& active = *request.mutable_attach();
  active.set_node(7);
  active.mutable_state()->set_pair_id(7);
  active.mutable_state()->mutable_membership()->set_epoch(1);
  active.mutable_state()->mutable_membership()->set_active(7);
  peer::VolumeReport& volume = *active.add_volumes();
  volume.set_name("v0");
  volume.set_size_bytes(cluster.volume(0).size());
  return request;
}

void talk(FuzzedDataProvider& input, Cluster& cluster, Channel& channel) {
  const int depth = input.ConsumeIntegralInRange(0, 3);
  const auto ask = [&](const peer::Request& request) {
    peer::Reply reply;
    return send_message(channel, request, kNever).ok() &&
           receive_message(channel, reply, cluster.runtime.now() + 1s).ok();
  };
  if (depth >= 1) CHECK(greet_as_dialer(cluster.runtime, channel, {"secret"}, kNever).ok());
  if (depth >= 2) CHECK(ask(attach_request(cluster)));
  peer::Request request;
  while (depth == 2 && input.remaining_bytes() > 0 &&
         request.ParseFromString(input.ConsumeRandomLengthString())) {
    request.set_session(1);
    if (!ask(request)) return;
  }
  if (depth == 3) {
    request.set_session(1);
    request.mutable_open_stream();
    std::string payloads;
    std::vector<Record> records(input.ConsumeIntegralInRange<size_t>(0, 4));
    for (Record& record : records) record = fuzzed_record(input, payloads);
    const std::array header{static_cast<uint32_t>(records.size()),
                            static_cast<uint32_t>(payloads.size())};
    CHECK(send_message(channel, request, kNever).ok());
    CHECK(channel
              .send({bytes_of(header), text_bytes(payloads), std::as_bytes(std::span(records))},
                    kNever)
              .ok());
  }
  std::ignore = channel.send({text_bytes(input.ConsumeRemainingBytesAsString())}, kNever);
}

}  // namespace

void fuzz_peer(FuzzedDataProvider& input) {
  Scheduler scheduler(1);
  scheduler.run(1h, [&](Runtime& runtime) {
    Cluster cluster(scheduler, runtime,
                    {.paired = true, .etcd = false, .volume_bytes = {64 * KiB}});
    CHECK(cluster.format(1, cluster.options.format).ok() && cluster.start(1).ok());
    const auto stranger = cluster.network.attach(0);
    const std::shared_ptr<Channel> channel = *stranger->dial({"", 1}, kNever);
    talk(input, cluster, *channel);
    runtime.sleep(300ms);
    CHECK(cluster.engine(1).admin().drain().ok());
  });
}

}  // namespace dormouse::testing
