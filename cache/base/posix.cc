#include "cache/base/posix.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <fstream>
#include <thread>

namespace dormouse {

namespace {

// exec declares its arguments writable, but leaves them alone.
std::vector<char*> to_argv(const Command& command) {
  CHECK(!command.empty());
  std::vector<char*> argv;
  for (const std::string& word : command) argv.push_back(const_cast<char*>(word.c_str()));
  argv.push_back(nullptr);
  return argv;
}

}  // namespace

Descriptor::~Descriptor() {
  if (valid()) close(fd_);
}

Result<Mapping> Mapping::map(size_t size, int flags, int fd) {
  void* memory = mmap(nullptr, size, PROT_READ | PROT_WRITE, flags, fd, 0);
  if (memory == MAP_FAILED) return system_failure(errno, "cannot map " + format_size(size));
  Mapping mapping;
  mapping.bytes_ = {static_cast<std::byte*>(memory), size};
  return mapping;
}

Result<Mapping> Mapping::anonymous(size_t size) {
  return map(size, MAP_PRIVATE | MAP_ANONYMOUS, -1);
}

Result<Mapping> Mapping::shared(const Descriptor& file, size_t size) {
  return map(size, MAP_SHARED, file.get());
}

Mapping::~Mapping() {
  if (!bytes_.empty()) munmap(bytes_.data(), bytes_.size());
}

void keep_alive(int socket, std::chrono::seconds interval, int probes) {
  const auto set = [&](int level, int option, int value) {
    setsockopt(socket, level, option, &value, sizeof value);
  };
  set(SOL_SOCKET, SO_KEEPALIVE, 1);
  set(IPPROTO_TCP, TCP_KEEPIDLE, static_cast<int>(interval.count()));
  set(IPPROTO_TCP, TCP_KEEPINTVL, static_cast<int>(interval.count()));
  set(IPPROTO_TCP, TCP_KEEPCNT, probes);
}

Result<std::string> read_file(const std::string& path, size_t limit) {
  const Descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file.valid()) return system_failure(errno, path);
  std::string content;
  std::array<char, 4096> chunk{};
  while (content.size() <= limit) {
    const ssize_t count = read(file.get(), chunk.data(), chunk.size());
    if (count < 0) return system_failure(errno, path);
    if (count == 0) return content;
    content.append(chunk.data(), static_cast<size_t>(count));
  }
  return fail(Fault::invalid, "{}: larger than {}", path, format_size(limit));
}

Status write_file(const std::string& path, const std::string& content) {
  std::ofstream file(path);
  file << content;
  file.close();
  return file ? Status() : system_failure(errno, path);
}

std::string trimmed(std::string_view text) {
  constexpr std::string_view kBlank = " \t\r\n";
  const size_t first = text.find_first_not_of(kBlank);
  if (first == std::string_view::npos) return {};
  return std::string(text.substr(first, text.find_last_not_of(kBlank) + 1 - first));
}

Result<std::unique_ptr<Child>> Child::start(const Command& command, int output_fd, int error_fd) {
  const std::vector<char*> argv = to_argv(command);

  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  if (output_fd >= 0) posix_spawn_file_actions_adddup2(&actions, output_fd, STDOUT_FILENO);
  if (error_fd >= 0) posix_spawn_file_actions_adddup2(&actions, error_fd, STDERR_FILENO);
  // A lingering child must not keep a device lock or a client's socket alive.
  posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);

  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t signals;
  sigemptyset(&signals);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigaddset(&signals, SIGPIPE);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);

  pid_t pid = 0;
  const int error = posix_spawnp(&pid, argv[0], &actions, &attributes, argv.data(), environ);
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) return system_failure(error, "cannot run " + command[0]);
  return std::unique_ptr<Child>(new Child(pid));
}

Child::~Child() {
  signal(SIGKILL);
  wait(1s);
}

std::optional<int> Child::wait(Duration limit) {
  const auto deadline = std::chrono::steady_clock::now() + limit;
  while (!exit_status_) {
    int status = 0;
    const pid_t ended = waitpid(pid_, &status, WNOHANG);
    if (ended == pid_) {
      exit_status_ = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
    } else if (ended < 0 && errno != EINTR) {
      exit_status_ = 127;
    } else if (std::chrono::steady_clock::now() >= deadline) {
      break;
    } else {
      std::this_thread::sleep_for(2ms);
    }
  }
  return exit_status_;
}

void Child::signal(int number) {
  if (!exit_status_) kill(pid_, number);
}

Status replace_process(const Command& command) {
  const std::vector<char*> argv = to_argv(command);
  execvp(argv[0], argv.data());
  return system_failure(errno, "cannot run " + command[0]);
}

Result<std::string> run_command(const Command& command, Duration limit) {
  // The output goes to a file. A pipe could block the program, and a child of the program could
  // keep it open.
  const Descriptor output(memfd_create("output", MFD_CLOEXEC));
  if (!output.valid()) return system_failure(errno, "cannot run " + command.at(0));
  TRY_ASSIGN(auto child, Child::start(command, output.get(), output.get()));
  const std::optional<int> status = child->wait(limit);
  if (!status) return fail(Fault::timeout, "{} did not end in {} s", command[0], seconds(limit));

  std::string text(4096, '\0');
  const ssize_t count = pread(output.get(), text.data(), text.size(), 0);
  text.resize(static_cast<size_t>(std::max<ssize_t>(count, 0)));
  text = trimmed(text);
  if (*status == 0) return text;
  return fail(Fault::io, "{} exited with status {}{}{}", command[0], *status,
              text.empty() ? "" : ": ", text);
}

}  // namespace dormouse
