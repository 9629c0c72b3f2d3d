"""Reloading beside sick disks, and volumes that are smaller than their disks."""

import os
import signal
import subprocess

from rig.load import connect
from rig.nodes import DORMOUSE, MiB


def reload(node, *flags, **options):
    node.save()
    return node.do("reload", *flags, **options)


def states(node):
    return {volume["name"]: volume["state"] for volume in node.status()["volumes"]}


def test_a_volume_whose_disk_is_gone_is_given_up_only_when_the_loss_is_named(rig):
    node = rig.single(size=MiB, volumes=[{}, {"name": "lost"}])
    for name in ("data", "lost"):
        connect(node.uri(name)).pwrite(b"dirty", 0)
    node.kill()
    os.unlink(node.volumes[1]["backing"])
    report = subprocess.run([DORMOUSE, "check", "-c", node.path], capture_output=True, text=True)
    assert report.stdout.count("PROBLEM") == 1 and 'volume.backing of "lost"' in report.stdout
    assert states(node.start()) == {"data": "online", "lost": "offline"}
    watch = subprocess.run([DORMOUSE, "status", "--check", "-c", node.path], capture_output=True)
    assert watch.returncode == 2 and watch.stdout.startswith(b"OUTAGE")

    node.volumes.append({"name": "new", "backing": rig.disk("new.img", MiB)})
    assert 'Added "new"' in reload(node)
    del node.volumes[1]
    assert "--discard-dirty-data" in reload(node, fails=True)
    assert "lost" in states(node)
    assert 'Removed "lost"' in reload(node, "--discard-dirty-data")
    assert (node.status()["health"], list(states(node))) == ("single", ["data", "new"])
    node.stop()
    assert connect(node.start().uri()).pread(5, 0) == b"dirty"


def test_discarding_loses_nothing_that_can_be_written_back(rig):
    node = rig.single(size=MiB, volumes=[{}, {"name": "well"}])
    client = connect(node.uri("well"))
    client.pwrite(b"kept", 0)
    client.shutdown()
    disk = node.volumes.pop()["backing"]
    reload(node, "--discard-dirty-data")
    assert open(disk, "rb").read(4) == b"kept"


def test_reload_goes_on_beside_a_disk_that_hangs_unnoticed(rig):
    backing = rig.nbdkit("disk", "memory", "8M")
    server = rig.processes[-1]
    node = rig.single(volumes=[{}, {"name": "hung", "backing": backing, "io_timeout": "1h"}])
    server.send_signal(signal.SIGSTOP)
    node.volumes.append({"name": "new", "backing": rig.disk("new.img", MiB)})
    assert 'Cannot tell if "hung" has grown' in reload(node, limit=120)
    connect(node.uri("new")).pwrite(b"served", 0)


def test_a_volume_grows_only_when_asked_to_and_never_shrinks(rig):
    node = rig.single(size=8 * MiB, volumes=[{"size": "2MiB"}])

    def size_after_reload():
        reload(node)
        assert node.status()["problems"] == []
        return connect(node.uri()).get_size()

    os.truncate(node.disk, 9 * MiB)
    assert size_after_reload() == 2 * MiB
    node.volumes[0]["size"] = "4MiB"
    assert size_after_reload() == 4 * MiB
    for size, complaint in (("3MiB", "cut off its end"), ("10MiB", "has only")):
        node.volumes[0]["size"] = size
        assert complaint in reload(node, fails=True)
        assert node.status()["problems"][0]["kind"] == "reload-failed"
    del node.volumes[0]["size"]
    assert size_after_reload() == 4 * MiB
    os.truncate(node.disk, 10 * MiB)
    assert size_after_reload() == 10 * MiB
