"""QEMU guests that run a script of ours, and share the rig's directory as /run/share."""

from pathlib import Path

from rig.nodes import ROOT, run, wait_for

BOOT = ROOT / "tests/guest/boot"
SHARE = Path("/run/share")  # as a guest sees it
LIMIT = 900


def prepare():
    run(BOOT, "--prepare")


def boot(rig, name, script, *arguments, options=()):
    """`script` is a path under tests/."""
    python = ["env", f"PYTHONPATH={ROOT}/tests", "/usr/bin/python3", "-u"]
    command = [*python, ROOT / "tests" / script, *arguments]
    return rig.spawn(name, BOOT, "--share", rig.directory, "--name", name, *options, "--", *command)


def boot_two(rig, script, *arguments, options_for=lambda name: []):
    """Guests a and b, joined by a cable. Each gets its name as the first argument."""
    cable = rig.memory / "cable"

    def boot_end(name, end):
        options = ["--link", f"{end}:{cable}", *options_for(name)]
        return boot(rig, name, script, name, *arguments, options=options)

    first = boot_end("a", "listen")
    wait_for(cable.exists)
    return first, boot_end("b", "connect")


def assert_passes(rig, name, guest):
    guest.wait(LIMIT)
    status = rig.directory / f"{name}.status"
    assert status.exists() and status.read_text().strip() == "0", rig.logs()[f"{name}.log"]
