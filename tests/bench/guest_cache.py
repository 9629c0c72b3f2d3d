"""Runs in a guest, and measures one cache on the server jobs."""

import sys

from bench.server_jobs import (
    KERNEL_CACHES,
    dormouse_settings,
    export_device,
    make_devices,
    run_jobs,
)
from rig.guests import SHARE
from rig.nodes import Rig


def main(contender, rounds, seconds):
    """`contender` is one of the kernel's caches, or the NBD server that Dormouse is to use."""
    make_devices()
    with Rig("/run", logs_in=SHARE, server=contender) as rig:
        if contender in KERNEL_CACHES:
            uri = export_device(rig, KERNEL_CACHES[contender]())
        else:
            uri = rig.single(**dormouse_settings()).uri()
        (SHARE / "results").write_text(run_jobs(uri, rounds, seconds))


main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
