"""NBD servers that are not Dormouse, certificates for them, and a slow name service."""

import itertools
import re
import shutil

from .nodes import run, wait_for


class Nbdkit:
    """An nbdkit that can be started again, and that logs its requests."""

    def __init__(self, rig, name, *arguments, port=None):
        self.rig, self.name, self.arguments, self.port = rig, name, arguments, port
        self.socket, self.ready = rig.memory / f"{name}.sock", rig.memory / f"{name}.pid"
        self.request_log = rig.directory / f"{name}.requests"
        self.uri = f"nbd://127.0.0.1:{port}" if port else f"nbd+unix:///?socket={self.socket}"
        self.start()

    def start(self):
        for leftover in (self.socket, self.ready):
            leftover.unlink(missing_ok=True)
        place = ["-i", "127.0.0.1", "-p", self.port] if self.port else ["-U", self.socket]
        command = ["nbdkit", "-f", *place, "-P", self.ready, "--filter=log", *self.arguments]
        self.process = self.rig.spawn(self.name, *command, f"logfile={self.request_log}")
        wait_for(self.ready.exists, what=self.rig.logs)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def sizes(self, kind, having=""):
        """Of the requests of a kind, such as "Write", whose line contains `having`."""
        pattern = rf" {kind} id=\d+ offset=\w+ count=(\w+).*{having}"
        return [int(size, 16) for size in re.findall(pattern, self.request_log.read_text())]

    def most_in_flight(self, kind):
        """The largest number of requests of a kind that the server has held at one time."""
        answers = re.findall(rf" (\.\.\.)?{kind} id=", self.request_log.read_text())
        return max(itertools.accumulate(-1 if answer else 1 for answer in answers), default=0)


def make_certificates(directory, names="IP:127.0.0.1", roles=("server", "client"), authority=None):
    """Makes an authority, or uses the one in the directory `authority`."""
    directory.mkdir()

    def make(role, *more):
        key, certificate = (directory / f"{role}-{part}.pem" for part in ("key", "cert"))
        request = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256".split()
        run(*request, "-subj", f"/CN={role}", "-keyout", key, "-out", certificate, *more)

    if authority:
        shutil.copy(authority / "ca-cert.pem", directory)
    else:
        make("ca")
    signer = authority or directory
    for role in roles:
        signing = ["-CA", signer / "ca-cert.pem", "-CAkey", signer / "ca-key.pem"]
        make(role, "-addext", f"subjectAltName={names}", *signing)
    return directory


SLOW_LOOKUPS = r"""
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int getaddrinfo(const char* host, const char* port, const struct addrinfo* hints,
                struct addrinfo** found) {
  __typeof__(getaddrinfo)* real = dlsym(RTLD_NEXT, "getaddrinfo");
  if (!host || !strstr(host, ".test") || (hints && (hints->ai_flags & AI_NUMERICHOST)))
    return real(host, port, hints, found);
  int error = real("127.0.0.1", port, hints, found);
  while (error == 0 && access(getenv("LOOKUPS_HANG"), F_OK) == 0) usleep(10000);
  return error;
}
"""


def name_service(rig):
    """Returns a command prefix under which any NAME.test is 127.0.0.1, and the path of a file.

    While that file exists, looking such a name up hangs.
    """
    library, hang = rig.directory / "lookups.so", rig.directory / "lookups-hang"
    run("gcc", "-shared", "-fPIC", "-x", "c", "-o", library, "-", "-ldl", input=SLOW_LOOKUPS)
    return ["env", f"LD_PRELOAD={library}", f"LOOKUPS_HANG={hang}"], hang
