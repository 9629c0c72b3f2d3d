"""Whatever happens to one client's connection, the node goes on, and its log stays readable."""

import contextlib
import errno
import os
import re
import socket
import struct
from pathlib import Path

import nbd
import pytest
from rig.host import connect_from, failing_sockets, own_network, try_connect
from rig.load import connect
from rig.nodes import ROOT, KiB, MiB, await_in_sync, run, wait_for
from rig.servers import on_both_servers, only_on_nbdkit

with_and_without_tls = pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])


def access(rig, tls):
    """The node's settings, and the clients' key file."""
    if not tls:
        return {}, None
    keys = rig.directory / "keys.psk"
    keys.write_text(f"host:{os.urandom(32).hex()}\n")
    return {"tls_psk": str(keys)}, keys


def ask_for_replies(handle):
    for number, size in enumerate([4 * KiB, 32 * KiB, 4 * KiB, 256 * KiB] * 16):
        handle.aio_pread(nbd.Buffer(size), number * MiB // 2)


def connection_descriptors(node):
    """nbdkit keeps a pipe for each connection, until its workers have ended."""
    links = Path(f"/proc/{node.process.pid}/fd").iterdir()
    if node.rig.server == "nbdkit":
        return sum(link.is_fifo() for link in links)
    # The built-in server keeps a TCP socket, which is a socket that is not in the Unix table.
    unix = Path(f"/proc/{node.process.pid}/net/unix").read_text().splitlines()[1:]
    inodes = {int(line.split()[6]) for line in unix}
    count = 0
    for link in links:
        with contextlib.suppress(FileNotFoundError):
            count += link.is_socket() and link.stat().st_ino not in inodes
    return count


def await_dropped(handle):
    with contextlib.suppress(nbd.Error):
        while not (handle.aio_is_dead() or handle.aio_is_closed()):
            assert handle.poll(120_000), "the client was left waiting"


@on_both_servers
def test_tls_clients_that_vanish_with_replies_pending_disturb_nobody(rig):
    settings, keys = access(rig, tls=True)
    node = rig.single(node=settings)
    bystander = connect_from("127.0.0.1", node, keys)
    for number in range(60):
        handle = connect_from("127.0.0.1", node, keys)
        ask_for_replies(handle)
        for _ in range(number % 8):
            handle.poll(10)
        with socket.socket(fileno=os.dup(handle.aio_get_fd())) as duplicate:
            duplicate.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        del handle
    bystander.flush()
    assert len(node.log().splitlines()) < 20


@with_and_without_tls
@on_both_servers
def test_any_socket_error_drops_only_that_client(rig, tls):
    settings, keys = access(rig, tls)
    node = rig.single(node={**settings, "threads": 16}, prefix=failing_sockets(rig))
    bystander = connect_from("127.0.0.1", node, keys)
    before = connection_descriptors(node)
    names = "ENETUNREACH ENETDOWN EHOSTDOWN ECONNABORTED ECONNREFUSED ENOTCONN ENOBUFS ENOMEM EPERM"
    for error in (getattr(errno, name) for name in names.split()):
        reader, writer = (connect_from(f"127.{way}.{error}.1", node, keys) for way in (1, 2))
        with contextlib.suppress(nbd.Error):
            ask_for_replies(reader)
        with contextlib.suppress(nbd.Error):
            ask_for_replies(writer)
            writer.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"x" * 64 * KiB)), 0)
        await_dropped(reader)
        await_dropped(writer)
    wait_for(lambda: connection_descriptors(node) == before)
    assert bystander.pread(4 * KiB, 0) == bytes(4 * KiB)


@with_and_without_tls
def test_a_client_whose_route_goes_away_in_mid_reply_is_dropped(rig, root, tls):
    settings, keys = access(rig, tls)
    with own_network():
        for address in ("192.0.2.1", "192.0.2.2"):
            run("ip", "address", "add", address, "dev", "lo")
        with open("/proc/sys/net/ipv4/tcp_retries2", "w") as retries:
            retries.write("2")
        node = rig.single(node={**settings, "listen": "192.0.2.1:10809", "threads": 8})
        bystander = connect_from("192.0.2.1", node, keys)
        before = connection_descriptors(node)
        lost = connect_from("192.0.2.2", node, keys)
        # More than there are workers, so that the error meets one that sends.
        for number in range(32):
            lost.aio_pread(nbd.Buffer(2 * MiB), number * 2 * MiB)
        lost.poll(-1)
        run("ip", "address", "del", "192.0.2.2/32", "dev", "lo")
        wait_for(lambda: connection_descriptors(node) == before)
        bystander.flush()


