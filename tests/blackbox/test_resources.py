"""Memory, space and the stated limits."""

import contextlib
import os
import re
import resource
import threading

import nbd
import pytest
from rig.load import connect, exercise, read_all
from rig.nodes import GiB, KiB, MiB, Node, form_pair, process_figures, run, wait_for


def test_memory_stays_within_the_prediction_under_load_and_in_recovery(rig):
    cache = {"size": "512MiB", "memory": "128MiB"}
    node = Node(rig, "a", cache=cache, volumes=[{"backing": rig.nbdkit("disk", "null", "64G")}])
    node.do("format")
    predicted = float(re.search(r"up to ([\d.]+) MiB of memory", node.do("check"))[1]) * MiB
    node.start()
    for job in (
        ["--rw=write", "--bs=128k", "--size=600m"],
        ["--rw=randwrite", "--bs=512", "--number_ios=15000"],
        ["--rw=randrw", "--bs=4k", "--number_ios=20000"],
    ):
        run("fio", "--name=load", "--ioengine=nbd", f"--uri={node.uri()}", "--iodepth=16", *job)
    assert predicted / 2 < process_figures(node.process)["peak_bytes"] < predicted
    node.kill()
    node.start().do("drain")
    assert process_figures(node.process)["peak_bytes"] < predicted


def test_a_cache_that_needs_more_memory_than_there_is_is_refused_with_the_numbers(rig):
    node = Node(
        rig,
        "a",
        cache={"device": rig.nbdkit("ssd", "null", "63T"), "size": "63TiB", "block_size": 512},
    )
    refusal = re.search(
        r"needs .* \(16 MiB for cache.memory, ([\d.]+) GiB for the map",
        node.do("format", fails=True),
    )
    # A checksum and three bits for each block that the map leaves room for.
    assert 4.25 < float(refusal[1]) * GiB / (63 * 1024 * GiB / 512) < 4.5


def test_writes_wait_while_the_caches_file_system_is_full(rig, root):
    small = rig.directory / "small"
    small.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", small)
    try:
        cache = {"device": rig.disk("small/cache.img", 32 * MiB), "log_size": "1MiB"}
        node = rig.single(cache=cache)
        data = os.urandom(8 * MiB)
        handle = connect(node.uri())
        writer = threading.Thread(target=handle.pwrite, args=(data, 0, nbd.CMD_FLAG_FUA))
        writer.start()
        status = node.await_status(lambda status: status["cache"]["stall"])
        assert "out of space" in status["summary"] and writer.is_alive()
        assert connect(node.uri()).pread(4 * KiB, 0) == data[: 4 * KiB]
        run("mount", "-o", "remount,size=40m", small)
        writer.join()
        assert node.status()["health"] == "single"
        node.lose_memory()
        assert read_all(node.start().uri(), 8 * MiB) == data
    finally:
        run("umount", "--lazy", small)


def test_a_connection_beyond_the_limit_is_refused_and_the_others_go_on(rig):
    limit = ["prlimit", "--nofile=8192"]
    node = rig.single(node={"threads": 1}, prefix=limit)
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (4096, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )
    handles = [connect(node.uri()) for _ in range(1024)]
    with pytest.raises(nbd.Error):
        connect(node.uri())
    handles[0].pwrite(b"still served", 0)
    handles.pop().shutdown()

    def reads_it():
        with contextlib.suppress(nbd.Error):
            return connect(node.uri()).pread(12, 0) == b"still served"

    wait_for(reads_it)


def test_requests_volumes_and_disks_beyond_the_limits_are_refused(rig):
    node = rig.single(size=128 * MiB)
    handle = connect(node.uri())
    handle.set_strict_mode(0)
    with pytest.raises(nbd.Error):
        handle.pread(4 * KiB, 128 * MiB - 1)
    assert handle.pread(32 * MiB, 0) == bytes(32 * MiB)

    many = Node(rig, "many", size=MiB, volumes=[{"name": f"v{n}"} for n in range(65)])
    assert "64" in many.do("format", fails=True)
    huge = Node(rig, "huge", volumes=[{"backing": rig.nbdkit("huge", "null", "65T")}])
    assert "1 byte to 64 TiB" in huge.do("format", fails=True)


def test_clients_are_told_the_same_by_nodes_with_different_sector_sizes(rig):
    nodes = rig.pair(start=False)
    for node, sector in zip(nodes, (512, 4096)):
        policy = [
            f"blocksize-minimum={sector}",
            "blocksize-preferred=4096",
            "blocksize-error-policy=error",
        ]
        disk = rig.nbdkit(
            node.name + "-disk", "--filter=blocksize-policy", "memory", "16M", *policy
        )
        node.volumes[0]["backing"] = disk
        node.save()

    def told(node):
        handle = connect(node.uri())
        kinds = (nbd.SIZE_MINIMUM, nbd.SIZE_PREFERRED, nbd.SIZE_MAXIMUM)
        return handle.get_size(), [handle.get_block_size(kind) for kind in kinds]

    active, standby = form_pair(*nodes)
    before, model = told(active), exercise(active.uri(), 4 * MiB, 100)
    active.do("drain")
    active.do("switchover")
    assert told(standby) == before and read_all(standby.uri(), 4 * MiB) == model
