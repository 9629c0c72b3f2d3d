"""Runs in a guest with systemd, and follows docs/operating.md from the package to its removal.

Node a is the installed service, on virtual disks. Node b and etcd stand for the other machines.
"""

import json
import os
import re
import sys
import time
from pathlib import Path

from rig.guests import SHARE
from rig.nodes import Etcd, MiB, Node, Rig, run, toml_table, wait_for

CONFIG = Path("/etc/dormouse/dormouse.toml")
DISK = "/dev/disk/by-id/virtio-"
MOUNT = Path("/srv/data")
# apt-get needs minutes under emulation just to read its lists.
INSTALL = "dpkg --no-triggers --install"
SIZE = 32 * MiB
CONTENTS = os.urandom(MiB)


def shell(*lines):
    for line in lines:
        print(time.strftime("%T #"), line)
        output = run("bash", "-c", line)
    return output


def edit(pattern, replacement):
    text, count = re.subn(pattern, replacement, CONFIG.read_text())
    assert count == 1
    CONFIG.write_text(text)


def await_safe(nodes=("a", "b")):
    def safe():
        status = json.loads(run("bash", "-c", "dormouse status --json || echo {}"))
        return status.get("health") == "safe" and status["peer"]["name"] in nodes

    wait_for(safe, what=lambda: shell("dormouse status; journalctl -u dormouse"))


def start_a_node(package):
    shell(
        f"{INSTALL} {package}",
        f"install -D -m 600 /usr/share/dormouse/dormouse.toml {CONFIG}",
    )
    edit("/dev/disk/by-id/nvme-EDIT-ME", DISK + "ssd")
    edit("/dev/disk/by-id/ata-EDIT-ME", DISK + "hdd")
    edit('"1GiB"', '"16MiB"')
    shell("dormouse check", "dormouse format", "systemctl enable --now dormouse")
    assert "SAFE on this one node" in shell("dormouse status").splitlines()[0]


def start_peer(rig, name, etcd):
    # Emulation is slow, so silence means less.
    link = {
        "listen": "127.0.0.1:10902",
        "peer": "127.0.0.1:10901",
        "etcd": [etcd.url],
        "timeout": "8s",
    }
    peer = Node(rig, name, size=SIZE, node={"listen": "127.0.0.1:10810"}, pair=link)
    peer.do("format")
    return peer.start()


def make_a_pair(rig, etcd):
    peer = start_peer(rig, "b", etcd)
    shell(f"install -m 600 {rig.directory}/pair.secret /etc/dormouse/pair.secret")
    link = {**peer.pair, "listen": peer.pair["peer"], "peer": peer.pair["listen"]}
    CONFIG.write_text(CONFIG.read_text() + toml_table("[pair]", link))
    shell("systemctl restart dormouse", "dormouse promote --initial")
    await_safe()
    shell(f"dormouse drill -c {CONFIG}")
    return peer


def mount_from_fstab():
    uris = "nbd://127.0.0.1/data nbd://127.0.0.1:10810/data"
    shell(
        f"dormouse attach /dev/nbd0 {uris}", "mkfs.ext4 -q /dev/nbd0", "dormouse detach /dev/nbd0"
    )
    Path("/etc/dormouse/nbd0.attach").write_text(f"ARGUMENTS={uris}\n")
    manual = Path("/usr/share/doc/dormouse/docs/hosts.md").read_text()
    Path("/etc/fstab").write_text(re.search(r"^/dev/nbd0 .*\n", manual, re.M)[0])
    shell("systemctl daemon-reload", "systemctl start remote-fs.target")
    assert MOUNT.is_mount()


def write_through(*lines):
    """The mounted file system takes a file after each change."""
    shell(*lines)
    (MOUNT / str(len(os.listdir(MOUNT)))).write_bytes(CONTENTS)
    shell(f"sync -f {MOUNT}")


def replace_things(rig, etcd, peer):
    shell("systemctl stop dormouse")
    edit("virtio-ssd", "virtio-new-ssd")
    write_through("dormouse format", "systemctl start dormouse")
    await_safe()
    shell("systemctl stop dormouse")
    edit("virtio-hdd", "virtio-new-hdd")
    write_through("dormouse format --discard-dirty-data", "systemctl start dormouse")
    await_safe()
    peer.kill()
    start_peer(rig, "c", etcd)
    write_through("true")
    await_safe(["c"])


def remove():
    files = len(os.listdir(MOUNT))
    shell("systemctl stop dormouse-attach@nbd0")
    assert not MOUNT.is_mount()
    shell(
        "dormouse drain", "systemctl disable --now dormouse", "dpkg --no-triggers --remove dormouse"
    )
    shell(f"e2fsck -fn {DISK}new-hdd", f"mount -o ro {DISK}new-hdd {MOUNT}")
    assert all((MOUNT / str(name)).read_bytes() == CONTENTS for name in range(1, files))
    assert files == 6 and not Path("/usr/bin/dormouse").exists()


def main(package):
    run("udevadm", "settle")
    run("modprobe", "-a", "ext4", "crc32c_generic")
    Path("/run/others").mkdir()
    with Rig("/run/others", logs_in=SHARE) as rig:
        start_a_node(package)
        etcd = Etcd(rig)
        peer = make_a_pair(rig, etcd)
        mount_from_fstab()
        write_through("systemctl kill --signal=KILL dormouse")
        await_safe()
        write_through(f"{INSTALL} {package}", "systemctl restart dormouse")
        await_safe()
        replace_things(rig, etcd, peer)
        remove()


main(SHARE / sys.argv[1])
