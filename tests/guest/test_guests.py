"""What needs a kernel of its own. Each test boots QEMU and runs a script from this folder in it."""

import os

import pytest
from rig.guests import LIMIT, assert_passes, boot, boot_two, prepare
from rig.nodes import MiB, wait_for


@pytest.fixture(autouse=True, scope="session")
def kernel():
    prepare()


def test_rdma_mirrors_falls_back_and_survives_the_active_guests_death(rig):
    active, standby = boot_two(rig, "guest/rdma_pair.py")
    wait_for(
        lambda: (rig.directory / "kill").exists()
        or active.poll() is not None
        or standby.poll() is not None,
        LIMIT,
    )
    assert active.poll() is None
    active.kill()
    active.wait()
    (rig.directory / "killed").touch()
    assert_passes(rig, "b", standby)


def test_file_systems_on_the_kernel_client_ride_through_failovers(rig):
    wanted = os.environ.get("FILE_SYSTEMS", "ext4").split()
    guest = boot(rig, "host", "guest/file_systems.py", *wanted, options=["--qemu", "-smp 2"])
    assert_passes(rig, "host", guest)


def test_ata_and_scsi_power_control(rig):
    drive = f"-drive file={rig.disk('ata.img', 64 * MiB)},format=raw,if=none,id=d -device ide-hd,drive=d,bus=ide.0"
    assert_passes(
        rig, "disks", boot(rig, "disks", "guest/disk_power.py", options=["--qemu", drive])
    )
