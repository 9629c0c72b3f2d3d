"""Runs in two guests, and measures one mirrored cache on the server jobs. Guest a serves."""

import sys
from pathlib import Path

from bench.server_jobs import bcache, dormouse_settings, export_device, make_devices, run_jobs
from rig.guests import SHARE
from rig.nodes import Rig, run, wait_for
from rig.two_guests import ADDRESS, bring_up_cable, hear, start_half, tell

# Protocol C answers a write when both nodes have it. The activity log covers the whole disk.
DRBD_CONFIG = """
global {{ usage-count no; }}
resource data {{
  net {{ protocol C; timeout 300; ping-int 40; connect-int 40; ping-timeout 100; }}
  device /dev/drbd0;
  disk {disk};
  meta-disk internal;
  floating {a}:7789;
  floating {b}:7789;
}}
"""


def start_drbd(rig, guest):
    """Returns the URI, on guest a only, and a check that the mirror is in sync."""
    run("modprobe", "-a", "crc32c_generic", "drbd")
    Path("/run/lock").mkdir()
    config = rig.directory / "drbd.conf"
    config.write_text(DRBD_CONFIG.format(disk=bcache(), **ADDRESS))

    def drbdadm(*words):
        return run("drbdadm", "--config-file", config, *words, "data").strip()

    def in_sync():
        return drbdadm("cstate") == "Connected" and drbdadm("dstate") == "UpToDate/UpToDate"

    drbdadm("create-md", "--force")
    drbdadm("up")
    if guest == "b":
        return None, in_sync
    wait_for(lambda: drbdadm("cstate") == "Connected", 600)
    drbdadm("new-current-uuid", "--clear-bitmap")  # both disks are blank, so nothing is copied
    wait_for(in_sync)
    drbdadm("primary")
    return export_device(rig, "/dev/drbd0"), in_sync


def start_dormouse(rig, guest):
    node = start_half(rig, guest, "pair", 1, {"transport": "tcp"}, **dormouse_settings())
    epoch = node.status()["epoch"]

    def in_sync():
        status = node.status()
        return status["peer"]["state"] == "in-sync" and status["epoch"] == epoch

    return node.uri(), in_sync


def main(guest, contender, rounds, seconds):
    """`contender` is "drbd", or the NBD server that Dormouse is to use."""
    bring_up_cable(guest)
    make_devices()
    with Rig("/run", logs_in=SHARE, server=contender) as rig:
        uri, in_sync = (start_drbd if contender == "drbd" else start_dormouse)(rig, guest)
        if guest == "a":
            results = run_jobs(uri, rounds, seconds)
            assert in_sync(), "the pair lost its mirror during the jobs"
            tell("results", results)
        hear("results")


main(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
