// The server's side of NBD's "fixed newstyle" handshake, from the greeting until the client opens
// an export. The class only turns input bytes into output bytes and does no I/O. It is for one
// thread.
#pragma once

#include <string>
#include <string_view>

#include "server/nbd/backend.h"
#include "server/nbd/messages.h"

namespace dormouse {

class NbdNegotiation {
 public:
  enum class Stage {
    client_flags,
    options,
    starting_tls,  // the caller sends output(), does the TLS handshake, and calls tls_started()
    export_opened,
    ended,  // the caller sends output() and closes the connection
  };

  NbdNegotiation(NbdSession& session, bool requires_tls);

  // Handles the client's next message, and returns how many bytes of `input` the message took.
  // Returns 0 if the message is incomplete or invalid, if the session has no answer to it yet, or
  // if the stage takes no messages.
  size_t take(std::string_view input);
  // True if the last take() is to be repeated shortly, because the session had no answer.
  bool awaits_session() const { return awaits_session_; }
  void tls_started();

  // The bytes for the client. The caller erases what it has sent.
  std::string& output() { return output_; }
  Stage stage() const { return stage_; }
  // Complete in the stage export_opened.
  const NbdTerms& terms() const { return terms_; }

 private:
  size_t take_client_flags(std::string_view input);
  size_t take_option(std::string_view input);
  void handle_option(uint32_t option, std::string_view data);
  void answer_before_tls(uint32_t option, std::string_view data);
  void answer_export_name(std::string_view name);
  void answer_info_or_go(uint32_t option, std::string_view data);
  void answer_list(std::string_view data);
  void answer_meta_context(uint32_t option, std::string_view data);
  void answer(uint32_t option, uint32_t type, std::string_view data = {});
  void begin_transmission(std::string_view name, const NbdOffer& offer);
  void reject(const std::string& misbehaviour);
  uint16_t transmission_flags(const NbdExport& abilities) const;

  NbdSession& session_;
  bool needs_tls_;  // TLS is required and has not started
  Stage stage_ = Stage::client_flags;
  bool awaits_session_ = false;
  bool no_zeroes_ = false;  // the client does not want the padding after NBD_OPT_EXPORT_NAME
  std::optional<std::string> block_status_export_;  // for which base:allocation was chosen
  std::string output_;
  NbdTerms terms_;
};

}  // namespace dormouse
