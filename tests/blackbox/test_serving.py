"""One node, as NBD clients see it."""

import json
import os
import signal
import socket
import struct
import subprocess
import threading
import time
from pathlib import Path

import nbd
import pytest
from rig.load import Journal, connect, exercise, read_all
from rig.nodes import DORMOUSE, PLUGIN, GiB, MiB, Node, TiB, run, wait_for
from rig.servers import on_both_servers, only_on_nbdkit


def test_the_demo_carries_an_ext4_image_larger_than_its_cache(rig):
    tree = rig.directory / "tree"
    tree.mkdir()
    for number in range(40):
        (tree / str(number)).write_bytes(os.urandom(8 * MiB + number))
    image = rig.disk("ext4.img", GiB)
    run("mkfs.ext4", "-q", "-d", tree, image)

    port = rig.adjacent_ports()
    files = rig.directory / "demo"
    demo = rig.spawn("demo", DORMOUSE, "demo", "--dir", files, "--port", port)
    try:
        wait_for(lambda: "Ctrl-C" in rig.logs()["demo.log"] or demo.poll() is not None)
        uri = f"nbd://127.0.0.1:{port}/data"
        run("nbdcopy", image, uri)
        run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, uri)
        run(DORMOUSE, "drain", "-c", files / "a.toml")
        run("cmp", image, files / "a-disk.img")
        run("cmp", image, files / "b-disk.img")
    finally:
        demo.terminate()
        assert demo.wait(60) == 0
    run("e2fsck", "-fn", files / "b-disk.img")


@on_both_servers
def test_it_offers_what_it_should(rig):
    node = rig.single(volumes=[{}, {"name": "archive", "read_only": True}])
    data, archive = json.loads(run("nbdinfo", "--list", "--json", "--no-content", node.uri("")))[
        "exports"
    ]
    for feature in ("flush", "fua", "zero", "fast_zero", "trim", "cache", "multi_conn"):
        assert data[f"can_{feature}"]
    assert (data["block_size_minimum"], data["block_size_preferred"]) == (1, 4096)
    assert (data["export-name"], data["is_read_only"], archive["is_read_only"]) == (
        "data",
        False,
        True,
    )
    assert connect(node.uri("")).get_size() == 64 * MiB
    with pytest.raises(nbd.Error):
        connect(node.uri("other"))


