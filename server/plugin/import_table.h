// Redirects the calls that the running executable, which is nbdkit, makes to library functions. The
// plugin uses this for what nbdkit's interface does not offer. It works on 64-bit ELF, with or
// without a PLT. Call it before there are threads.
#pragma once

namespace dormouse {

// Makes the executable's own calls of the imported function `name` go to `replacement`. Calls from
// shared libraries, this one included, still reach the original. Returns false if the executable
// does not import the function.
bool redirect_import(const char* name, void* replacement);

template <class Function>
bool redirect_import(const char* name, Function* replacement) {
  return redirect_import(name, reinterpret_cast<void*>(replacement));
}

}  // namespace dormouse
