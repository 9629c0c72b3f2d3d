"""Runs in a guest: the ATA driver on QEMU's IDE disk, and the SCSI driver on scsi_debug."""

import errno
import mmap
import os
from pathlib import Path

from rig.guests import SHARE
from rig.load import connect
from rig.nodes import MiB, Rig, run, wait_for


def new_disk(name, *modprobe):
    run("modprobe", *modprobe)
    wait_for(Path(name).exists)
    return name


def stopped(device):
    descriptor = os.open(device, os.O_RDONLY | os.O_DIRECT)
    try:
        return os.readv(descriptor, [mmap.mmap(-1, 4096)]) != 4096
    except OSError as error:
        return error.errno == errno.EIO
    finally:
        os.close(descriptor)


def ata(rig):
    node = rig.single("ata", volumes=[{"backing": new_disk("/dev/sda", "-a", "ahci", "sd_mod")}])
    assert node.volume()["disk"]["power_control"] == "ata"
    # This drive accepts STANDBY IMMEDIATE and goes on spinning.
    assert "accepted the command but is still awake" in node.do("sleep", fails=True)
    assert node.volume()["disk"]["state"] == "awake"
    node.do("wake")


def scsi(rig):
    disk = new_disk("/dev/sdb", "scsi_debug", "dev_size_mb=64", "num_parts=2")
    wait_for(Path(disk + "2").exists)
    node = rig.single(
        "scsi", volumes=[{"backing": disk + "1"}, {"name": "second", "backing": disk + "2"}]
    )
    assert node.volume()["disk"]["power_control"] == "scsi"
    handle = connect(node.uri())
    node.do("sleep")
    handle.pwrite(b"while it sleeps", 5 * MiB)
    handle.flush()
    assert stopped(disk)
    assert [volume["disk"]["state"] for volume in node.status()["volumes"]] == ["asleep"] * 2

    assert connect(node.uri("second")).pread(4096, 20 * MiB) == bytes(4096)
    assert not stopped(disk)
    assert [volume["disk"]["last_wake_reason"] for volume in node.status()["volumes"]] == [
        "read miss"
    ] * 2

    # A disk that was left stopped is started again.
    node.do("sleep")
    node.stop()
    assert stopped(disk)
    assert connect(node.start().uri()).pread(15, 5 * MiB) == b"while it sleeps"

    # The first volume on a disk decides for the others.
    node.stop()
    node.volumes[0]["power"] = {"driver": "none"}
    node.save()
    assert "no power control" in node.start().do("sleep", fails=True)
    assert not stopped(disk)


with Rig("/run", logs_in=SHARE) as guest_rig:
    ata(guest_rig)
    scsi(guest_rig)
