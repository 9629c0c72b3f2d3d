"""dormouse connect and dormouse drill."""

import json
import os
import signal
import time
from pathlib import Path

import nbd
import pytest
from rig.load import Journal, connect, exercise, qemu_rides_through, read_all
from rig.nodes import DORMOUSE, GiB, MiB, await_in_sync, run, wait_for
from rig.servers import on_both_servers


def follow(rig, nodes, *options):
    return rig.gateway(*options, *(node.uri() for node in nodes))


@on_both_servers
def test_every_kind_of_request_passes_and_a_stop_flushes(rig):
    node = rig.single()
    uri, gateway = follow(rig, [node])
    model = exercise(uri, 16 * MiB, 300)
    handle = connect(uri)
    handle.set_strict_mode(0)
    with pytest.raises(nbd.Error, match="Invalid"):
        handle.pread(2, 64 * MiB - 1)
    large = os.urandom(32 * MiB)
    for _ in range(4):
        handle.pwrite(large, 32 * MiB)
    gateway.terminate()
    assert gateway.wait(60) == 0
    node.lose_memory()
    contents = read_all(node.start().uri(), 64 * MiB)
    assert contents[: 16 * MiB] == model and contents[32 * MiB :] == large


def test_fio_verifies_through_failovers_in_a_row(rig, etcd):
    nodes = rig.pair(etcd, cache={"size": "64MiB"})
    uri, _ = follow(rig, nodes)
    fio = rig.spawn(
        "fio",
        "fio",
        "--name=verify",
        "--ioengine=nbd",
        f"--uri={uri}",
        "--rw=randwrite",
        "--bsrange=4k-64k",
        "--iodepth=16",
        "--size=32m",
        "--verify=crc32c",
        "--verify_fatal=1",
        "--verify_state_save=0",
        "--loops=100000",
        "--rate_iops=3000",
    )
    for failover in range(50):
        active, _ = await_in_sync(*nodes)
        before = active.volume()["written_bytes"]
        wait_for(lambda: active.volume()["written_bytes"] > before or fio.poll() is not None)
        if failover % 5 == 4:
            active.do("switchover")
        else:
            active.lose_memory()
            next(node for node in nodes if node is not active).await_role("active")
            active.start()
        assert fio.poll() is None
    fio.send_signal(signal.SIGINT)
    fio.wait(60)
    assert "err= 0" in rig.logs()["fio.log"] and "READ:" in rig.logs()["fio.log"]


def test_a_silent_death_and_a_30_s_spin_up_on_top_give_no_error(rig, etcd):
    slow = rig.directory / "slow"
    power = {
        "standby_command": ["true"],
        "wake_command": ["sh", "-c", '[ ! -e "$0" ] || sleep 30', str(slow)],
    }
    first, second = rig.pair(etcd, size=GiB, volumes=[{"power": power}])
    uri, _ = follow(rig, [first, second], "--wait", "10s")
    second.do("sleep")
    slow.touch()
    with Journal([uri], 512 * MiB, pause=0.01) as journal:
        journal.await_progress()
        first.process.send_signal(signal.SIGSTOP)
        assert connect(uri).pread(4096, 900 * MiB) == bytes(4096)
    journal.verify(uri)
    assert rig.logs()["gateway.log"].count("connected to") == 2


@on_both_servers
def test_qemu_rides_through_a_kill(rig, etcd):
    nodes = rig.pair(etcd)
    qemu_rides_through(["qemu-io", "-f", "raw", follow(rig, nodes)[0]], nodes[0], nodes[0].kill)


@on_both_servers
def test_a_write_left_on_an_old_connection_never_lands(rig):
    node = rig.single()
    old = connect(node.uri("data@gateway=7.1"))
    other = connect(node.uri("data@gateway=8.1"))
    connect(node.uri("data@gateway=7.2")).pwrite(b"new", 0)
    with pytest.raises(nbd.Error):
        old.pwrite(b"old", 0)
    assert other.pread(3, 0) == b"new"


@on_both_servers
def test_writes_that_a_power_cut_took_are_restored(rig):
    node = rig.single()
    uri, gateway = follow(rig, [node])
    node.stop()
    cache = rig.directory / "a-cache.img"
    node.start()
    before = cache.read_bytes()
    handle = connect(uri)
    handle.pwrite(b"a" * 9000, 0)
    handle.pwrite(b"b" * 100, 50)
    handle.zero(10, 60)
    gateway.send_signal(signal.SIGSTOP)
    # The SSD had flushed none of it.
    node.lose_memory()
    cache.write_bytes(before)
    assert read_all(node.start().uri(), 9000) == bytes(9000)
    gateway.send_signal(signal.SIGCONT)
    assert handle.pread(9000, 0) == b"a" * 50 + b"b" * 10 + bytes(10) + b"b" * 80 + b"a" * 8850