@on_both_servers
def test_switchovers_under_tls_with_replies_pending(rig):
    settings, keys = access(rig, tls=True)
    nodes = rig.pair(node=settings)
    for _ in range(6):
        active, _ = await_in_sync(*nodes)
        # They read no replies, so one worker is stuck sending while another waits for a request.
        handles = [connect_from("127.0.0.1", active, keys) for _ in range(8)]
        for handle in handles:
            with socket.socket(fileno=os.dup(handle.aio_get_fd())) as duplicate:
                duplicate.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            for number in range(64):
                handle.aio_pread(nbd.Buffer(48 * KiB), number * 48 * KiB)
        active.do("switchover")
    assert [node.process.poll() for node in await_in_sync(*nodes)] == [None, None]


@on_both_servers
def test_refused_and_garbled_clients_are_no_errors_and_cannot_flood_the_log(rig):
    node = rig.single(node={"allow": ["127.0.0.1"]})
    before = len(node.log())
    assert not try_connect(node.uri("mis%0Ataken"))
    with pytest.raises(nbd.Error):
        connect_from("127.0.0.2", node)
    host, port = node.node["listen"].split(":")
    for _ in range(100):
        assert not try_connect(node.uri("absent"))
        with socket.create_connection((host, int(port))) as client:
            client.recv(18, socket.MSG_WAITALL)
            client.sendall(os.urandom(64))
    handle = connect(node.uri())
    handle.set_strict_mode(0)
    for number in range(100):
        with pytest.raises(nbd.Error):
            handle.pread(512, 64 * MiB + number)
    log = node.log()[before:]
    assert '127.0.0.1 was refused: there is no export "mis?taken"' in log
    assert "127.0.0.2 was refused: it is not in node.allow" in log
    assert len(log.splitlines()) <= 12 and not re.search("error:|warning:", log)


def test_a_disk_that_fails_every_read_is_logged_in_a_few_lines(rig):
    broken = rig.directory / "broken"
    failing = ["error-pread-rate=100%", f"error-pread-file={broken}"]
    disk = rig.nbdkit("disk", "--filter=error", "memory", "64M", *failing)
    node = rig.single(volumes=[{"backing": disk}])
    handle = connect(node.uri())
    broken.touch()
    for number in range(500):
        with pytest.raises(nbd.Error):
            handle.pread(4 * KiB, number * 128 * KiB)
    assert 'a request to "data" failed' in node.log()
    assert len(node.log().splitlines()) < 30


@pytest.mark.parametrize(
    "mode", ["write-back", "write-through-async", "write-through", "write-around"]
)
def test_a_fast_zero_fails_at_once_where_it_would_wait_for_a_slow_disk(rig, mode):
    # It has to be written all over, as a hard disk has.
    slow = rig.nbdkit("slow", "--filter=nozero", "memory", "80M")
    node = rig.single(volumes=[{"backing": slow, "mode": mode}, {"name": "file", "mode": mode}])
    connect(node.uri("file")).zero(MiB, 0, nbd.CMD_FLAG_FAST_ZERO)
    handle = connect(node.uri())
    handle.pwrite(b"kept", 70 * MiB)
    if mode == "write-back":
        handle.zero(80 * MiB, 0, nbd.CMD_FLAG_FAST_ZERO)
    else:
        with pytest.raises(nbd.Error) as refusal:
            handle.zero(80 * MiB, 0, nbd.CMD_FLAG_FAST_ZERO)
        assert refusal.value.errnum == errno.ENOTSUP and handle.pread(4, 70 * MiB) == b"kept"
        handle.zero(80 * MiB, 0)
    assert handle.pread(4, 70 * MiB) == bytes(4)
    assert "failed" not in node.log()


@only_on_nbdkit
def test_imports_are_redirected_however_the_program_was_built(rig):
    sources = [ROOT / "server/plugin/import_table.cc", ROOT / "tests/rig/redirected_program.cc"]
    for calls in ("-fplt", "-fno-plt"):
        run("c++", "-std=c++20", "-fPIE", calls, f"-I{ROOT}", "-c", *sources, cwd=rig.directory)
        objects = [rig.directory / f"{source.stem}.o" for source in sources]
        for linking in (["-pie", "-Wl,-z,relro,-z,now"], ["-pie", "-Wl,-z,lazy"], ["-no-pie"]):
            program = rig.directory / "program"
            run("c++", *linking, "-o", program, *objects)
            assert ("PLTREL" in run("readelf", "--dynamic", program)) == (calls == "-fplt")
            run(program)
