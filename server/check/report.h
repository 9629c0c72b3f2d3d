// Prints the findings of `dormouse check`, one line each, and counts the problems. Only a problem
// makes the command fail; a warning does not. For one thread.
#pragma once

#include <string>

#include "cache/base/result.h"

namespace dormouse {

class CheckReport {
 public:
  static void ok(const std::string& subject, const std::string& text) {
    print("ok", subject, text);
  }
  static void warning(const std::string& subject, const std::string& text) {
    print("warning", subject, text);
  }
  void problem(const std::string& subject, const std::string& text) {
    ++problem_count_;
    print("PROBLEM", subject, text);
  }

  // Reports a success with its text, and a failure as a problem with its message and `remedy`.
  void add(const char* subject, Result<std::string> outcome, const std::string& remedy = {}) {
    if (outcome.ok()) return ok(subject, *outcome);
    problem(subject, outcome.status().message() + (remedy.empty() ? "" : "; " + remedy));
  }
  // Like add(), for a check whose success has no text of its own.
  void confirm(const char* subject, const Status& outcome, const std::string& text) {
    add(subject, outcome.ok() ? Result<std::string>(text) : outcome);
  }

  int problem_count() const { return problem_count_; }

 private:
  static void print(const char* verdict, const std::string& subject, const std::string& text) {
    fmt::print("{:<9}{:<14} {}\n", verdict, subject, text);
  }

  int problem_count_ = 0;
};

}  // namespace dormouse
