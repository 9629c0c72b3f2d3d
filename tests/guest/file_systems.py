"""Runs in a guest: real file systems on the kernel's NBD client."""

import hashlib
import os
import sys
import threading
from pathlib import Path

from rig.guests import SHARE
from rig.nodes import DORMOUSE, Etcd, MiB, Rig, await_in_sync, run, wait_for

DEVICE, MOUNT = "/dev/nbd0", Path("/run/volume")
MAKE = {"ext4": ["mkfs.ext4", "-qF"], "xfs": ["mkfs.xfs", "-qf"], "nilfs2": ["mkfs.nilfs2", "-qf"]}
CHECK = {"ext4": ["e2fsck", "-fn"], "xfs": ["xfs_repair", "-n"]}


def use_file_system(kind, disturb):
    """Makes one, writes and syncs files while `disturb` runs, and checks it after a remount."""
    sums, done = {}, threading.Event()

    def write_files():
        while not done.wait(0.05):
            data, path = os.urandom(1 + len(sums) * 7919 % 60000), MOUNT / str(len(sums))
            with open(path, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            sums[path] = hashlib.sha256(data).digest()

    def await_files():
        target = len(sums) + 10
        wait_for(lambda: len(sums) >= target)

    run(*MAKE[kind], DEVICE)
    run("mount", "-i", "-t", kind, DEVICE, MOUNT)
    writer = threading.Thread(target=write_files, daemon=True)
    writer.start()
    await_files()
    disturb(await_files)
    done.set()
    writer.join()
    run("umount", "-i", MOUNT)
    if kind in CHECK:
        run(*CHECK[kind], DEVICE)
    run("mount", "-i", "-t", kind, "-o", "ro", DEVICE, MOUNT)
    assert {path: hashlib.sha256(path.read_bytes()).digest() for path in sums} == sums
    run("umount", "-i", MOUNT)
    assert "I/O error" not in run("dmesg"), run("dmesg")
    print(f"{kind}: {len(sums)} files intact")


def main(kinds):
    run("modprobe", "-a", "nbd", "crc32c_generic", "crc32_generic", *kinds)
    MOUNT.mkdir()
    with Rig("/dev/shm", logs_in=SHARE) as rig:
        nodes = rig.pair(Etcd(rig), size=320 * MiB, pair={"timeout": "5s"})

        host, port = nodes[0].node["listen"].split(":")
        run("nbd-client", host, port, DEVICE, "-N", "data")
        use_file_system("ext4", lambda await_files: await_files())
        run("nbd-client", "-d", DEVICE)
        nodes[0].do("drain")
        run("e2fsck", "-fn", nodes[1].disk)

        def kill_and_switch_over(await_files):
            assert "unmount it first" in run(DORMOUSE, "detach", DEVICE, fails=True)
            active, _ = await_in_sync(*nodes)
            active.lose_memory()
            await_files()
            active.start()
            await_in_sync(*nodes)[0].do("switchover")
            await_files()

        run(DORMOUSE, "attach", DEVICE, *(node.uri() for node in nodes))
        for kind in kinds:
            use_file_system(kind, kill_and_switch_over)
        run(DORMOUSE, "detach", DEVICE)
        assert not list(Path("/run/dormouse/attached").iterdir())


main(sys.argv[1:])
