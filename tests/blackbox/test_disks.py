"""One disk of two is absent, hangs, or is replaced."""

import os
import shutil
import signal
from pathlib import Path

import nbd
import pytest
from rig.load import connect, exercise, read_all
from rig.nodes import MiB, Node, wait_for

SIZE = 16 * MiB


def problems(node):
    return [(problem["kind"], problem["volume"]) for problem in node.status()["problems"]]


def await_problems(node, *wanted):
    wait_for(lambda: problems(node) == list(wanted), what=node.status)


def test_an_absent_disk_keeps_its_dirty_data_while_the_other_serves_and_drains(rig):
    node = rig.single(size=SIZE, volumes=[{}, {"name": "other"}])
    for name in ("data", "other"):
        connect(node.uri(name)).pwrite(b"dirty", 0)
    node.kill()
    disk, shelf = Path(node.volumes[1]["backing"]), rig.directory / "unplugged"
    disk.rename(shelf)
    assert 'still dirty: "other"' in node.do("drain", fails=True)
    assert node.disk.read_bytes()[:5] == b"dirty"
    for command in ("rebind", "format"):
        assert "No such file" in node.do(command, fails=True)

    node.start()
    assert problems(node) == [("disk-absent", "other")]
    exercise(node.uri(), SIZE, 20)
    assert read_all(node.uri("other"), 5) == b"dirty"
    with pytest.raises(nbd.Error):
        read_all(node.uri("other"), SIZE)
    shelf.rename(disk)
    await_problems(node)
    node.do("drain")
    assert disk.read_bytes()[:5] == b"dirty"
    node.stop()
    node.start()
    assert "changed behind" not in node.log()


def test_another_disk_in_the_place_of_an_absent_one_is_left_alone(rig):
    node = rig.single(size=SIZE, volumes=[{}, {"name": "other"}])
    connect(node.uri("other")).pwrite(b"dirty", 0)
    node.kill()
    disk = Path(node.volumes[1]["backing"])
    disk.rename(rig.directory / "unplugged")
    node.start()
    os.rename(rig.disk("blank", SIZE), disk)
    await_problems(node, ("disk-wrong", "other"))
    node.do("drain", fails=True)
    node.stop()
    assert disk.read_bytes() == bytes(SIZE)


@pytest.mark.concurrent
def test_a_disk_that_hangs_fails_only_its_own_volume_and_no_stop(rig):
    uri = rig.nbdkit("disk", "memory", SIZE)
    server = rig.processes[-1]
    node = rig.single(
        size=SIZE, volumes=[{}, {"name": "other", "backing": uri, "io_timeout": "2s"}]
    )
    client = connect(node.uri("other"))

    def hang(offset):
        server.send_signal(signal.SIGSTOP)
        with pytest.raises(nbd.Error):
            client.pread(4096, offset)
        await_problems(node, ("disk-hung", "other"))

    hang(MiB)
    exercise(node.uri(), SIZE, 20)
    server.send_signal(signal.SIGCONT)
    await_problems(node)
    assert client.pread(4096, MiB) == bytes(4096)

    hang(8 * MiB)
    client.pwrite(b"dirty", 0)
    node.stop()
    node.start()
    assert [volume for _, volume in problems(node)] == ["other"]
    server.send_signal(signal.SIGCONT)
    await_problems(node)
    node.do("drain")
    assert read_all(uri, 5) == b"dirty"


def test_size_exports_the_start_of_a_disk_and_never_shrinks_a_volume(rig):
    node = Node(rig, "a", size=SIZE, volumes=[{"size": "4MiB"}])
    node.do("format")
    assert connect(node.start().uri()).get_size() == 4 * MiB
    node.stop()
    for size, complaint in (("2MiB", "cut off its end"), ("32MiB", "has only")):
        node.volumes[0]["size"] = size
        node.save()
        assert complaint in node.do("serve", fails=True)
    del node.volumes[0]["size"]
    node.save()
    assert connect(node.start().uri()).get_size() == 4 * MiB


def test_rebind_refuses_an_older_copy(rig):
    node = rig.single(size=SIZE)
    older = shutil.copy(node.disk, rig.directory / "older.img")
    connect(node.uri()).pwrite(os.urandom(MiB // 4), 2 * MiB)  # between the samples
    node.do("drain")
    node.stop()
    node.volumes[0]["backing"] = str(older)
    node.save()
    assert "as an older copy would" in node.do("rebind", fails=True)