@pytest.mark.concurrent
@on_both_servers
def test_volumes_share_one_cache_and_match_a_byte_model(rig):
    odd = 9 * MiB + 1234
    node = rig.single(
        cache={"size": "8MiB"}, volumes=[{}, {"name": "odd", "backing": rig.disk("odd.img", odd)}]
    )
    models = {}

    def use(name, size):
        models[name] = exercise(node.uri(name), size, 400)

    threads = [
        threading.Thread(target=use, args=pair) for pair in (("data", 16 * MiB), ("odd", odd))
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    node.do("drain")
    assert node.disk.read_bytes()[: 16 * MiB] == models["data"]
    assert (rig.directory / "odd.img").read_bytes() == models["odd"]


def test_devices_may_be_nbd_uris_up_to_64_tib(rig):
    disk = rig.nbdkit("disk", "memory", "64T")
    node = rig.single(
        cache={"device": rig.nbdkit("ssd", "memory", "32M")}, volumes=[{"backing": disk}]
    )
    exercise(node.uri(), 8 * MiB, 100)
    handle = connect(node.uri())
    places = [4 * GiB - 3, 2 * TiB - 3, 64 * TiB - 7]
    for at in places:
        handle.pwrite(b"far out", at)
    node.kill()
    node.start().do("drain")
    assert [connect(disk).pread(7, at) for at in places] == [b"far out"] * 3


@pytest.mark.parametrize("ssd_sector,hdd_sector", [(512, 4096), (4096, 512)])
def test_devices_may_be_block_devices(rig, root, ssd_sector, hdd_sector):
    loops = []
    try:
        for name, sector in (("ssd", ssd_sector), ("hdd", hdd_sector)):
            loops.append(
                run("losetup", "-f", "--show", "-b", sector, rig.disk(name, 32 * MiB)).strip()
            )
        node = rig.single(cache={"device": loops[0]}, volumes=[{"backing": loops[1]}])
        data = os.urandom(3 * MiB + 5)
        connect(node.uri()).pwrite(data, 777)
        node.stop()
        node.do("drain")
        assert (rig.directory / "hdd").read_bytes()[777 : 777 + len(data)] == data
    finally:
        for loop in loops:
            run("losetup", "-d", loop)


@on_both_servers
def test_extents_show_dirty_data_and_holes(rig):
    node = rig.single()
    handle = connect(node.uri())
    handle.pwrite(b"x" * 3 * MiB, MiB)
    handle.trim(MiB, 2 * MiB)
    for _ in range(2):
        extents = json.loads(run("nbdinfo", "--map", "--json", node.uri()))
        assert [(each["offset"], each["length"]) for each in extents if each["type"] == 0] == [
            (MiB, MiB),
            (3 * MiB, MiB),
        ]
        node.do("drain")


@on_both_servers
def test_kill_9_keeps_every_acknowledged_write(rig):
    node = rig.single(size=GiB)
    with Journal([node.uri()], GiB) as journal:
        for _ in range(8):
            journal.await_progress(1500)
            node.kill()
            node.start()
    journal.verify(node.uri())


def vanish(node, number):
    """Leaves replies pending, or a request half sent, or both, and goes without a word."""
    host, port = node.node["listen"].split(":")
    with socket.create_connection((host, int(port))) as client:
        client.recv(18, socket.MSG_WAITALL)
        client.sendall(struct.pack(">I8sII4s", 3, b"IHAVEOPT", 1, 4, b"data"))
        assert len(client.recv(10, socket.MSG_WAITALL)) == 10

        def request(command, length):
            return struct.pack(">IHHQQI", 0x25609513, 0, command, number, 1020 * MiB, length)

        endings = [b"", request(1, 8192) + b"x" * 100, request(0, 512)[:11], request(7, MiB)]
        client.sendall(
            (request(0, 65536) + request(1, 512) + bytes(512)) * 16 + endings[number % 4]
        )
        if number % 3 == 0:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


@pytest.mark.concurrent
@pytest.mark.parametrize("plain_nbdkit", [False, True])
@on_both_servers
def test_vanishing_clients_disturb_nobody(rig, plain_nbdkit):
    node = Node(rig, "a", size=GiB, node={"threads": 16})
    if plain_nbdkit:
        host, port = node.node["listen"].split(":")
        node.command = lambda: [
            "nbdkit",
            "-f",
            "-i",
            host,
            "-p",
            port,
            PLUGIN,
            f"config={node.path}",
        ]
    node.do("format")
    node.start()
    bystander = connect(node.uri())
    with Journal([node.uri()], 1000 * MiB, pause=0.001) as journal:
        for number in range(200):
            vanish(node, number)
        journal.await_progress()
    assert node.process.poll() is None
    bystander.flush()
    journal.verify(node.uri())


@on_both_servers
def test_a_slow_miss_holds_up_no_other_request_on_its_connection(rig):
    gate = rig.directory / "gate"
    wake = ["sh", "-c", 'while [ -e "$0" ]; do sleep 0.01; done', str(gate)]
    node = rig.single(volumes=[{"power": {"standby_command": ["true"], "wake_command": wake}}])
    node.do("sleep")
    gate.touch()
    handle = connect(node.uri())
    misses = [handle.aio_pread(nbd.Buffer(4096), (2 + number) * MiB) for number in range(60)]
    handle.pwrite(b"hit", 5, nbd.CMD_FLAG_FUA)
    assert handle.pread(3, 5) == b"hit"
    assert handle.aio_in_flight() == len(misses)
    assert node.volume()["disk"]["state"] == "waking"
    gate.unlink()
    while handle.aio_in_flight():
        handle.poll(-1)
    assert all(handle.aio_command_completed(miss) for miss in misses)


@pytest.mark.concurrent
@on_both_servers
def test_sigterm_stops_it_with_clients_attached_and_sends_them_no_error(rig):
    node = rig.single(size=GiB)
    idle = connect(node.uri())
    with Journal([node.uri()], GiB) as journal:
        journal.await_progress(500)
        node.stop()
    with pytest.raises(nbd.Error):
        idle.pread(512, 0)
    assert not idle.aio_is_ready(), "it got an error reply rather than a lost connection"
    assert not (node.run_dir / "ring").exists()
    journal.verify(node.start().uri())


def test_a_node_outlives_the_script_that_started_it(rig):
    node = Node(rig, "a")
    node.do("format")
    script = '"$0" serve -c "$1" >/dev/null 2>&1 & echo $!; until "$0" status -c "$1" >&2; do sleep 0.1; done'
    pid = int(run("sh", "-c", script, DORMOUSE, node.path, limit=120))
    try:
        time.sleep(0.5)  # for a signal that must not come
        assert connect(node.uri()).pread(4, 0) == bytes(4)
    finally:
        os.kill(pid, signal.SIGKILL)


@only_on_nbdkit
def test_it_works_as_a_forked_daemon_with_relative_paths_and_closed_streams(rig):
    first, second = rig.pair()
    second.stop()
    second.volumes[0]["backing"] = second.disk.name
    second.save()
    host, port = second.node["listen"].split(":")
    command = f"exec nbdkit -P b.pid -i {host} -p {port} {PLUGIN} config=b.toml </dev/null >/dev/null 2>&1"
    subprocess.run(["sh", "-c", command], cwd=rig.directory, check=True)
    pid_file = rig.directory / "b.pid"
    pid = int(wait_for(lambda: pid_file.exists() and pid_file.read_text()))
    try:
        first.await_status(lambda status: status["peer"]["state"] == "in-sync")
        first.do("switchover")
        connect(second.uri()).pwrite(b"daemon", 0)
        wait_for(lambda: (rig.directory / second.disk).read_bytes()[:6] == b"daemon")
        assert second.status()["peer"]["state"] == "in-sync"
    finally:
        os.kill(pid, signal.SIGTERM)
    command_line = Path(f"/proc/{pid}/cmdline")
    wait_for(lambda: not command_line.exists() or not command_line.read_bytes())
    first.await_role("active")
    assert read_all(first.uri(), 6) == b"daemon"
