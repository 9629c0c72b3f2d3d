// Exits with 0 if it can redirect its own imports, however it was built.
#include <unistd.h>

#include "server/plugin/import_table.h"

int main() {
  pid_t (*const replacement)() = [] { return -7; };
  const volatile pid_t before = getppid();
  if (before == -7 || !dormouse::redirect_import("getppid", replacement)) return 1;
  if (dormouse::redirect_import("not_imported", replacement)) return 2;
  return getppid() == -7 ? 0 : 3;
}
