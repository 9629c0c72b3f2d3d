// The server's side of NBD's "fixed newstyle" handshake, from the greeting until the client opens
// the export. There is one export, and it answers to any name. The class only turns input bytes
// into output bytes and does no I/O. It is for one thread.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "cache/device/nbd_export.h"

namespace dormouse {

// The id of base:allocation, which is the only metadata context on offer.
constexpr uint32_t kAllocationContextId = 1;

class NbdNegotiation {
 public:
  enum class Stage { client_flags, options, export_opened, aborted };

  // What the client has chosen, or has been told, for the rest of the connection.
  struct Terms {
    uint64_t size_bytes = 0;
    bool structured_replies = false;
    bool block_status = false;
  };

  // Appends the greeting to `output`, and later every reply. `output` must outlive this object.
  explicit NbdNegotiation(std::string& output);

  // Handles the client's next message. Returns how many bytes of `input` the message took, or 0 if
  // the message is incomplete or invalid. Requires the stage client_flags or options.
  size_t take(std::string_view input, const NbdExport& offer);

  Stage stage() const { return stage_; }
  const Terms& terms() const { return terms_; }

 private:
  size_t take_client_flags(std::string_view input);
  size_t take_option(std::string_view input, const NbdExport& offer);
  void answer(uint32_t option, uint32_t type, std::string_view data = {});
  void answer_meta_context(uint32_t option, std::string_view data);
  void describe_export(uint32_t option, const NbdExport& offer);

  std::string& output_;
  Stage stage_ = Stage::client_flags;
  bool no_zeroes_ = false;  // the client does not want the padding after NBD_OPT_EXPORT_NAME
  Terms terms_;
};

}  // namespace dormouse