def test_writes_that_a_fua_has_made_durable_are_not_restored(rig):
    node = rig.single()
    uri, gateway = follow(rig, [node])
    handle = connect(uri)
    handle.pwrite(b"old", 0)
    handle.pwrite(b"new", 0, nbd.CMD_FLAG_FUA)
    gateway.send_signal(signal.SIGSTOP)
    node.lose_memory()
    node.start()
    gateway.send_signal(signal.SIGCONT)
    assert handle.pread(3, 0) == b"new"
    assert node.volume()["written_bytes"] <= 3


def test_writes_that_another_server_drops_in_a_failed_flush_are_restored(rig):
    disk, failed = rig.disk("plain.img", MiB), rig.directory / "failed"
    server = rig.nbdkit(
        "plain",
        "eval",
        "get_size=echo 1M",
        f"pread=dd if={disk} skip=$4 count=$3 iflag=count_bytes,skip_bytes",
        f"pwrite=dd of={disk} seek=$4 conv=notrunc oflag=seek_bytes",
        f"flush=[ -e {failed} ] || {{ fallocate -p -l 1M {disk}; touch {failed}; exit 1; }}",
    )
    handle = connect(rig.gateway(server)[0])
    handle.pwrite(b"answered", 0)
    wait_for(failed.exists)
    handle.flush()
    assert Path(disk).read_bytes()[:8] == b"answered"


def test_flushed_writes_that_may_be_lost_fail_loudly(rig):
    first, second = rig.pair()
    uri, gateway = follow(rig, [first, second])
    handle = connect(uri)
    second.stop()
    handle.pwrite(b"only on the first", 0, nbd.CMD_FLAG_FUA)
    first.kill()
    second.start().do("promote", "--force", "--accept-data-loss")
    with pytest.raises(nbd.Error):
        handle.pread(17, 0)
    assert gateway.wait(60) == 1
    assert "may have lost flushed writes" in rig.logs()["gateway.log"]


def test_it_never_turns_to_another_volume_and_gives_up_at_its_limit(rig):
    node, stranger = rig.single(), rig.single("b")
    stranger.stop()
    uri, gateway = follow(rig, [node, stranger], "--wait", "1s")
    handle = connect(uri)
    stranger.start()
    node.kill()
    began = time.monotonic()
    with pytest.raises(nbd.Error, match="Input/output"):
        handle.pwrite(b"astray", 0)
    assert time.monotonic() - began >= 1 and gateway.wait(60) == 1
    assert stranger.volume()["written_bytes"] == 0


@pytest.mark.parametrize("uri", ["http://127.0.0.1/data", "127.0.0.1", "nbd+unix:///data"])
def test_a_uri_that_can_never_work_is_refused_at_once(rig, uri):
    assert uri in run(DORMOUSE, "connect", "--socket", rig.memory / "sock", uri, fails=True)


@pytest.mark.parametrize("topology", [[], ["--shared"]])
def test_the_drill_passes_every_scenario(rig, topology):
    report = json.loads(run(DORMOUSE, "drill", "--json", "--dir", rig.directory, *topology))
    assert len(report["scenarios"]) == 8
    assert all(
        row["writes_verified"] > 0 and row["writes_lost"] == 0 for row in report["scenarios"]
    )


def test_a_live_drill_checks_first_and_writes_only_its_scratch_volume(rig):
    first, second = rig.pair(volumes=[{}, {"name": "scratch"}])
    assert first.do("drill").count("passed") == 2
    assert second.do("drill", "--scratch-volume", "scratch").count("passed") == 2
    for other in (first.uri(), first.uri("")):
        command = ["drill", "--scratch-volume", "scratch", "--uri", other]
        assert "does not name the scratch volume" in first.do(*command, fails=True)
    assert await_in_sync(first, second) == (first, second)
    assert first.volume(0)["written_bytes"] == 0 < first.volume(1)["written_bytes"]
    second.stop()
    assert "healthy pair" in first.do("drill", fails=True)


def test_the_drill_fails_when_writes_really_are_lost(rig):
    first, _ = rig.pair(volumes=[{"name": "scratch"}])
    forgetful = rig.nbdkit("forgetful", "null", "64M").replace("///", "///scratch")
    assert "acknowledged writes were lost" in first.do(
        "drill", "--scratch-volume", "scratch", "--uri", forgetful, fails=True
    )
