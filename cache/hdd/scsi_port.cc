#include <fcntl.h>
#include <scsi/sg.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <filesystem>

#include "cache/hdd/scsi.h"

namespace dormouse {
namespace {

constexpr unsigned kTimeoutMilliseconds = 60'000;  // a large disk takes half of that to start
constexpr uint8_t kCheckCondition = 0x02;

class SgPort final : public ScsiPort {
 public:
  explicit SgPort(Descriptor disk) : disk_(std::move(disk)) {}

  Result<std::vector<uint8_t>> execute(std::span<const uint8_t> command,
                                       std::span<uint8_t> data_in) override {
    std::vector<uint8_t> block(command.begin(), command.end());
    std::vector<uint8_t> sense(64);
    sg_io_hdr_t request{.interface_id = 'S',
                        .dxfer_direction = data_in.empty() ? SG_DXFER_NONE : SG_DXFER_FROM_DEV,
                        .cmd_len = static_cast<unsigned char>(block.size()),
                        .mx_sb_len = static_cast<unsigned char>(sense.size()),
                        .dxfer_len = static_cast<unsigned>(data_in.size()),
                        .dxferp = data_in.data(),
                        .cmdp = block.data(),
                        .sbp = sense.data(),
                        .timeout = kTimeoutMilliseconds};
    if (ioctl(disk_.get(), SG_IO, &request) != 0)
      return system_failure(errno, "SG_IO (which needs CAP_SYS_RAWIO)");
    sense.resize(request.sb_len_wr);
    const bool answered =
        request.status == 0 || (request.status == kCheckCondition && !sense.empty());
    if (request.host_status != 0 || !answered) {
      return fail(Fault::io, "no answer from the disk (host status {:#x}, status {:#x})",
                  request.host_status, request.status);
    }
    return sense;
  }

 private:
  Descriptor disk_;
};

}  // namespace

Result<std::unique_ptr<ScsiPort>> open_scsi_port(const std::string& whole_disk) {
  Descriptor disk(open(whole_disk.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  if (!disk.valid()) return system_failure(errno, whole_disk);
  int version = 0;
  if (ioctl(disk.get(), SG_GET_VERSION_NUM, &version) != 0)
    return fail(Fault::invalid, "{} is not an ATA or SCSI disk", whole_disk);
  return std::make_unique<SgPort>(std::move(disk));
}

Result<std::string> whole_disk_of(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0 || !S_ISBLK(status.st_mode))
    return fail(Fault::invalid, "{} is not a block device", path);
  std::error_code error;
  std::filesystem::path node = std::filesystem::canonical(
      fmt::format("/sys/dev/block/{}:{}", major(status.st_rdev), minor(status.st_rdev)), error);
  if (error) return fail(Fault::io, "{} is not in /sys", path);
  if (std::filesystem::exists(node / "partition", error)) node = node.parent_path();
  return "/dev/" + node.filename().string();
}

Result<std::unique_ptr<PowerDriver>> detect_driver(const std::string& whole_disk) {
  TRY_ASSIGN(auto port, open_scsi_port(whole_disk));
  std::unique_ptr<PowerDriver> driver = make_ata_driver(std::move(port));
  if (driver->state().ok()) return driver;
  TRY_ASSIGN(port, open_scsi_port(whole_disk));
  driver = make_scsi_driver(std::move(port));
  TRY(driver->state().status().within(whole_disk));
  return driver;
}

}  // namespace dormouse
