#include "server/plugin/import_table.h"

#include <link.h>
#include <sys/mman.h>
#include <unistd.h>

#include <array>
#include <bit>
#include <cstring>
#include <span>

namespace dormouse {
namespace {

// Where the loader has put the addresses of the functions that the executable imports.
class ImportTable {
 public:
  ImportTable() {
    dl_iterate_phdr(
        [](dl_phdr_info* program, size_t, void* self) {
          static_cast<ImportTable*>(self)->read_headers(*program);
          return 1;  // the executable comes first
        },
        this);
  }

  bool redirect(const char* name, void* replacement) const {
    bool found = false;
    for (const auto& table : {plt_relocations_, other_relocations_}) {
      for (const ElfW(Rela) & relocation : table) {
        const ElfW(Sym)& symbol = symbols_[ELF64_R_SYM(relocation.r_info)];
        if (symbol.st_shndx != SHN_UNDEF || std::strcmp(names_ + symbol.st_name, name) != 0)
          continue;
        if (!overwrite(base_ + relocation.r_offset, replacement)) return false;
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
    // glibc has relocated these addresses already; other loaders leave that to the reader.
    const auto address = [&](size_t tag) {
      return entries.at(tag) + (entries.at(tag) < base_ ? base_ : 0);
    };
    const auto relocations = [&](size_t tag, size_t size_tag) {
      return std::span(at<const ElfW(Rela)>(address(tag)),
                       entries.at(size_tag) / sizeof(ElfW(Rela)));
    };
    symbols_ = at<ElfW(Sym)>(address(DT_SYMTAB));
    names_ = at<char>(address(DT_STRTAB));
    // A program built with -fno-plt has only the second table.
    if (entries[DT_PLTREL] == DT_RELA) plt_relocations_ = relocations(DT_JMPREL, DT_PLTRELSZ);
    other_relocations_ = relocations(DT_RELA, DT_RELASZ);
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
  std::span<const ElfW(Rela)> plt_relocations_;
  std::span<const ElfW(Rela)> other_relocations_;
};

}  // namespace

bool redirect_import(const char* name, void* replacement) {
  return ImportTable().redirect(name, replacement);
}

}  // namespace dormouse
