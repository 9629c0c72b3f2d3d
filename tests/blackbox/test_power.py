"""Sleep and waking, with the command driver. The guests cover ATA and SCSI."""

import os
import random
import re

from rig.load import connect
from rig.nodes import MiB, TiB, await_in_sync, wait_for


class Bay:
    """A drive bay whose power state is a file."""

    def __init__(self, rig, name="bay"):
        self.state = rig.directory / name
        self.state.write_text("awake")
        self.power = {
            "driver": "command",
            "standby_command": ["sh", "-c", 'echo asleep >"$0"', str(self.state)],
            "wake_command": ["sh", "-c", 'echo awake >"$0"', str(self.state)],
            "state_command": ["cat", str(self.state)],
        }

    def asleep(self):
        return "asleep" in self.state.read_text()


def await_disk(node, state):
    return node.await_status(lambda status: status["volumes"][0]["disk"]["state"] == state)[
        "volumes"
    ][0]


def test_the_fixed_timer_writes_back_then_sleeps_and_a_miss_wakes(rig):
    bay = Bay(rig)
    node = rig.single(volumes=[{"power": {**bay.power, "policy": "fixed", "idle": "300ms"}}])
    handle = connect(node.uri())
    await_disk(node, "asleep")
    handle.pwrite(b"x" * MiB, 0)
    handle.flush()
    assert bay.asleep() and node.volume()["dirty_bytes"] == MiB

    assert handle.pread(512, 60 * MiB) == bytes(512)
    volume = await_disk(node, "asleep")
    assert (volume["disk"]["spin_ups"], volume["disk"]["last_wake_reason"]) == (1, "read miss")
    assert volume["dirty_bytes"] == 0 and node.disk.read_bytes()[:MiB] == b"x" * MiB


def test_scattered_writes_flushes_reads_and_polls_never_reach_a_sleeping_disk(rig):
    requests = rig.directory / "requests"
    disk = rig.nbdkit("disk", "--filter=log", "memory", "1T", f"logfile={requests}")
    node = rig.single(
        cache={"size": "2GiB", "memory": "32MiB"},
        volumes=[{"backing": disk, "power": Bay(rig).power}],
    )
    node.do("sleep")
    before = requests.read_text()
    assert re.search(r"\bRead\b", before), "the log shows requests"

    handle = connect(node.uri())
    generator = random.Random(1)
    places = [
        slot * 16384 + generator.randrange(1, 4096)
        for slot in generator.sample(range(TiB // 16384), 20000)
    ]
    for number, at in enumerate(places):
        handle.pwrite(at.to_bytes(8, "little") * 512, at)
        if number % 10 == 9:
            handle.flush()
        if number % 1000 == 0:
            node.status()
            connect(node.uri()).block_status(MiB, 0, lambda *_: 0)
    for at in places:
        assert handle.pread(4096, at) == at.to_bytes(8, "little") * 512
    assert requests.read_text() == before
    assert node.volume()["disk"]["spin_ups"] == 0


def test_a_disk_woken_from_outside_is_noticed_and_put_back_to_sleep(rig):
    bay = Bay(rig)
    node = rig.single(volumes=[{"power": {**bay.power, "policy": "fixed", "idle": "200ms"}}])
    await_disk(node, "asleep")
    bay.state.write_text("awake")
    wait_for(bay.asleep)
    assert node.volume()["disk"]["last_wake_reason"] == "woken from outside"


def test_a_drive_that_ignores_standby_is_reported(rig):
    node = rig.single(volumes=[{"power": {**Bay(rig).power, "standby_command": ["true"]}}])
    assert "still awake" in node.do("sleep", fails=True)
    assert node.volume()["disk"]["state"] == "awake"


def test_volumes_on_one_spindle_share_its_state_and_each_keeps_one_descriptor(rig):
    power = Bay(rig).power
    node = rig.single(volumes=[{"power": power}, {"name": "second", "power": power}])

    def descriptors():
        table = f"/proc/{node.process.pid}/fd"
        return [
            fd for fd in os.listdir(table) if os.path.realpath(f"{table}/{fd}") == str(node.disk)
        ]

    before = descriptors()
    node.do("sleep")
    connect(node.uri("second")).pread(512, 0)
    assert [volume["disk"]["spin_ups"] for volume in node.status()["volumes"]] == [1, 1]
    assert len(before) == 1 and descriptors() == before


def test_without_power_control_status_says_so_and_quiet_times_are_used(rig):
    node = rig.single()
    assert node.volume()["disk"]["power_control"] == "none"
    assert "no power control" in node.do("sleep", fails=True)
    connect(node.uri()).pwrite(b"quiet", 0)
    wait_for(lambda: node.disk.read_bytes()[:5] == b"quiet")


def test_both_disks_of_a_pair_sleep_and_losing_the_peer_drains(rig, etcd):
    first, second = rig.pair(etcd, volumes=[{"power": {"standby_command": ["true"]}}])
    for node in (first, second):
        node.do("sleep")
    handle = connect(first.uri())
    handle.pwrite(b"x" * MiB, 0)
    handle.flush()
    first.do("switchover")
    await_in_sync(first, second)
    assert [node.volume()["disk"]["spin_ups"] for node in (first, second)] == [0, 0]

    second.kill()
    wait_for(lambda: first.disk.read_bytes()[:MiB] == b"x" * MiB)
    assert first.volume()["disk"]["last_wake_reason"] == "lost redundancy"
