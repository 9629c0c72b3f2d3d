#include "server/plugin/nbdkit_guard.h"

#include <dlfcn.h>
#include <link.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <bit>
#include <cerrno>
#include <cstring>
#include <span>
#include <thread>

#include "cache/base/runtime.h"

namespace dormouse {
namespace {

thread_local int last_socket = -1;

bool client_vanished() {
  return errno == EPIPE || errno == ECONNRESET || errno == ETIMEDOUT || errno == EHOSTUNREACH;
}

ssize_t observed_send(int socket, const void* data, size_t size, int flags) {
  last_socket = socket;
  return send(socket, data, size, flags);
}

ssize_t guarded_send(int socket, const void* data, size_t size, int flags) {
  const ssize_t sent = observed_send(socket, data, size, flags);
  return sent < 0 && client_vanished() ? static_cast<ssize_t>(size) : sent;
}

ssize_t guarded_read(int fd, void* data, size_t size) {
  const ssize_t count = read(fd, data, size);
  return count < 0 && client_vanished() ? 0 : count;
}

// Reached when a client stops in the middle of a request. nbdkit holds the connection's status lock
// here, so no further worker can pass its check, and no send can block once the socket is shut.
int guarded_shutdown(int socket, int how) {
  const int outcome = shutdown(socket, how == SHUT_WR ? SHUT_RDWR : how);
  if (how == SHUT_WR) std::this_thread::sleep_for(2s);
  return outcome;
}

// The executable's table of imported functions.
class Imports {
 public:
  Imports() {
    dl_iterate_phdr(
        [](dl_phdr_info* program, size_t, void* self) {
          static_cast<Imports*>(self)->read_headers(*program);
          return 1;  // the executable comes first
        },
        this);
  }

  template <class Function>
  bool redirect(const char* name, Function* replacement) const {
    bool found = false;
    for (const auto& table : {calls_, data_}) {
      for (const ElfW(Rela) & relocation : table) {
        const ElfW(Sym)& symbol = symbols_[ELF64_R_SYM(relocation.r_info)];
        if (std::strcmp(names_ + symbol.st_name, name) != 0) continue;
        if (!overwrite(base_ + relocation.r_offset, reinterpret_cast<void*>(replacement)))
          return false;
        found = true;
      }
    }
    return found;
  }

 private:
  template <class T>
  static T* at(ElfW(Addr) address) {
    return std::bit_cast<T*>(address);
  }

  void read_headers(const dl_phdr_info& program) {
    base_ = program.dlpi_addr;
    std::array<ElfW(Xword), DT_JMPREL + 1> entries{};
    for (const ElfW(Phdr) & header : std::span(program.dlpi_phdr, program.dlpi_phnum)) {
      if (header.p_type == PT_GNU_RELRO) read_only_end_ = base_ + header.p_vaddr + header.p_memsz;
      if (header.p_type != PT_DYNAMIC) continue;
      for (const auto* entry = at<ElfW(Dyn)>(base_ + header.p_vaddr); entry->d_tag != DT_NULL;
           ++entry) {
        if (entry->d_tag <= DT_JMPREL)
          entries.at(static_cast<size_t>(entry->d_tag)) = entry->d_un.d_val;
      }
    }
    if (entries[DT_PLTREL] != DT_RELA) return;
    // glibc has relocated these addresses already; other loaders leave that to the reader.
    const auto address = [&](size_t tag) {
      return entries.at(tag) + (entries.at(tag) < base_ ? base_ : 0);
    };
    symbols_ = at<ElfW(Sym)>(address(DT_SYMTAB));
    names_ = at<char>(address(DT_STRTAB));
    calls_ = {at<ElfW(Rela)>(address(DT_JMPREL)), entries[DT_PLTRELSZ] / sizeof(ElfW(Rela))};
    data_ = {at<ElfW(Rela)>(address(DT_RELA)), entries[DT_RELASZ] / sizeof(ElfW(Rela))};
  }

  bool overwrite(ElfW(Addr) slot, void* value) const {
    const auto page_size = static_cast<size_t>(sysconf(_SC_PAGESIZE));
    const ElfW(Addr) page = slot - slot % page_size;
    if (mprotect(at<void>(page), page_size, PROT_READ | PROT_WRITE) != 0) return false;
    *at<void*>(slot) = value;
    return page + page_size > read_only_end_ || mprotect(at<void>(page), page_size, PROT_READ) == 0;
  }

  ElfW(Addr) base_ = 0;
  ElfW(Addr) read_only_end_ = 0;
  const ElfW(Sym) * symbols_ = nullptr;
  const char* names_ = nullptr;
  std::span<const ElfW(Rela)> calls_;
  std::span<const ElfW(Rela)> data_;
};

}  // namespace

Status install_nbdkit_guard() {
  const Imports imports;
  // The first stable release with this function is also the first with the fix.
  const bool fixed = dlsym(RTLD_DEFAULT, "nbdkit_disconnect") != nullptr;
  const bool installed = fixed ? imports.redirect("send", observed_send)
                               : imports.redirect("send", guarded_send) &&
                                     imports.redirect("read", guarded_read) &&
                                     imports.redirect("shutdown", guarded_shutdown);
  return installed ? Status()
                   : fail(Fault::invalid,
                          "this build of nbdkit is not supported: its calls to the C library "
                          "cannot be redirected");
}

int current_client_socket() { return last_socket; }

}  // namespace dormouse
