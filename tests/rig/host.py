"""Making a node's host fail it: its sockets, its addresses and its limits."""

import contextlib
import ctypes
import os
import random
import socket

import nbd

from .nodes import ROOT, run

CLONE_NEWNET = 0x40000000


def problems(node):
    """Their messages, by kind."""
    return {problem["kind"]: problem["message"] for problem in node.status()["problems"]}


def try_connect(uri):
    """None if the client is refused."""
    handle = nbd.NBD()
    handle.set_uri_allow_local_file(True)
    with contextlib.suppress(nbd.Error):
        handle.connect_uri(uri)
        handle.pread(512, 0)
        return handle


def connect_from(source, node, psk_file=None):
    """A client with the address `source`."""
    host, port = node.node["listen"].rsplit(":", 1)
    handle = nbd.NBD()
    if psk_file:
        handle.set_tls(nbd.TLS_REQUIRE)
        handle.set_tls_username("host")
        handle.set_tls_psk_file(str(psk_file))
    handle.connect_socket(socket.create_connection((host, int(port)), None, (source, 0)).detach())
    return handle


def failing_sockets(rig):
    """A command prefix: see failing_sockets.cc."""
    library = rig.directory / "failing_sockets.so"
    run("c++", "-shared", "-fPIC", "-o", library, ROOT / "tests/rig/failing_sockets.cc")
    return ["env", f"LD_PRELOAD={library}"]


@contextlib.contextmanager
def own_network():
    """Puts this thread, and what it starts, in a new network namespace with only loopback."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as original:
        assert libc.unshare(CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
        try:
            run("ip", "link", "set", "lo", "up")
            yield
        finally:
            assert libc.setns(original.fileno(), CLONE_NEWNET) == 0


def with_files_replaced(replacements):
    """A command prefix: in a mount namespace of its own, each key shows what its value holds."""
    mounts = "".join(f"mount --bind {new} {old} && " for old, new in replacements.items())
    return ["unshare", "--mount", "sh", "-c", mounts + 'exec "$@"', "-"]


def as_new_user(rig):
    """A command prefix for a user who has no other processes. It may use the test's files."""
    user = random.randrange(2_000_000, 3_000_000)
    run("chown", "-R", f"{user}:{user}", rig.directory, rig.memory)
    keep = ["--inh-caps=+dac_override", "--ambient-caps=+dac_override"]
    return ["setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups", *keep]
