"""Restored nodes and etcds, edited configurations, and exchanged disks, on real processes."""

import os
import shutil
import signal

import pytest
from rig.load import connect
from rig.nodes import Etcd, MiB, Node, Rig, await_in_sync, form_pair, run, wait_for


def write(node, fill):
    handle = connect(node.uri())
    handle.pwrite(fill * 4096, 0)
    handle.flush()


def first_byte(node):
    return connect(node.uri()).pread(1, 0)


def kinds(status):
    return {problem["kind"] for problem in status["problems"]}


def await_problem(node, kind):
    status = node.await_status(lambda status: kind in kinds(status))
    assert status["health"] not in ("safe", "single")
    return status


def await_reason(node, text):
    status = node.await_status(lambda status: text in (status["reason"] or ""))
    assert status["role"] == "waiting"


def back_up(node):
    """Returns a function that switches the node off and puts its SSD and disk back."""
    node.process.send_signal(signal.SIGSTOP)
    paths = [node.disk, node.rig.directory / node.cache["device"]]
    copies = {path: (path.read_bytes(), path.stat()) for path in paths}
    node.process.send_signal(signal.SIGCONT)

    def restore():
        node.lose_memory()
        for path, (data, stat) in copies.items():
            with open(path, "r+b") as file:
                file.write(data)
            os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))

    return restore


@pytest.mark.parametrize("restored", [0, 1])
def test_a_node_restored_from_a_backup_is_brought_up_to_date(rig, etcd, restored):
    nodes = rig.pair(etcd, size=8 * MiB, pair={"timeout": "3s"})
    write(nodes[0], b"1")
    restore = back_up(nodes[restored])
    # The second flush tells the standby that the active has the first write for good.
    for _ in range(2):
        write(nodes[0], b"2")
    nodes[0].do("drain")
    restore()
    nodes[restored].start()
    active, standby = await_in_sync(*nodes)
    assert standby is nodes[restored] and "gone back in time" in standby.log()
    active.do("switchover")
    assert first_byte(standby) == b"2"


def test_etcd_keeps_out_a_node_restored_to_when_it_served_alone(rig, etcd):
    a, b = rig.pair(etcd, size=8 * MiB)
    b.stop()
    write(a, b"1")
    restore = back_up(a)
    await_in_sync(a, b.start())
    write(a, b"2")
    restore()
    b.await_role("active")
    b.stop()
    assert not await_problem(a.start(), "rolled-back")["promotable"]
    assert "--accept-data-loss" in a.do("promote", "--force", fails=True)
    await_in_sync(a, b.start())
    assert first_byte(b) == b"2"


def test_a_stale_node_stays_out_when_etcd_is_restored(rig, etcd):
    a, b = rig.pair(etcd, size=8 * MiB)
    etcd.stop()
    shutil.copytree(rig.memory / "etcd", rig.memory / "backup")
    etcd.start()
    b.kill()
    write(a, b"2")
    a.kill()
    await_reason(b.start(), "gone on alone")
    b.kill()
    etcd.stop()
    shutil.rmtree(rig.memory / "etcd")
    (rig.memory / "backup").rename(rig.memory / "etcd")
    etcd.start()
    await_reason(b.start(), "gone on alone")
    await_in_sync(a.start(), b)
    assert first_byte(a) == b"2"


def test_nodes_given_different_etcd_clusters_say_so_and_the_standby_never_claims(rig, etcd):
    (rig.directory / "other").mkdir()
    with Rig(rig.directory / "other") as other_rig:
        a, b = rig.pair(etcd, size=8 * MiB, start=False)
        b.pair["etcd"] = [Etcd(other_rig).url]
        b.save()
        form_pair(a, b)
        await_problem(a, "peer-etcd-mismatch")
        a.kill()
        await_reason(b, "another cluster")


def test_taking_the_pair_out_after_a_crash_needs_the_operators_word(rig, etcd):
    a, b = rig.pair(etcd, size=8 * MiB)
    write(a, b"1")
    for node in (a, b):
        node.process.send_signal(signal.SIGSTOP)
    for node in (a, b):
        node.kill()
    a.pair = None
    a.save()
    await_reason(a.start(), "put [pair] back")
    a.do("promote", "--force")
    a.kill()
    assert first_byte(a.start()) == b"1"


def test_a_shared_disks_standby_writes_nothing_whatever_its_file_says(rig, etcd):
    disk = rig.disk("shared.img", 8 * MiB)
    asleep = {"policy": "fixed", "idle": "1h", "standby_command": ["true"]}
    a, b = rig.pair(
        etcd,
        pair={"topology": "shared", "fence_command": ["true"]},
        volumes=[{"backing": disk, "power": asleep}],
    )
    write(a, b"1")
    b.kill()
    write(a, b"2")
    a.do("drain")
    a.stop()
    b.pair["topology"] = "mirrored"
    b.save()
    assert "shares its disks" in b.do("serve", fails=True)
    b.pair = None
    b.save()
    assert "the disks are shared" in b.do("drain", fails=True)
    b.start().do("drain", fails=True)
    assert a.disk.read_bytes()[:1] == b"2"


def test_settings_and_names_that_a_failover_would_trip_over_are_reported(rig):
    a, b = rig.pair(size=8 * MiB)
    a.volumes[0]["read_only"] = True
    a.save()
    a.do("reload")
    for node in (a, b):
        assert "read_only" in await_problem(node, "settings-differ")["summary"]

    b.stop()
    b.volumes[0]["read_only"] = True
    b.node["name"] = "a"
    b.pair["peer"] = f"127.0.0.1:{rig.port()}"
    b.save()
    b.start()
    a.await_status(lambda status: kinds(status) == {"same-name", "peer-peer-unreachable"})


def test_a_larger_replacement_disk_joins_and_stays_the_volumes_size(rig):
    a, b = rig.pair(size=8 * MiB)
    write(a, b"1")
    b.stop()
    b.disk.unlink()
    rig.disk(b.disk.name, 9 * MiB)
    b.do("format", "--discard-dirty-data")
    await_in_sync(a, b.start())
    b.do("reload")
    b.stop()
    await_in_sync(a, b.start())
    a.do("switchover")
    assert first_byte(b) == b"1" and b.volume()["size_bytes"] == 8 * MiB


def test_a_node_waits_for_its_mirror_address(rig, root):
    holder = rig.spawn("namespace", "unshare", "--net", "sleep", "600")
    wait_for(lambda: os.readlink(f"/proc/{holder.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
    inside = ["nsenter", "--net", "--target", holder.pid]
    run(*inside, "ip", "link", "set", "lo", "up")
    addresses = ["192.0.2.1", "192.0.2.2"]
    a, b = (
        Node(rig, name, size=8 * MiB, pair={"listen": own, "peer": other}, prefix=inside)
        for name, own, other in zip("ab", addresses, reversed(addresses))
    )
    for node in (a, b):
        node.do("format")
        await_problem(node.start(), "listen-pending")
    for address in addresses:
        run(*inside, "ip", "address", "add", address, "dev", "lo")
    a.do("promote", "--initial")
    a.await_status(lambda status: status["health"] == "safe")
