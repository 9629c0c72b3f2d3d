#include "cache/base/result.h"

#include <cerrno>
#include <cstdlib>
#include <system_error>

namespace dormouse {

void invariant_failed(const char* condition, const char* file, int line) {
  fmt::print(stderr, "dormouse: internal check failed at {}:{}: {}\n", file, line, condition);
  std::abort();
}

Status::Status(Fault fault, std::string message)
    : error_(std::make_shared<const Error>(Error{fault, std::move(message)})) {}

Fault Status::fault() const {
  CHECK(!ok());
  return error_->fault;
}

std::string Status::message() const { return ok() ? std::string() : error_->message; }

Status Status::within(std::string_view context) const {
  return ok() ? *this : fail(error_->fault, "{}: {}", context, error_->message);
}

Status system_failure(int error_number, std::string_view what) {
  const bool full = error_number == ENOSPC || error_number == EDQUOT;
  return fail(full ? Fault::no_space : Fault::io, "{}: {}", what,
              std::generic_category().message(error_number));
}

}  // namespace dormouse
