// Variable-length stored structures. A type lists its fields once, in
//   template <class Codec> void fields(Codec& codec) { codec(a, b, c); }
// Integers are little-endian at their own width; strings and vectors start with a 32-bit count.
#pragma once

#include <vector>

#include "cache/base/range.h"

namespace dormouse {

class Encoder {
 public:
  template <class... Values>
  void operator()(Values&... values) {
    (put(values), ...);
  }
  const std::string& output() const { return output_; }

 private:
  template <class T>
  void put(T& value) {
    if constexpr (std::is_integral_v<T> || std::is_enum_v<T> || std::is_same_v<T, Range>) {
      output_.append(reinterpret_cast<const char*>(&value), sizeof value);
    } else if constexpr (requires { value.size(); }) {
      auto count = static_cast<uint32_t>(value.size());
      put(count);
      for (auto& element : value) put(element);
    } else {
      value.fields(*this);
    }
  }
  std::string output_;
};

// Never reads past its input, and never allocates for more elements than the input holds.
class Decoder {
 public:
  explicit Decoder(Bytes input) : input_(input) {}

  template <class... Values>
  void operator()(Values&... values) {
    (get(values), ...);
  }
  bool consumed_exactly() const { return !overrun_ && input_.empty(); }

 private:
  template <class T>
  void get(T& value) {
    if constexpr (std::is_integral_v<T> || std::is_enum_v<T> || std::is_same_v<T, Range>) {
      overrun_ |= input_.size() < sizeof value;
      if (overrun_) return;
      if constexpr (std::is_same_v<T, bool>) {
        value = input_[0] != std::byte{0};
      } else {
        value = load<T>(input_);
      }
      input_ = input_.subspan(sizeof value);
    } else if constexpr (requires { value.size(); }) {
      uint32_t count = 0;
      get(count);
      value.clear();
      for (; count > 0 && !overrun_; --count) {
        value.push_back({});
        get(value.back());
      }
    } else {
      value.fields(*this);
    }
  }
  Bytes input_;
  bool overrun_ = false;
};

}  // namespace dormouse
