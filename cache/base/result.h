// The one way errors travel: operating errors are values, broken invariants end the process.
#pragma once

#include <fmt/core.h>

#include <memory>
#include <optional>
#include <string>
#include <utility>

namespace dormouse {

enum class Fault {
  io,           // a device or link failed
  no_space,     // a device or file system is full
  corrupt,      // a checksum failed and no good copy is at hand
  invalid,      // the input makes no sense
  refused,      // the request is well formed but unsafe
  timeout,      // a deadline passed
  not_serving,  // this node may not answer; the client must be dropped, not told
};

[[noreturn]] void invariant_failed(const char* condition, const char* file, int line);

// Ends the process if an invariant is broken. It stays on in release builds, because a crash loses
// no data, whereas going on might. Never use it for what a device, a peer or a user can cause.
#define CHECK(condition) \
  ((condition) ? void() : ::dormouse::invariant_failed(#condition, __FILE__, __LINE__))

class [[nodiscard]] Status {
 public:
  Status() = default;
  Status(Fault fault, std::string message);

  bool ok() const { return error_ == nullptr; }
  bool is(Fault fault) const { return !ok() && error_->fault == fault; }
  Fault fault() const;
  std::string message() const;
  // The same fault, as "context: message". Success stays success.
  Status within(std::string_view context) const;
  const Status& status() const { return *this; }

 private:
  struct Error {
    Fault fault;
    std::string message;
  };
  std::shared_ptr<const Error> error_;
};

template <class... Args>
Status fail(Fault fault, fmt::format_string<Args...> text, Args&&... args) {
  return {fault, fmt::format(text, std::forward<Args>(args)...)};
}

// The error for work that gave up because the node is stopping.
inline Status stopped() { return {Fault::not_serving, "the node is stopping"}; }

Status system_failure(int error_number, std::string_view what);

template <class T>
class [[nodiscard]] Result {
 public:
  template <class U = T, std::enable_if_t<std::is_convertible_v<U, T>, bool> = true>
  Result(U&& value) : value_(std::in_place, std::forward<U>(value)) {}
  Result(Status error) : status_(std::move(error)) { CHECK(!status_.ok()); }

  bool ok() const { return status_.ok(); }
  const Status& status() const { return status_; }
  T& operator*() {
    CHECK(ok());
    return *value_;
  }
  T* operator->() { return &**this; }

 private:
  Status status_;
  std::optional<T> value_;
};

// Returns from the calling function if a Status or Result holds an error.
#define TRY(expression)                                \
  do {                                                 \
    ::dormouse::Status tried_ = (expression).status(); \
    if (!tried_.ok()) return tried_;                   \
  } while (false)

#define DORMOUSE_PASTE_(a, b) a##b
#define DORMOUSE_PASTE(a, b) DORMOUSE_PASTE_(a, b)

// TRY for a Result, moving its value into `target`, which may be a declaration.
#define TRY_ASSIGN(target, expression)                                                            \
  auto DORMOUSE_PASTE(result_, __LINE__) = (expression);                                          \
  if (!DORMOUSE_PASTE(result_, __LINE__).ok()) return DORMOUSE_PASTE(result_, __LINE__).status(); \
  target = std::move(*DORMOUSE_PASTE(result_, __LINE__))

}  // namespace dormouse
