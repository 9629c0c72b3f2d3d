#include "server/config/encoding.h"

#include <iconv.h>

namespace dormouse {
namespace {

using namespace std::string_view_literals;

// Configurations and traces begin with an ASCII character, so without a byte-order mark the zero
// bytes of that character show the encoding.
const char* wide_encoding(std::string_view bytes) {
  if (bytes.starts_with("\xFF\xFE\0\0"sv)) return "UTF-32LE";
  if (bytes.starts_with("\0\0\xFE\xFF"sv)) return "UTF-32BE";
  if (bytes.size() < 2) return nullptr;
  if (bytes.starts_with("\xFF\xFE") || (bytes[0] != 0 && bytes[1] == 0)) return "UTF-16LE";
  if (bytes.starts_with("\xFE\xFF") || (bytes[0] == 0 && bytes[1] != 0)) return "UTF-16BE";
  return nullptr;
}

Result<std::string> convert(std::string bytes, const char* encoding) {
  iconv_t converter = iconv_open("UTF-8", encoding);
  if (reinterpret_cast<intptr_t>(converter) == -1) return system_failure(errno, encoding);
  std::string text(2 * bytes.size(), '\0');
  char* in = bytes.data();
  char* out = text.data();
  size_t in_left = bytes.size();
  size_t out_left = text.size();
  iconv(converter, &in, &in_left, &out, &out_left);
  iconv_close(converter);
  if (in_left != 0)
    return fail(Fault::invalid, "the file looks like {} but is not; save it as UTF-8", encoding);
  text.resize(text.size() - out_left);
  return text;
}

}  // namespace

Result<std::string> decode_text(std::string bytes) {
  if (const char* encoding = wide_encoding(bytes)) {
    TRY_ASSIGN(bytes, convert(std::move(bytes), encoding));
  }
  std::string_view text = bytes;
  while (text.starts_with("\xEF\xBB\xBF")) text.remove_prefix(3);
  std::string lines;
  lines.reserve(text.size());
  for (size_t i = 0; i < text.size(); ++i) {
    if (text[i] != '\r') {
      lines += text[i];
    } else if (!text.substr(i + 1).starts_with('\n')) {
      lines += '\n';
    }
  }
  return lines;
}

}  // namespace dormouse
