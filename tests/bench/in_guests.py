"""What needs a guest's kernel. Emulation distorts the cost of processor time."""

import json
import statistics

from bench.fio import spread
from rig.guests import assert_passes, boot, boot_two, prepare
from rig.nodes import MiB

CACHES = ("Dormouse", "bcache", "dm-cache", "dm-writecache")
# The figures of cache/model/model_devices.h and of the default power model.
SPINNING_WATTS, BUSY_WATTS, SEEK_SECONDS, BYTES_PER_SECOND = 5.0, 2.0, 0.012, 110e6


def rdma(rig, options):
    prepare()
    assert_passes(rig, "a", boot_two(rig, "bench/guest_rdma.py", options.rounds)[0])
    counters = json.loads((rig.directory / "counters").read_text())
    ratios = [
        (after["rdma_work_requests"] - before["rdma_work_requests"])
        / (after["records"] - before["records"])
        for before, after in zip(counters, counters[1:])
    ]
    print(f"RDMA work requests for each 4 KiB write at depth 32, emulated: {spread(ratios)}")


def operations_per_joule(sample):
    """Of the hard disk alone, which is given no credit for sleep."""
    busy = min(sample["requests"] * SEEK_SECONDS + sample["bytes"] / BYTES_PER_SECOND, 1)
    return sample["iops"] / (SPINNING_WATTS + BUSY_WATTS * busy)


def kernel(rig, options):
    prepare()
    results = {}
    for cache in CACHES:
        drive = (
            f"-smp 2 -drive file={rig.disk('slow.img', 256 * MiB)},format=raw,if=virtio,cache=unsafe,"
            f"throttling.iops-total={round(1 / SEEK_SECONDS)},throttling.bps-total={round(BYTES_PER_SECOND)}"
        )
        arguments = [cache, options.rounds, 2 * options.seconds]
        guest = boot(rig, cache, "bench/guest_cache.py", *arguments, options=["--qemu", drive])
        assert_passes(rig, cache, guest)
        results[cache] = json.loads((rig.directory / f"{cache}.json").read_text())
    print(
        f"{'emulated':<14}{'':<15}{'IOPS':>6}{'HDD requests/s':>16}{'ops/J':>7}  Dormouse's IOPS beside it"
    )
    for job, own in results["Dormouse"].items():
        for cache in CACHES:
            samples = results[cache][job]
            rate, requests, efficiency = (
                statistics.median(map(figure, samples))
                for figure in (
                    lambda each: each["iops"],
                    lambda each: each["requests"],
                    operations_per_joule,
                )
            )
            ratio = spread([a["iops"] / b["iops"] for a, b in zip(own, samples)])
            print(f"{job:<14}{cache:<15}{rate:>6.0f}{requests:>16.1f}{efficiency:>7.1f}  {ratio}")
