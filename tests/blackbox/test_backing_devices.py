"""What a volume may lie on: an NBD server, a tier, a thin block device, a plain file system."""

import os
import subprocess
from pathlib import Path

import nbd
import pytest
from rig.load import connect, exercise
from rig.nbd_servers import Nbdkit
from rig.nodes import GiB, KiB, MiB, run, wait_for

either_client = pytest.mark.parametrize("tier", [False, True], ids=["uri", "tier"])


def node_over(rig, server, tier, **volume):
    return rig.single(volumes=[{"backing": [server.uri] if tier else server.uri, **volume}])


def data_extents(uri):
    rows = [line.split() for line in run("nbdinfo", "--map", uri).splitlines()]
    return [(int(row[0]), int(row[1])) for row in rows if row[2] == "0"]


@either_client
def test_no_request_is_larger_than_the_disk_takes(rig, tier):
    policy = ["blocksize-maximum=64K", "blocksize-error-policy=error"]
    server = Nbdkit(rig, "small", "--filter=blocksize-policy", "memory", "8M", *policy)
    node = node_over(rig, server, tier)
    model = exercise(node.uri(), 8 * MiB, 100)
    connect(node.uri()).trim(MiB, 0)
    model[:MiB] = bytes(MiB)
    node.do("drain")
    assert (
        max(size for kind in ("Read", "Write", "Zero") for size in server.sizes(kind)) == 64 * KiB
    )
    disk = connect(server.uri)
    assert b"".join(disk.pread(64 * KiB, at) for at in range(0, 8 * MiB, 64 * KiB)) == model
    assert node.volume()["disk"]["errors"] == 0


@either_client
def test_a_disk_that_restarts_and_loses_its_write_cache_costs_nothing(rig, tier):
    disk, volatile = rig.disk("disk.img", 8 * MiB), rig.disk("volatile.img", 8 * MiB)
    hold, held = rig.directory / "hold", rig.directory / "held"
    server = Nbdkit(
        rig,
        "disk",
        "eval",
        "get_size=echo 8M",
        f"pread=dd if={volatile} bs=1M skip=$4 count=$3 iflag=count_bytes,skip_bytes",
        f"pwrite=dd of={volatile} bs=1M seek=$4 conv=notrunc oflag=seek_bytes",
        f"flush=if [ -e {hold} ]; then touch {held}; while [ -e {hold} ]; do sleep 0.02; done;"
        f" exit 1; fi; cp {volatile} {disk}",
    )
    node = node_over(rig, server, tier, mode="write-through")
    hold.touch()
    client = rig.spawn("client", "qemu-io", "-f", "raw", node.uri(), "-c", "write -P 7 0 1M")
    wait_for(held.exists)
    server.kill()
    hold.unlink()
    run("cp", disk, volatile)
    server.start()
    assert client.wait(60) == 0, rig.logs()["client.log"]
    with open(disk, "rb") as file:
        assert file.read(MiB) == b"\7" * MiB

    server.kill()
    client = rig.spawn("client", "qemu-io", "-f", "raw", node.uri(), "-c", "read -P 0 4M 1M")
    server.start()
    assert client.wait(60) == 0 and node.volume()["disk"]["errors"] == 0


def test_misses_reach_the_disk_together_without_a_second_thread_each(rig):
    server = Nbdkit(rig, "far", "--threads=64", "--filter=delay", "file", rig.disk("far", GiB))
    for number in range(48):
        connect(server.uri).pwrite(bytes([number]) * 4096, number * MiB)
    node = node_over(rig, server, tier=False, io_timeout="120s")
    quick = server.arguments
    server.kill()
    server.arguments += ("rdelay=600",)
    server.start()

    client = connect(node.uri())
    buffers = [nbd.Buffer(4096) for _ in range(48)]
    cookies = [client.aio_pread(buffer, number * MiB) for number, buffer in enumerate(buffers)]
    wait_for(lambda: server.most_in_flight("Read") >= len(buffers))
    threads = [path.read_text() for path in Path(f"/proc/{node.process.pid}").glob("task/*/comm")]
    assert threads.count("dm-io\n") <= 2 and threads.count("dm-nbd-disk\n") == 1

    server.kill()
    server.arguments = quick
    server.start()
    for number, cookie in enumerate(cookies):
        while not client.aio_command_completed(cookie):
            client.poll(-1)
        assert buffers[number].to_bytearray() == bytes([number]) * 4096
    assert node.volume()["disk"]["errors"] == 0


@either_client
@pytest.mark.parametrize("zeroing", ["plugin", "emulate"])
def test_a_trim_writes_no_holes_and_they_show_above(rig, tier, zeroing):
    server = Nbdkit(rig, "thin", "--filter=nozero", "memory", "8G", f"zeromode={zeroing}")
    for at in (0, 5 * GiB):
        connect(server.uri).pwrite(b"x" * MiB, at)
    node = node_over(rig, server, tier)
    assert data_extents(node.uri()) == [(0, MiB), (5 * GiB, MiB)]
    for at in range(2 * GiB, 8 * GiB, 2 * GiB):
        connect(node.uri()).trim(2 * GiB, at)
    node.do("drain")
    assert connect(server.uri).pread(MiB, 5 * GiB) == bytes(MiB)
    assert connect(server.uri).pread(MiB, 0) == b"x" * MiB
    slowly_zeroed = sum(server.sizes("Zero", "fast=0")) + sum(server.sizes("Write")) - 2 * MiB
    assert slowly_zeroed == (0 if zeroing == "plugin" else MiB)


def test_a_trim_is_not_passed_to_a_pair_that_zeroes_slowly(rig):
    disk = rig.nbdkit("disk", "--filter=nozero", "memory", "1G")
    lower = rig.single("lower", volumes=[{"backing": disk}])
    connect(lower.uri()).pwrite(b"kept", 0)
    node = rig.single(volumes=[{"backing": [lower.uri()]}])
    connect(node.uri()).trim(GiB, 0)
    node.do("drain")
    lower.do("drain")
    assert connect(disk).pread(4, 0) == b"kept"


def test_a_trim_reaches_a_block_device_that_can_discard(rig, root):
    image = rig.disk("thin.img", 64 * MiB)
    made = subprocess.run(["losetup", "--find", "--show", image], capture_output=True, text=True)
    if made.returncode != 0:
        pytest.skip(f"NOT TESTED: no loop device: {made.stderr}")
    device = made.stdout.strip()
    try:
        node = rig.single(volumes=[{"backing": device, "power": {"driver": "none"}}])
        connect(node.uri()).pwrite(b"x" * 8 * MiB, 0)
        node.do("drain")
        assert os.stat(image).st_blocks * 512 >= 8 * MiB
        connect(node.uri()).trim(64 * MiB, 0)
        node.do("drain")
        assert os.stat(image).st_blocks * 512 < MiB
    finally:
        run("losetup", "--detach", device)


def test_a_trim_is_ignored_where_no_hole_can_be_punched(rig, root):
    mount = rig.directory / "ramfs"
    mount.mkdir()
    run("mount", "-t", "ramfs", "none", mount)
    try:
        disk = rig.disk("ramfs/disk.img", 256 * MiB)
        before = os.stat(disk).st_mtime_ns
        node = rig.single(volumes=[{"backing": disk}])
        connect(node.uri()).trim(256 * MiB, 0)
        node.do("drain")
        assert os.stat(disk).st_mtime_ns == before and os.listdir(mount) == ["disk.img"]
    finally:
        run("umount", "--lazy", mount)
