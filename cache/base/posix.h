// Owners for operating-system resources, and running a program.
#pragma once

#include <string>
#include <vector>

#include "cache/base/bytes.h"
#include "cache/base/runtime.h"

namespace dormouse {

class Descriptor {
 public:
  explicit Descriptor(int fd = -1) : fd_(fd) {}
  Descriptor(Descriptor&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~Descriptor();

  int get() const { return fd_; }
  bool valid() const { return fd_ >= 0; }

 private:
  int fd_;
};

class Mapping {
 public:
  // Zero pages that take memory only once touched.
  static Result<Mapping> anonymous(size_t size);
  static Result<Mapping> shared(const Descriptor& file, size_t size);

  Mapping() = default;
  Mapping(Mapping&& other) noexcept : bytes_(std::exchange(other.bytes_, {})) {}
  Mapping& operator=(Mapping&& other) noexcept {
    std::swap(bytes_, other.bytes_);
    return *this;
  }
  ~Mapping();

  MutableBytes span() const { return bytes_; }

 private:
  static Result<Mapping> map(size_t size, int flags, int fd);
  MutableBytes bytes_;
};

// Probes a TCP connection every `interval` of silence, and ends it after `probes` go unanswered.
void keep_alive(int socket, std::chrono::seconds interval, int probes);

// Reads a small file whole; a larger one than `limit` is refused.
Result<std::string> read_file(const std::string& path, size_t limit = MiB);
// The content is not durable on return.
Status write_file(const std::string& path, const std::string& content);
std::string trimmed(std::string_view text);

using Command = std::vector<std::string>;

// A program started without a shell, in this process group, with no standard input. Destroying it
// kills the program if it still runs.
class Child {
 public:
  // `output_fd` receives standard output, and `error_fd` standard error; -1 shares ours.
  static Result<std::unique_ptr<Child>> start(const Command& command, int output_fd = -1,
                                              int error_fd = -1);
  ~Child();
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;

  // Returns the exit status, or 128 plus the signal, or nothing if the program outlives `limit`.
  std::optional<int> wait(Duration limit);
  void signal(int number);
  int pid() const { return pid_; }

 private:
  explicit Child(int pid) : pid_(pid) {}
  int pid_;
  std::optional<int> exit_status_;
};

// Replaces this process with the program, and so returns only on failure.
Status replace_process(const Command& command);

// Runs a program to its end and returns what it printed. Any exit status but 0 is a failure.
Result<std::string> run_command(const Command& command, Duration limit);

}  // namespace dormouse
