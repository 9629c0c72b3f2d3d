"""A full node's memory, and the time that it takes to restart."""

import time

from bench.fio import fio_command
from rig.nodes import MiB, process_figures, run

MEMORY = 256 * MiB


def fill(rig, size):
    """Returns a node whose pages, sets and log are full."""
    disk = rig.nbdkit(f"disk{size}", "--filter=delay", "null", str(10 * size), "wdelay=1ms")
    node = rig.single(
        f"node{size}", cache={"size": size, "memory": MEMORY}, volumes=[{"backing": disk}]
    )
    run(*fio_command(node.uri(), "--rw=write", "--bs=256k", "--iodepth=4", f"--size={size}"))
    scatter = ["--rw=randwrite", "--iodepth=32", f"--size={10 * size}", "--io_size=1t"]
    load = rig.spawn("fio", *fio_command(node.uri(), *scatter))
    node.await_status(lambda status: status["cache"]["log_fullness"] > 0.75)
    load.kill()
    return node


def footprint(rig, _):
    for size in (800 * MiB, 8000 * MiB):
        node = fill(rig, size)
        full = process_figures(node.process)["own_bytes"]
        cache = node.status()["cache"]
        node.kill()
        began = time.monotonic()
        node.start()
        took = time.monotonic() - began
        print(
            f"{size // MiB} MiB cache, {1 - cache['free_sets'] / cache['sets']:.0%} of its sets in use: "
            f"{full / MiB:.1f} MiB resident, {(full - MEMORY) / (size / 4096):.1f} B a block beyond cache.memory; "
            f"a restart with the log {cache['log_fullness']:.0%} full takes {took:.2f} s "
            f"and {process_figures(node.process)['peak_bytes'] / MiB:.0f} MiB"
        )
        node.kill()
