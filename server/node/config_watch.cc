#include "server/node/config_watch.h"

#include <fmt/format.h>

#include <algorithm>

#include "server/node/etcd_certificates.h"

namespace dormouse {
namespace {

bool says_the_same(const Config& running, Result<Config>& file) {
  return file.ok() && running.settings == file->settings &&
         std::ranges::equal(running.volumes, file->volumes, {}, &VolumeConfig::settings,
                            &VolumeConfig::settings);
}

bool takes_effect_at_format(const std::string& key) {
  return key == "cache.size" || key == "cache.set_size" || key == "cache.block_size" ||
         key == "cache.log_size";
}

bool reload_applies(const std::string& key) {
  return std::ranges::find(kKeysThatReloadApplies, key) != kKeysThatReloadApplies.end();
}

}  // namespace

Status check_size_is_kept(const std::string& volume, uint64_t size_bytes, uint64_t wanted_bytes) {
  if (wanted_bytes == 0 || wanted_bytes >= size_bytes) return {};
  return fail(Fault::refused,
              "volume \"{}\" has {} bytes, and a volume.size of {} would cut off its end; raise or "
              "remove volume.size",
              volume, size_bytes, wanted_bytes);
}

std::vector<std::string> settings_needing_restart(const Config& running, const Config& fresh) {
  std::vector<std::string> names;
  const bool pair_changed = running.pair.paired != fresh.pair.paired;
  if (pair_changed) names.emplace_back("[pair]");
  for (const std::string& key : changed_keys(running.settings, fresh.settings)) {
    if (pair_changed && key.starts_with("pair")) continue;
    names.push_back(takes_effect_at_format(key) ? key + " (after a `dormouse format`)" : key);
  }
  for (const VolumeConfig& volume : fresh.volumes) {
    const VolumeConfig* known = running.find_volume(volume.name);
    if (known == nullptr) continue;
    for (const std::string& key : changed_keys(known->settings, volume.settings)) {
      if (!reload_applies(key)) names.push_back(fmt::format("{} of \"{}\"", key, volume.name));
    }
  }
  return names;
}

std::string ConfigWatch::note_pending(const std::vector<std::string>& settings) {
  std::string clause;
  if (!settings.empty())
    clause = fmt::format("not in force until the node is restarted: {}", fmt::join(settings, ", "));
  pending_.set(clause);
  return clause;
}

void ConfigWatch::note_reload(const Config& running, const Status& outcome, bool file_at_fault) {
  if (outcome.ok()) return failed_reload_.set({});
  Result<Config> file = load_config(running.path);
  failed_reload_.set({outcome, file_at_fault && !says_the_same(running, file)});
}

Problems ConfigWatch::find_problems(const Config& running) {
  Problems problems = etcd_certificate_problems(running.etcd, std::time(nullptr));
  Result<Config> file = load_config(running.path);
  const FailedReload reload = failed_reload_.get();
  // An editor may be in the middle of saving, so an error counts only when it is seen twice.
  const std::string error = file.status().message();
  const bool seen_before =
      std::exchange(last_file_error_, error) == error || reload.error.message() == error;
  if (!file.ok() && seen_before) {
    problems.push_back(
        {"config-invalid",
         fmt::format("the next start would fail: {}; correct that, then run `dormouse check`",
                     error)});
  }
  if (!reload.error.ok() && !(reload.file_was_edited && says_the_same(running, file))) {
    problems.push_back({"reload-failed",
                        fmt::format("the last reload failed: {}; then run `dormouse reload` again",
                                    reload.error.message())});
  }
  if (const std::string pending = pending_.get(); !pending.empty()) {
    problems.push_back({"restart-needed", pending + "; restart it, or change the file back and run "
                                                    "`dormouse reload`"});
  }
  return problems;
}

}  // namespace dormouse
