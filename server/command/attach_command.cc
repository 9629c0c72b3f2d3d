// `dormouse attach` starts a gateway in the background, and connects the kernel's NBD driver to it
// with the stock nbd-client. `dormouse detach` undoes that.
#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>

#include "cache/device/nbd_uri.h"
#include "server/command/commands.h"
#include "server/process/logging.h"

namespace dormouse {
namespace {

namespace fs = std::filesystem;

std::string attached_socket(const std::string& device) {
  return "/run/dormouse/attached/" + fs::path(device).filename().string() + ".sock";
}

bool is_attached(const std::string& device) {
  return fs::exists("/sys/block/" + fs::path(device).filename().string() + "/pid");
}

Status check_device(const std::string& device) {
  if (!fs::exists(device)) std::ignore = run_command({"modprobe", "nbd"}, 30s);
  if (fs::is_block_file(device) && fs::path(device).filename().string().starts_with("nbd"))
    return {};
  return fail(Fault::invalid,
              "{} is not an NBD device, such as /dev/nbd0; is the nbd module loaded?", device);
}

bool has_relative_path(const std::string& text) {
  Result<NbdUri> uri = NbdUri::parse(text);
  const auto relative = [](const std::string& path) { return !path.empty() && path[0] != '/'; };
  return uri.ok() && (relative(uri->socket) || relative(uri->credentials.psk_file) ||
                      relative(uri->credentials.certificates));
}

// The gateway logs to the terminal until its socket is up, and to the system log afterwards.
[[noreturn]] void run_in_background(const GatewayOptions& options) {
  // Until the gateway listens, it ends if the `attach` command that waits for it does.
  prctl(PR_SET_PDEATHSIG, SIGTERM);
  setsid();
  const LogSink terminal = make_log_sink("gateway", false);
  const LogSink system_log = make_log_sink("gateway", true);
  bool detached = false;
  const auto runtime = make_system_runtime([&](Severity severity, const std::string& message) {
    (detached ? system_log : terminal)(severity, message);
  });
  GatewayOptions own = options;
  own.on_listening = [&] {
    const Descriptor null(open("/dev/null", O_RDWR));
    for (const int stream : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) dup2(null.get(), stream);
    prctl(PR_SET_PDEATHSIG, 0);
    if (std::ranges::none_of(options.relay.uris, has_relative_path)) std::ignore = chdir("/");
    detached = true;
  };
  const Status outcome = run_gateway(*runtime, own);
  if (!outcome.ok()) runtime->warn("{}", outcome.message());
  _exit(outcome.ok() ? 0 : 1);
}

}  // namespace

Status attach_command(Runtime& runtime, const std::string& device, GatewayOptions options) {
  TRY(check_device(device));
  if (is_attached(device))
    return fail(Fault::refused, "{} is attached already; `dormouse detach` it, or choose another",
                device);
  options.socket_path = attached_socket(device);
  options.one_client = true;
  for (std::string* path : {&options.relay.tls_psk_file, &options.relay.tls_certificates}) {
    if (!path->empty()) *path = fs::absolute(*path);
  }
  fs::create_directories(fs::path(options.socket_path).parent_path());
  fs::remove(options.socket_path);

  const pid_t gateway = fork();
  if (gateway < 0) return system_failure(errno, "fork");
  if (gateway == 0) run_in_background(options);
  for (; !fs::exists(options.socket_path); runtime.sleep(20ms)) {
    if (waitpid(gateway, nullptr, WNOHANG) != 0)
      return fail(Fault::io, "the gateway did not start");
  }
  // With one connection and no timeout, the kernel waits for as long as the gateway does.
  const Status attached =
      run_command({"nbd-client", "-unix", options.socket_path, device}, 60s).status();
  if (!attached.ok()) kill(gateway, SIGTERM);
  TRY(attached);
  fmt::print("{} is attached.\n", device);
  return {};
}

Status detach_command(Runtime& runtime, const std::string& device) {
  TRY(check_device(device));
  if (!is_attached(device)) return fail(Fault::refused, "{} is not attached", device);
  Status flushed;
  {
    const Descriptor exclusive(open(device.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
    if (!exclusive.valid() && errno == EBUSY)
      return fail(Fault::refused, "{} is in use; unmount it first", device);
    if (exclusive.valid() && fsync(exclusive.get()) != 0)
      flushed = system_failure(errno, device + " is detached, but its last writes may be lost");
  }
  TRY(run_command({"nbd-client", "-d", device}, 60s));
  for (const Instant deadline = runtime.now() + 15s;
       fs::exists(attached_socket(device)) && runtime.now() < deadline;)
    runtime.sleep(20ms);
  TRY(flushed);
  fmt::print("{} is detached.\n", device);
  return {};
}

}  // namespace dormouse
