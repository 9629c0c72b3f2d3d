#include "server/command/commands.h"
#include "server/process/installation.h"
#include "server/process/stop_signal.h"
#include "server/scratch/scratch_pair.h"

namespace dormouse {

Status demo_command(Runtime& runtime, const std::string& directory, uint16_t port) {
  StopSignal stop;
  TRY_ASSIGN(const auto pair,
             ScratchPair::start(runtime, {.directory = directory, .first_port = port}));
  TRY_ASSIGN(size_t active_index, pair->await_in_sync());
  const ScratchPair::Member& active = pair->member(active_index);
  const ScratchPair::Member& standby = pair->member(1 - active_index);
  fmt::print(
      "A Dormouse pair is running and in sync. Its volume is 1 GiB, behind a 256 MiB cache.\n\n"
      "  active   {1}\n"
      "  standby  {2} (refuses clients until it takes over)\n\n"
      "In another terminal:\n\n"
      "  nbdinfo {1}\n"
      "  nbdcopy IMAGE {1}\n"
      "  {0} status -c {3}\n"
      "  {0} drain -c {3}       # then {5} and {6} hold the data\n"
      "  {0} switchover -c {3}\n"
      "  kill -9 {7}       # {8}\n"
      "  {0} serve -c {3}       # brings the killed node back\n"
      "  {0} connect --socket /tmp/data.sock {1} {2}       # follows the active node\n\n"
      "Ctrl-C stops the pair. Its files stay, and the next demo takes them up again.\n",
      own_executable(), active.uri(), standby.uri(), active.config.path, standby.config.path,
      active.config.volumes[0].backing, standby.config.volumes[0].backing, active.process->pid(),
      pair->has_etcd() ? "the standby takes over"
                       : "etcd is not installed, so then run `dormouse promote --force -c " +
                             standby.config.path + "`");
  std::fflush(stdout);
  while (!stop.wait(1s)) {
    // Collects a node that the user has killed.
    for (const size_t index : {0U, 1U}) pair->member(index).process->wait(0s);
  }
  return {};
}

}  // namespace dormouse
