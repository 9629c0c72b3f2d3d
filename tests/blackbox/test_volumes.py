"""Changing volumes while serving, tiers, and caches written by earlier releases."""

import gzip
import os
import select
import struct
import subprocess
from pathlib import Path

import nbd
import pytest
from rig.load import Journal, connect, exercise, read_all
from rig.nodes import DORMOUSE, ROOT, MiB, Node, await_in_sync, wait_for


def reload(nodes):
    for node in nodes:
        node.save()
    if len(nodes) == 1:
        return nodes[0].do("reload")
    for node in reversed(await_in_sync(*nodes)):
        node.do("reload")
    await_in_sync(*nodes)


@pytest.mark.concurrent
@pytest.mark.parametrize("paired", [False, True])
def test_volumes_are_added_grown_and_removed_while_another_serves(rig, paired):
    nodes = (
        rig.pair(size=256 * MiB, pair={"timeout": "5s"}) if paired else [rig.single(size=256 * MiB)]
    )
    active, odd = nodes[0], 4 * MiB + 512
    disks = [rig.directory / f"{node.name}-extra.img" for node in nodes]
    with Journal([active.uri()], 256 * MiB, pause=0.002) as journal:
        for node, disk in zip(nodes, disks):
            node.volumes.append({"name": "extra", "backing": rig.disk(disk.name, odd)})
        if paired:
            active.save()
            assert "standby first" in active.do("reload", fails=True)
        reload(nodes)
        model = exercise(active.uri("extra"), odd, 60)

        more = os.urandom(MiB)
        with open(disks[0], "ab") as disk:
            disk.write(more)
        os.truncate(disks[-1], odd + MiB)
        reload(nodes)
        assert read_all(active.uri("extra"), odd + MiB) == model + more

        client = connect(active.uri("extra"))
        client.pwrite(b"last", 0)
        for node in nodes:
            node.volumes.pop()
        if not paired:
            active.save()
            assert "still has clients" in active.do("reload", fails=True)
        client.shutdown()
        reload(nodes)
        assert [disk.read_bytes() == b"last" + model[4:] + more for disk in disks] == [True] * len(
            nodes
        )
        with pytest.raises(nbd.Error):
            connect(active.uri("extra"))
        journal.await_progress()
    active.kill()
    active.start().await_role("active" if paired else "single")
    journal.verify(active.uri())


def test_reload_refuses_two_volumes_on_one_disk_and_a_new_default_export(rig):
    node = rig.single(volumes=[{}, {"name": "old", "backing": rig.nbdkit("disk", "memory", "8M")}])
    client = connect(node.uri("old"))
    node.volumes[1]["name"] = "new"
    node.save()
    assert 'has the disk of "old"' in node.do("reload", fails=True)
    node.volumes[1]["name"] = "old"
    node.volumes.reverse()
    node.save()
    assert "must stay first" in node.do("reload", fails=True)
    assert [volume["name"] for volume in node.status()["volumes"]] == ["data", "old"]
    client.pwrite(b"still served", 0)


def test_nodes_with_different_default_exports_do_not_pair(rig):
    nodes = rig.pair(start=False, volumes=[{}, {"name": "other"}])
    nodes[1].volumes.reverse()
    for node in nodes:
        node.save()
        node.do("format")
        node.start()
    assert "which volume comes first" in nodes[0].do("promote", "--initial", fails=True)


def test_a_mode_changes_while_serving_and_a_drained_cache_is_replaced(rig):
    node = rig.single()
    handle = connect(node.uri())
    for mode in ("write-through", "write-around", "write-through-async"):
        node.volumes[0]["mode"] = mode
        assert mode in reload([node])
        handle.pwrite(mode.encode(), 100)
        assert node.disk.read_bytes()[100:].startswith(mode.encode())
    node.do("drain")
    node.stop()
    node.cache.update(device="larger.img", size="64MiB")
    node.save()
    node.do("format")
    assert connect(node.start().uri()).pread(19, 100) == b"write-through-async"


def test_a_memory_pair_over_a_disk_pair(rig, etcd):
    lower = rig.pair(etcd, names=["low1", "low2"], size=128 * MiB)
    upper = rig.pair(
        etcd,
        names=["up1", "up2"],
        cache={"device": "memory", "size": "16MiB"},
        volumes=[{"backing": [node.uri() for node in lower]}],
        pair={"topology": "shared", "fence_command": ["true"]},
    )
    with Journal([node.uri() for node in upper], 120 * MiB, pause=0.0005) as journal:
        journal.await_progress(3000)
        lower[0].lose_memory()
        upper[0].lose_memory()
        journal.await_progress(3000)
    journal.verify(upper[1].uri())

    await_in_sync(upper[0].start(), upper[1])
    handle = connect(upper[1].uri())
    handle.pwrite(b"flushed", 127 * MiB)
    handle.flush()
    for node in (*upper, lower[1]):
        node.lose_memory()
    lower[1].start().await_role("active")
    upper[0].start().do("promote", "--initial")
    assert connect(upper[0].uri()).pread(7, 127 * MiB) == b"flushed"
    journal.verify(upper[0].uri())


