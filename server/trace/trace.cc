#include "server/trace/trace.h"

#include <charconv>

#include "cache/base/posix.h"
#include "server/config/encoding.h"
#include "server/config/values.h"

namespace dormouse {
namespace {

constexpr uint64_t kMaxTraceRequestBytes = GiB;
constexpr uint64_t kMaxTicks = 366ULL * 86400 * 10'000'000;

std::vector<std::string> split_fields(std::string_view line) {
  const char separator = line.find('\t') != std::string_view::npos  ? '\t'
                         : line.find(';') != std::string_view::npos ? ';'
                                                                    : ',';
  std::vector<std::string> fields(1);
  bool quoted = false;
  for (const char letter : line) {
    if (letter == '"') {
      quoted = !quoted;
    } else if (letter == separator && !quoted) {
      fields.emplace_back();
    } else {
      fields.back() += letter;
    }
  }
  for (std::string& field : fields) field = trimmed(field);
  while (!fields.empty() && fields.back().empty()) fields.pop_back();
  return fields;
}

Result<uint64_t> whole_number(const std::string& text, const char* what) {
  uint64_t value = 0;
  const auto [rest, error] = std::from_chars(text.data(), text.data() + text.size(), value);
  if (error == std::errc() && rest == text.data() + text.size()) return value;
  return fail(Fault::invalid, "the {} \"{:.40}\" is not a whole number", what, text);
}

struct Row {
  uint64_t ticks;
  Range range;
  bool write;
};

Result<Row> parse_row(const std::vector<std::string>& fields) {
  if (fields.size() != 6 && fields.size() != 7) {
    return fail(Fault::invalid,
                "expected time,host,disk,Read|Write,offset,length,response; found {} fields",
                fields.size());
  }
  const std::string type = normalize_keyword(fields[3]);
  if (type != "read" && type != "write")
    return fail(Fault::invalid, "\"{:.40}\" is neither Read nor Write", fields[3]);
  TRY_ASSIGN(const uint64_t ticks, whole_number(fields[0], "time"));
  TRY_ASSIGN(const uint64_t offset, whole_number(fields[4], "offset"));
  TRY_ASSIGN(const uint64_t length, whole_number(fields[5], "length"));
  if (length > kMaxTraceRequestBytes || offset > kMaxVolumeBytes - length) {
    return fail(Fault::invalid, "a request may be 1 GiB long, and reach 64 TiB, at most");
  }
  return Row{ticks, Range::sized(offset, length), type == "write"};
}

}  // namespace

Result<std::vector<TraceRequest>> parse_trace(std::string bytes) {
  TRY_ASSIGN(const std::string text, decode_text(std::move(bytes)));
  std::vector<Row> rows;
  std::string disk;
  size_t number = 0;
  for (size_t begin = 0, end = 0; begin < text.size(); begin = end + 1) {
    end = std::min(text.find('\n', begin), text.size());
    const std::string line = "line " + std::to_string(++number);
    const std::vector<std::string> fields =
        split_fields(std::string_view(text).substr(begin, end - begin));
    const bool header =
        rows.empty() && !fields.empty() && normalize_keyword(fields[0]).starts_with("time");
    // A full row that starts with a spreadsheet's #VALUE! is an error, and must not pass for a
    // comment.
    const bool comment = !fields.empty() && fields[0].starts_with('#') && fields.size() < 6;
    if (fields.empty() || header || comment) continue;
    Result<Row> row = parse_row(fields);
    TRY(row.status().within(line));
    const std::string this_disk = normalize_keyword(fields[1]) + " " + fields[2];
    if (!rows.empty() && this_disk != disk)
      return fail(Fault::invalid, "{}: a second disk; replay each disk's lines by themselves",
                  line);
    disk = this_disk;
    rows.push_back(*row);
  }
  if (rows.empty()) return fail(Fault::invalid, "it holds no request");

  std::stable_sort(rows.begin(), rows.end(),
                   [](const Row& a, const Row& b) { return a.ticks < b.ticks; });
  if (rows.back().ticks - rows.front().ticks > kMaxTicks)
    return fail(Fault::invalid, "it spans more than a year; times are in ticks of 100 ns");
  std::vector<TraceRequest> requests;
  requests.reserve(rows.size());
  for (const Row& row : rows)
    requests.push_back({Duration(100 * (row.ticks - rows.front().ticks)), row.range, row.write});
  return requests;
}

}  // namespace dormouse
