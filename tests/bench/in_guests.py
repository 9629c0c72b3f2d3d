"""What needs a guest's kernel. Emulation distorts the cost of processor time."""

import json
import statistics
import tempfile

from bench.fio import spread
from rig.guests import assert_passes, boot, boot_two, prepare
from rig.nodes import MiB, Rig

KERNEL_CACHES = ("bcache", "dm-cache", "dm-writecache")
# The figures of cache/model/model_devices.h and of the default power model.
SPINNING_WATTS, BUSY_WATTS, SEEK_SECONDS, BYTES_PER_SECOND = 5.0, 2.0, 0.012, 110e6


def results_of(rig, start_guests):
    """Runs guests in a rig of their own, and returns what guest a has left in the file `results`."""
    prepare()
    with tempfile.TemporaryDirectory(dir=rig.directory) as directory, Rig(directory) as own:
        assert_passes(own, "a", start_guests(own))
        return json.loads((own.directory / "results").read_text())


def rdma(rig, options):
    for server in options.servers:
        counters = results_of(
            rig, lambda own: boot_two(own, "bench/guest_rdma.py", server, options.rounds)[0]
        )
        ratios = [
            (after["rdma_work_requests"] - before["rdma_work_requests"])
            / (after["records"] - before["records"])
            for before, after in zip(counters, counters[1:])
        ]
        print(f"{server}: RDMA work requests for each write, emulated: {spread(ratios)}")


def slow_disk(rig, name):
    """Returns QEMU's options for it."""
    limits = {"iops-total": 1 / SEEK_SECONDS, "bps-total": BYTES_PER_SECOND}
    throttle = ",".join(f"throttling.{key}={round(value)}" for key, value in limits.items())
    path = rig.disk(f"slow-{name}.img", 256 * MiB)
    return f"-drive file={path},format=raw,if=virtio,cache=unsafe,{throttle}"


def operations_per_joule(sample):
    """Of the serving node's hard disk alone, which is given no credit for sleep."""
    busy = min(sample["requests"] * SEEK_SECONDS + sample["bytes"] / BYTES_PER_SECOND, 1)
    return sample["iops"] / (SPINNING_WATTS + BUSY_WATTS * busy)


def compare_on_server_jobs(rig, servers, rivals, start_guests):
    results = {
        contender: results_of(rig, lambda own: start_guests(own, contender))
        for contender in (*rivals, *servers)
    }
    headings = f"{'IOPS':>6}{'HDD requests/s':>16}{'ops/J':>7}"
    print(f"{'emulated':<29}{headings}  Dormouse's IOPS beside it, on {' and '.join(servers)}")
    for job in results[servers[0]]:
        for contender, jobs in results.items():
            samples = jobs[job]
            rate = statistics.median(each["iops"] for each in samples)
            requests = statistics.median(each["requests"] for each in samples)
            efficiency = statistics.median(map(operations_per_joule, samples))
            ratios = "  ".join(
                spread([a["iops"] / b["iops"] for a, b in zip(results[server][job], samples)])
                for server in servers
                if contender in rivals
            )
            print(
                f"{job:<14}{contender:<15}{rate:>6.0f}{requests:>16.1f}{efficiency:>7.1f}  {ratios}"
            )


def kernel(rig, options):
    def start_guest(own, contender):
        arguments = [contender, options.rounds, 2 * options.seconds]
        hardware = ["--qemu", f"-smp 2 {slow_disk(own, 'a')}"]
        return boot(own, "a", "bench/guest_cache.py", *arguments, options=hardware)

    compare_on_server_jobs(rig, options.servers, KERNEL_CACHES, start_guest)


def drbd(rig, options):
    def start_guests(own, contender):
        arguments = [contender, options.rounds, 2 * options.seconds]
        return boot_two(
            own,
            "bench/guest_pair.py",
            *arguments,
            options_for=lambda name: ["--qemu", slow_disk(own, name)],
        )[0]

    compare_on_server_jobs(rig, options.servers, ["drbd"], start_guests)
