"""The host's limits, signals, and addresses that are not up yet."""

import contextlib
import os
import re
import signal
import socket
import sys
import threading
from pathlib import Path

import pytest
from rig.host import as_new_user, own_network, problems, try_connect, with_files_replaced
from rig.load import connect, read_all
from rig.nodes import DORMOUSE, MiB, Node, await_in_sync, form_pair, run, wait_for
from rig.servers import on_both_servers, only_on_nbdkit

# Takes every task that it can get, at once and whenever one comes free.
TASK_HOG = """
import threading, time
threading.stack_size(65536)
while True:
    try:
        threading.Thread(target=time.sleep, args=[3600]).start()
    except RuntimeError:
        print("full", flush=True)
        time.sleep(0.01)
"""


def connect_until_refused(node):
    handles = []
    while handle := try_connect(node.uri()):
        handles.append(handle)
        assert len(handles) < 200
    return handles


def await_problem(node, kind):
    return wait_for(lambda: problems(node).get(kind), what=node.status)


@pytest.mark.parametrize(
    "limit, named",
    [
        ("--nproc=400", "ulimit -u"),
        ("--nofile=128", "ulimit -n"),
        (f"--as={4000 * MiB}", "ulimit -v"),
        (f"--data={4000 * MiB}", "ulimit -d"),
    ],
)
def test_clients_are_refused_in_time_and_the_node_goes_on(rig, root, limit, named):
    if rig.server == "builtin" and "nofile" not in limit:
        pytest.skip("the built-in server starts no thread for a client")
    node = Node(rig, "a")
    node.do("format")
    node.prefix = ["prlimit", limit, f"--stack={8 * MiB}", *as_new_user(rig)]
    handles = connect_until_refused(node.start())
    assert len(handles) > 2 and named in await_problem(node, "client-limit")
    # More than the cache holds, so that it needs threads to make room.
    data = os.urandom(48 * MiB)
    for at in range(0, len(data), MiB // 4):
        handles[0].pwrite(data[at : at + MiB // 4], at)
    node.do("drain")
    assert node.disk.read_bytes()[: len(data)] == data
    for handle in handles[1:]:
        handle.shutdown()
    wait_for(lambda: try_connect(node.uri()))
    if "nproc" in limit:
        wait_for(lambda: not problems(node))
    node.stop()


@only_on_nbdkit
def test_a_burst_of_clients_leaves_room_for_hooks_and_the_peer(rig, root):
    hooked = rig.directory / "demoted"
    active, standby = rig.pair(start=False)
    active.node["on_demote"] = ["touch", str(hooked)]
    active.save()
    active.prefix = ["prlimit", "--nproc=400", *as_new_user(rig)]
    form_pair(active, standby)
    wait_for(hooked.exists)
    hooked.unlink()

    outcomes = []
    clients = [
        threading.Thread(target=lambda: outcomes.append(try_connect(active.uri())))
        for _ in range(40)
    ]
    for client in clients:
        client.start()
    for client in clients:
        client.join()
    assert any(outcomes) and not all(outcomes)
    assert "ulimit -u" in await_problem(active, "client-limit")
    assert "pthread_create" not in active.log()
    standby.kill()
    standby.start()
    await_in_sync(active, standby)
    active.do("switchover")
    wait_for(hooked.exists)


@on_both_servers
def test_the_node_goes_on_when_another_process_takes_every_task(rig, root):
    active, standby = rig.pair(start=False)
    active.prefix = ["prlimit", "--nproc=300", *as_new_user(rig)]
    form_pair(active, standby)
    handle = connect(active.uri())
    handle.flush()
    rig.spawn("hog", *active.prefix, sys.executable, "-c", TASK_HOG)
    wait_for(lambda: "full" in rig.logs()["hog.log"])

    assert not try_connect(active.uri())
    await_problem(active, "client-limit")
    # These would like many workers, which must not use up the threads that the next session needs.
    flushes = [handle.aio_flush() for _ in range(100)]
    for cookie in flushes:
        while not handle.aio_command_completed(cookie):
            handle.poll(-1)
    standby.kill()
    await_in_sync(active, standby.start())
    data = os.urandom(48 * MiB)
    for at in range(0, len(data), MiB // 4):
        handle.pwrite(data[at : at + MiB // 4], at)
    active.do("drain")
    active.stop()
    standby.await_role("active")
    assert read_all(standby.uri(), len(data)) == data


def test_limits_of_the_kernel_and_of_control_groups_are_heeded(rig, root):
    """The node is shown files of the test's own in place of the kernel's."""
    plenty = str(2**40)
    kernel = {
        "/proc/sys/kernel/threads-max": (plenty, "100"),
        "/proc/sys/kernel/pid_max": (plenty, "400"),
        "/proc/sys/vm/max_map_count": (plenty, "2200"),
        "/proc/sys/fs/file-max": (plenty, "200"),
        "/proc/meminfo": (Path("/proc/meminfo").read_text(), "MemAvailable: 9000 kB"),
    }
    groups = rig.directory / "cgroup"
    groups.mkdir()
    # Under nbdkit, a client's own threads count towards the limit too.
    (groups / "pids.current").write_text("950" if rig.server == "nbdkit" else "970")
    (groups / "memory.current").write_text(str(1000 * MiB))
    (groups / "memory.max").write_text(str(1001 * MiB))
    files = {rig.directory / Path(path).name: texts for path, texts in kernel.items()}
    files[groups / "pids.max"] = ("max", "1000")
    files[groups / "memory.stat"] = (f"active_file 0\ninactive_file {500 * MiB}", "active_file 0")
    for path, (roomy, _) in files.items():
        path.write_text(roomy)
    shown = {path: rig.directory / Path(path).name for path in kernel}
    node = rig.single(prefix=with_files_replaced({**shown, "/sys/fs/cgroup": groups}))
    names = "threads-max pid_max max_map_count file-max MemAvailable pids.max memory.max".split()
    first = connect(node.uri())
    for name, (path, (roomy, tight)) in zip(names, files.items()):
        path.write_text(tight)
        assert not try_connect(node.uri()), name
        wait_for(lambda: name in problems(node).get("client-limit", ""), what=node.status)
        path.write_text(roomy)
        assert try_connect(node.uri())
    first.flush()


@pytest.mark.concurrent
@on_both_servers
def test_sighup_reloads_and_a_broken_file_changes_nothing(rig):
    node = rig.single()
    handle = connect(node.uri())
    node.path.write_text("[node")
    node.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "cannot reload on SIGHUP" in node.log())
    node.volumes.append({"name": "other", "backing": rig.disk("other.img", MiB)})
    node.save()
    node.process.send_signal(signal.SIGHUP)
    wait_for(lambda: re.search('reloaded on SIGHUP: .*Added "other"', node.log()))
    assert connect(node.uri("other")).get_size() == MiB
    handle.flush()


@pytest.mark.parametrize("by_hand", [False, True])
def test_sighup_during_the_start_waits_for_it(rig, by_hand):
    disk = rig.nbdkit("disk", "memory", "16M")
    disk_server = rig.processes[-1]
    node = Node(rig, "a", volumes=[{"backing": disk}])
    node.socket = rig.memory / "a.sock" if by_hand else None
    node.do("format")
    disk_server.send_signal(signal.SIGSTOP)
    node.process = rig.spawn("a", *node.command())

    def is_opening_the_disk():
        process = Path(f"/proc/{node.process.pid}")
        with contextlib.suppress(OSError):
            program = "nbdkit-dormouse" if by_hand or rig.server == "nbdkit" else "bin/dormouse"
            return program in (process / "maps").read_text() and any(
                os.readlink(link).startswith("socket:") for link in (process / "fd").iterdir()
            )

    wait_for(is_opening_the_disk)
    node.process.send_signal(signal.SIGHUP)
    disk_server.send_signal(signal.SIGCONT)
    wait_for(lambda: "on SIGHUP" in node.log() or node.process.poll() is not None)
    assert try_connect(node.uri())


@on_both_servers
def test_the_ipv6_wildcard_takes_both_families_and_heeds_the_allow_list(rig, root):
    with own_network():
        node = rig.single(node={"listen": "[::]:10809", "allow": ["127.0.0.0/24", "::1"]})
        run("ip", "address", "add", "192.0.2.1", "dev", "lo")
        assert try_connect("nbd://127.0.0.1/") and try_connect("nbd://[::1]/")
        assert not try_connect("nbd://192.0.2.1/")
        assert not problems(node)


@pytest.mark.parametrize("address", ["192.0.2.1", "2001:db8::1"])
@on_both_servers
def test_a_node_runs_and_says_so_while_its_address_is_not_up(rig, root, address):
    with own_network():
        node = Node(
            rig, "a", node={"listen": f"[{address}]:1" if ":" in address else f"{address}:1"}
        )
        node.do("format")
        node.start()
        assert address in await_problem(node, "listen-address-absent")
        assert "waiting for node.listen" in node.log()
        twin = Node(rig, "twin", node={"listen": node.node["listen"]})
        assert "already in use" in twin.do("serve", fails=True)
        run("ip", "address", "add", address, "dev", "lo")
        wait_for(lambda: not problems(node))
        assert try_connect(node.uri())


def test_serve_waits_for_a_name_but_not_for_the_address_of_its_page(rig, root):
    hosts, lookups = rig.directory / "hosts", rig.directory / "nsswitch.conf"
    hosts.touch()
    lookups.write_text("hosts: files\n")
    prefix = with_files_replaced({"/etc/hosts": hosts, "/etc/nsswitch.conf": lookups})
    with own_network():
        node = Node(rig, "a", node={"listen": "storage.test:10809", "http": "192.0.2.1:9809"})
        node.do("format")
        node.process = rig.spawn("a", *prefix, *node.command())
        wait_for(lambda: "waiting for node.listen: the name storage.test" in node.log())
        node.process.send_signal(signal.SIGHUP)
        hosts.write_text("127.0.0.1 storage.test\n")
        wait_for(lambda: "waiting for node.http: the host has no address 192.0.2.1" in node.log())
        check = rig.spawn("check", *prefix, DORMOUSE, "check", "-c", node.path)
        assert check.wait() != 0 and "would wait for it" in rig.logs()["check.log"]
        wait_for(lambda: try_connect("nbd://127.0.0.1/"))
        run("ip", "address", "add", "192.0.2.1", "dev", "lo")
        socket.create_connection(("192.0.2.1", 9809)).close()
