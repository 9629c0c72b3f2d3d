// What a server has said about its export, and the rules for comparing two such statements. The
// relay uses the rules to decide whether a server has the data that its clients were promised. The
// functions are pure.
#pragma once

#include <optional>

#include "cache/device/nbd_export.h"
#include "server/protocol/export_label.h"

namespace dormouse {

struct ExportInfo : NbdExport {
  std::optional<ExportLabel> label;  // present only if the server is a Dormouse node

  // Every field is 0 for a server that is not a Dormouse node.
  ExportLabel label_or_zeroes() const { return label.value_or(ExportLabel()); }
};

// A volume keeps its identity and never shrinks.
inline bool may_be_same_volume(const ExportInfo& known, const ExportInfo& found) {
  return found.label_or_zeroes().volume == known.label_or_zeroes().volume &&
         found.size_bytes >= known.size_bytes;
}

// A server that is not a Dormouse node gives no identity, so its size must not change at all.
inline bool is_same_volume(const ExportInfo& known, const ExportInfo& found) {
  return may_be_same_volume(known, found) && (found.label || found.size_bytes == known.size_bytes);
}

inline bool may_have_lost_flushed_writes(const ExportInfo& known, const ExportInfo& found) {
  return found.label_or_zeroes().flushed_history != known.label_or_zeroes().flushed_history;
}

// A Dormouse node says so in its label. Any other server may have lost its write cache whenever a
// connection breaks.
inline bool may_have_lost_unflushed_writes(const ExportInfo& known, const ExportInfo& found) {
  return !found.label ||
         found.label->unflushed_history != known.label_or_zeroes().unflushed_history;
}

}  // namespace dormouse
