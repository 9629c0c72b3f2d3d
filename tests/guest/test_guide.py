"""The operator's guide, followed in a guest with systemd."""

from rig.guests import assert_passes, boot, prepare
from rig.nodes import MiB, build_package


def test_the_operators_guide_under_systemd(rig):
    prepare()
    package = build_package(rig.directory)
    options = ["--systemd", "--qemu", "-smp 2"]
    for name in ("ssd", "hdd", "new-ssd", "new-hdd"):
        drive = f"-drive file={rig.disk(name, 32 * MiB)},format=raw,if=none,id={name}"
        options += ["--qemu", f"{drive} -device virtio-blk-pci,drive={name},serial={name}"]
    guest = boot(rig, "guide", "guest/operators_guide.py", package.name, options=options)
    assert_passes(rig, "guide", guest)
