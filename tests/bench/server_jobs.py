"""For scripts inside a guest: its disks, the kernel's caches over them, and the four server jobs."""

import json
from pathlib import Path

from bench.fio import fio_command, iops, write_and_check
from rig.nodes import MiB, run, wait_for

DATA_BYTES = 128 * MiB
MEMORY_BYTES = 32 * MiB
SLOW, FAST, METADATA = "/dev/mapper/slow", "/dev/ram0", "/dev/ram1"
JOBS = {
    "file server": ["--rwmixread=33", "--bssplit=4k/20:16k/30:64k/50", "--fsync=64"],
    "mail server": ["--rwmixread=50", "--bssplit=4k/50:16k/50", "--fsync=2"],
    "web server": ["--rwmixread=91", "--bssplit=4k/30:16k/60:64k/10"],
    "OLTP": ["--rwmixread=67", "--bs=8k", "--fsync=4"],
}


def device_mapper(name, target):
    sectors = Path("/sys/block/vda/size").read_text().strip()
    run("dmsetup", "--noudevsync", "create", name, "--table", f"0 {sectors} {target}")
    run("dmsetup", "mknodes")
    return f"/dev/mapper/{name}"


def bcache():
    run("make-bcache", "--writeback", "--bucket", "64k", "-B", SLOW, "-C", FAST)
    for device in (SLOW, FAST):
        Path("/sys/fs/bcache/register").write_text(device)
    wait_for(Path("/sys/block/bcache0/bcache/cache").exists)
    # Emulation makes any SSD look congested, and bcache would then bypass it.
    for kind in ("read", "write"):
        Path(f"/sys/block/bcache0/bcache/cache/congested_{kind}_threshold_us").write_text("0")
    return "/dev/bcache0"


KERNEL_CACHES = {
    "bcache": bcache,
    "dm-cache": lambda: device_mapper(
        "cached", f"cache {METADATA} {FAST} {SLOW} 128 1 writeback smq 0"
    ),
    "dm-writecache": lambda: device_mapper("cached", f"writecache s {SLOW} {FAST} 4096 0"),
}


def make_devices():
    run("modprobe", "brd", "rd_nr=2", f"rd_size={256 * 1024}")
    targets = ["dm-delay", "dm-cache", "dm-cache-smq", "dm-writecache"]
    run("modprobe", "-a", "virtio_blk", "bcache", *targets)
    device_mapper("slow", "delay /dev/vda 0 8")


def dormouse_settings():
    return {
        "cache": {"device": FAST, "size": "256MiB", "memory": MEMORY_BYTES},
        "volumes": [{"backing": SLOW, "power": {"driver": "none"}}],
    }


def export_device(rig, device):
    uri = rig.nbdkit("export", "file", device)
    # nbdkit reads through the page cache, which gets as much memory as Dormouse has.
    run("mount", "-t", "cgroup2", "none", "/sys/fs/cgroup")
    Path("/sys/fs/cgroup/cgroup.subtree_control").write_text("+memory")
    group = Path("/sys/fs/cgroup/export")
    group.mkdir()
    (group / "memory.high").write_text(str(MEMORY_BYTES))
    (group / "cgroup.procs").write_text(str(rig.processes[-1].pid))
    return uri


def disk_traffic():
    fields = [int(field) for field in Path("/sys/block/vda/stat").read_text().split()]
    # An empty flush counts as a write here.
    return fields[0] + fields[4], 512 * (fields[2] + fields[6])


def measure(uri, job, seconds):
    load = ["--rw=randrw", "--iodepth=8", "--random_distribution=zipf:0.9", f"--size={DATA_BYTES}"]
    before = disk_traffic()
    rate = iops(uri, load + job, seconds)
    requests, moved = (after - start for after, start in zip(disk_traffic(), before))
    return {"iops": rate, "requests": requests / seconds, "bytes": moved / seconds}


def run_jobs(uri, rounds, seconds):
    """Returns the samples of each job, as JSON."""
    for warming in ("randwrite", "randread"):
        load = [f"--rw={warming}", "--bs=256k", "--iodepth=4", f"--size={DATA_BYTES}"]
        run(*fio_command(uri, *load, "--end_fsync=1"))
    results = {
        name: [measure(uri, job, seconds) for _ in range(rounds)] for name, job in JOBS.items()
    }
    write_and_check(uri, "--size=8m")
    return json.dumps(results)
