"""The built-in NBD server keeps within its memory, and no client or disk can starve the others."""

import contextlib
import os
import resource
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from rig.load import connect
from rig.nodes import GiB, KiB, MiB, process_figures, run, wait_for
from rig.raw_nbd import READ, WRITE, RawClient, request
from rig.servers import only_on_builtin

pytestmark = only_on_builtin


def assert_round_trip(handle, size, at=0):
    data = os.urandom(size)
    handle.pwrite(data, at)
    assert handle.pread(size, at) == data


def threads_apart_from_disks(process):
    """A hard disk has up to 33 of its own. Their number follows its speed, and not the clients."""
    names = []
    for task in Path(f"/proc/{process.pid}/task").iterdir():
        with contextlib.suppress(OSError):  # the thread has ended
            names.append((task / "comm").read_text().strip())
    return len(names) - names.count("dm-io")


@pytest.fixture
def clients():
    """They are closed even after a failure, because later tests use select(2)."""
    opened = []
    yield opened
    for client in opened:
        client.socket.close()


def test_a_thousand_clients_fit_in_100_threads_and_384_mib(rig, clients):
    node = rig.single(
        size=GiB, cache={"size": "512MiB", "memory": "256MiB"}, prefix=["prlimit", "--nofile=8192"]
    )
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (4096, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )
    at_start = process_figures(node.process)["own_bytes"]
    clients.extend(RawClient(node).open() for _ in range(1000))
    assert process_figures(node.process)["own_bytes"] - at_start < 1000 * 8 * KiB
    data = os.urandom(32 * MiB)
    threads = []

    def use(number):
        client = clients[number]
        size = 32 * MiB if number < 16 else 64 * KiB
        at = number * size + (0 if number < 16 else 512 * MiB)
        client.send(request(WRITE, at, size))
        client.send(memoryview(data)[:size])
        assert client.reply() == (0, 0)
        client.send(request(READ, at, size))
        assert client.reply() == (0, 0) and client.receive(size) == data[:size]
        if number % 8 == 0:
            threads.append(threads_apart_from_disks(node.process))
            assert process_figures(node.process)["threads"] <= 128

    with ThreadPoolExecutor(100) as pool:
        list(pool.map(use, range(1000)))
    assert max(threads) <= 100
    assert process_figures(node.process)["peak_bytes"] <= 384 * MiB


def test_clients_that_stall_or_read_no_replies_starve_nobody(rig):
    node = rig.single()
    handle = connect(node.uri())
    stalled = [RawClient(node).open() for _ in range(48)]
    for client in stalled[::2]:
        client.send(request(READ, 0, MiB) * 100)
    for client in stalled[1::2]:
        client.send(request(WRITE, 32 * MiB, 32 * MiB) + b"x" * 1000)
    began = time.monotonic()
    for _ in range(100):
        assert_round_trip(handle, 4 * KiB)
    assert time.monotonic() - began < 4, "small requests had to wait for the stalled clients to go"
    assert_round_trip(handle, 32 * MiB)
    assert "has stalled while other clients wait" in node.log()
    assert process_figures(node.process)["peak_bytes"] < 160 * MiB


def test_a_stalled_client_that_is_in_nobodys_way_may_go_on(rig):
    node = rig.single()
    slow = RawClient(node).open()
    slow.send(request(WRITE, 32 * MiB, 2 * MiB) + b"x" * 1000)
    handle, until = connect(node.uri()), time.monotonic() + 7
    while time.monotonic() < until:
        assert_round_trip(handle, 8 * MiB)
        time.sleep(0.5)
    slow.send(b"x" * (2 * MiB - 1000))
    assert slow.reply() == (0, 0)


def test_requests_stuck_on_a_hung_disk_leave_buffers_for_other_volumes(rig):
    disk = rig.nbdkit("disk", "pattern", "1G", "--filter=cow")
    disk_server = rig.processes[-1]
    node = rig.single(volumes=[{}, {"name": "hung", "backing": disk, "io_timeout": "10min"}])
    disk_server.send_signal(signal.SIGSTOP)
    stuck = [RawClient(node).open("hung") for _ in range(100)]
    for number, client in enumerate(stuck):
        size = [32 * MiB, MiB, 64 * KiB, 4 * KiB][number % 4]
        client.send(request(READ, number * 8 * MiB, size) * 100)
    for handle in [connect(node.uri()) for _ in range(4)]:
        assert_round_trip(handle, 4 * KiB)
        assert_round_trip(handle, 32 * MiB)

    descriptors = process_figures(node.process)["descriptors"]
    for client in stuck:
        client.socket.close()
    disk_server.send_signal(signal.SIGCONT)
    wait_for(lambda: process_figures(node.process)["descriptors"] <= descriptors - 2 * len(stuck))


def test_idle_clients_never_wake_the_loops(rig):
    node = rig.single()
    handles = [connect(node.uri()) for _ in range(8)]
    for handle in handles:
        assert_round_trip(handle, 2 * MiB)

    def wake_ups():
        script = f"grep -l '^Name:.dm-nbd' /proc/{node.process.pid}/task/*/status | xargs grep ctxt"
        return run("sh", "-c", script)

    time.sleep(0.5)
    before = wake_ups()
    time.sleep(2)
    assert "voluntary_ctxt_switches" in before and wake_ups() == before