def test_an_upper_node_never_restores_what_it_wrote_before_a_switchover(rig):
    disk, hold = Path(rig.disk("lower.img", 64 * MiB)), rig.directory / "hold"

    def serve_disk():
        return rig.nbdkit(
            "lower",
            "eval",
            "thread_model=echo parallel",
            "get_size=echo 64M",
            f"pread=dd if={disk} skip=$4 count=$3 iflag=count_bytes,skip_bytes",
            f"pwrite=dd of={disk} bs=1M seek=$4 conv=notrunc oflag=seek_bytes;"
            f" while [ -e {hold} ]; do sleep 0.02; done",
            "flush=true",
        )

    tier = serve_disk()
    server = rig.processes[-1]
    first, second = rig.pair(
        volumes=[{"backing": [tier]}], pair={"topology": "shared", "fence_command": ["true"]}
    )
    hold.touch()
    connect(first.uri()).pwrite(b"old!" * 1024, 0)
    wait_for(lambda: disk.read_bytes().startswith(b"old!"))
    client = connect(first.uri())
    switchover = rig.spawn("switchover", DORMOUSE, "switchover", "-c", first.path)
    wait_for(lambda: select.select([client.aio_get_fd()], [], [], 0)[0])  # it has been dropped
    hold.unlink()
    assert switchover.wait(60) == 0
    await_in_sync(first, second)
    connect(second.uri()).pwrite(b"new!" * 1024, 0)
    second.do("drain")

    server.kill()
    server.wait()
    for leftover in rig.memory.glob("lower.*"):
        leftover.unlink()
    serve_disk()
    second.do("switchover")
    await_in_sync(first, second)
    connect(first.uri()).pread(4096, 50 * MiB)
    assert disk.read_bytes()[:4] == b"new!"


def test_a_tier_outlasts_a_spell_of_failing_flushes_and_writes(rig):
    disk = Path(rig.disk("lower.img", 128 * MiB))
    armed, failing = rig.directory / "armed", rig.directory / "failing"
    tier = rig.nbdkit(
        "lower",
        "eval",
        "get_size=echo 128M",
        f"pread=dd if={disk} bs=1M skip=$4 count=$3 iflag=count_bytes,skip_bytes",
        f"pwrite=dd of={disk} bs=1M seek=$4 conv=notrunc oflag=seek_bytes; [ ! -e {failing} ]",
        f"flush=[ ! -e {armed} ] || {{ fallocate -p -l 128M {disk}; touch {failing}; exit 1; }}",
    )
    node = rig.single(cache={"size": "256MiB"}, volumes=[{"backing": [tier]}])
    armed.touch()
    data = os.urandom(20 * MiB)
    for offset in range(0, 80 * MiB, len(data)):
        connect(node.uri()).pwrite(data, offset)
    node.do("drain", fails=True)
    armed.unlink()
    wait_for(lambda: failing.unlink(missing_ok=True) or drains(node))
    assert disk.read_bytes()[: 80 * MiB] == data * 4


def drains(node):
    return subprocess.run([DORMOUSE, "drain", "-c", node.path], capture_output=True).returncode == 0


def test_reload_goes_on_beside_a_server_that_takes_one_client(rig):
    path = rig.memory / "one.sock"
    rig.spawn("one", "qemu-nbd", "-t", "-f", "raw", "-k", path, rig.disk("one.img", 8 * MiB))
    wait_for(path.exists)
    node = rig.single(volumes=[{"backing": f"nbd+unix:///?socket={path}"}])
    node.volumes[0]["mode"] = "write-through"
    node.save()
    assert "is write-through now" in node.do("reload")


def unpack(rig, fixture):
    for part in ("cache", "disk"):
        (rig.directory / f"{part}.img").write_bytes(
            gzip.decompress((fixture / f"{part}.img.gz").read_bytes())
        )
    return Node(
        rig,
        "a",
        cache={"device": "cache.img", "size": "6MiB"},
        volumes=[{"backing": str(rig.directory / "disk.img")}],
    )


@pytest.mark.parametrize(
    "fixture", sorted((ROOT / "tests/formats").glob("*-*")), ids=lambda path: path.name
)
def test_stored_caches_of_every_format_still_open(rig, fixture):
    expected = gzip.decompress((fixture / "volume.img.gz").read_bytes())
    node = unpack(rig, fixture)
    assert (node.disk.read_bytes() != expected) == ("dirty" in fixture.name)
    node.do("rebind")
    node.start()
    # That cache is of a node that crashed beside a peer, which might have gone on.
    if "dirty" in fixture.name:
        assert node.status()["role"] == "waiting"
        node.do("promote", "--force")
    assert read_all(node.uri(), len(expected)) == expected
    node.do("drain")
    assert node.disk.read_bytes() == expected


def crc32c(data):
    state = 0xFFFFFFFF
    for byte in data:
        state ^= byte
        for _ in range(8):
            state = state >> 1 ^ 0x82F63B78 * (state & 1)
    return state ^ 0xFFFFFFFF


def test_a_newer_format_is_refused(rig):
    node = unpack(rig, ROOT / "tests/formats/1-clean")
    with open(rig.directory / "cache.img", "r+b") as cache:
        for offset in (0, MiB):
            cache.seek(offset + 12)
            length, _ = struct.unpack("<IQ", cache.read(12))
            checksum = crc32c(struct.pack("<II", length, 2) + cache.read(length))
            cache.seek(offset + 8)
            cache.write(struct.pack("<IIQ", 2, length, checksum))
    for command in ("serve", "format", "inspect"):
        assert "has cache format 2, and this Dormouse reads format 1" in node.do(
            command, fails=True
        )
