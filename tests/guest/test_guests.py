"""What needs a kernel of its own. Each test boots QEMU and runs a script from this folder in it."""

import os
from pathlib import Path

import pytest
from rig.nodes import MiB, run, wait_for

HERE = Path(__file__).resolve().parent
LIMIT = 900


@pytest.fixture(autouse=True, scope="session")
def kernel():
    run(HERE / "boot", "--prepare")


def boot(rig, name, script, *arguments, options=()):
    command = [
        "env",
        f"PYTHONPATH={HERE.parent}",
        "/usr/bin/python3",
        "-u",
        HERE / script,
        *arguments,
    ]
    return rig.spawn(
        name, HERE / "boot", "--share", rig.directory, "--name", name, *options, "--", *command
    )


def assert_passes(rig, name, guest):
    guest.wait(LIMIT)
    status = rig.directory / f"{name}.status"
    assert status.exists() and status.read_text().strip() == "0"


def test_rdma_mirrors_falls_back_and_survives_the_active_guests_death(rig):
    cable = rig.memory / "cable"
    active = boot(rig, "a", "rdma_pair.py", "a", options=["--link", f"listen:{cable}"])
    wait_for(cable.exists)
    standby = boot(rig, "b", "rdma_pair.py", "b", options=["--link", f"connect:{cable}"])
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
    assert_passes(
        rig,
        "host",
        boot(
            rig,
            "host",
            "file_systems.py",
            *os.environ.get("FILE_SYSTEMS", "ext4").split(),
            options=["--qemu", "-smp 2"],
        ),
    )


def test_ata_and_scsi_power_control(rig):
    drive = f"-drive file={rig.disk('ata.img', 64 * MiB)},format=raw,if=none,id=d -device ide-hd,drive=d,bus=ide.0"
    assert_passes(rig, "disks", boot(rig, "disks", "disk_power.py", options=["--qemu", drive]))
