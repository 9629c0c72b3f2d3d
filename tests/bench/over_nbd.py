"""Dormouse beside other NBD servers, on this machine."""

import os
import statistics
from pathlib import Path

from bench.fio import SPAN, iops, spread, write_and_check
from rig.load import connect
from rig.nodes import wait_for

JOBS = {
    "read, depth 1": ["--rw=randread", "--iodepth=1"],
    "read, depth 32": ["--rw=randread", "--iodepth=32"],
    "write, depth 32": ["--rw=randwrite", "--iodepth=32"],
    "write + flush, depth 1": ["--rw=randwrite", "--iodepth=1", "--fsync=1"],
}


def tcp_server(rig, name, *command):
    port = rig.port()
    rig.spawn(name, *(word.replace("PORT", str(port)) for word in command))
    wait_for(lambda: f":{port:04X} 00000000:0000 0A" in Path("/proc/net/tcp").read_text())
    return f"nbd://127.0.0.1:{port}"


def nbd(rig, options):
    def nbdkit(name, *arguments):
        return tcp_server(rig, name, "nbdkit", "-f", "-i", "127.0.0.1", "-p", "PORT", *arguments)

    def qemu(name, *arguments):
        return tcp_server(
            rig,
            name,
            "qemu-nbd",
            "-t",
            "-b",
            "127.0.0.1",
            "-p",
            "PORT",
            "-f",
            "raw",
            *arguments,
            rig.disk(name, SPAN),
        )

    cache = {"size": "2GiB", "memory": "512MiB"}
    single = rig.single("single", size=SPAN, cache=cache)
    on_ssd = rig.single("ssd", size=SPAN, cache={**cache, "memory": "4MiB"})
    pair = rig.pair(size=SPAN, cache=cache)[0]
    uris = {
        "Dormouse": single.uri(),
        "nbdkit memory": nbdkit("memory", "memory", str(SPAN)),
        "nbdkit file": nbdkit("file", "file", rig.disk("file", SPAN)),
        "cache filter": nbdkit("filter", "--filter=cache", "file", rig.disk("filter", SPAN)),
        "qemu-nbd": qemu("qemu"),
        "Dormouse pair": pair.uri(),
        "through the gateway": rig.gateway(single.uri())[0],
        "Dormouse from its SSD": on_ssd.uri(),
        "qemu-nbd, direct I/O": qemu("direct", "--cache=none", "--aio=native"),
    }
    comparisons = [
        (job, "Dormouse", peer) for job in JOBS for peer in ("nbdkit memory", "nbdkit file")
    ]
    comparisons += [("write, depth 32", "Dormouse", peer) for peer in ("cache filter", "qemu-nbd")]
    comparisons += [("write, depth 32", "Dormouse pair", "Dormouse")]
    comparisons += [
        (job, "through the gateway", "Dormouse") for job in ("read, depth 32", "write, depth 32")
    ]
    comparisons += [("read, depth 32", "Dormouse from its SSD", "qemu-nbd, direct I/O")]

    for uri in uris.values():
        write_and_check(uri)
    # A quiet node writes back by itself, which would fall into another's time.
    for node in (single, on_ssd, pair):
        node.do("drain")
    os.sync()
    print(
        f"{'4 KiB over loopback TCP':<24}{'':<24}{'IOPS':>7}  {'beside':<22}{'IOPS':>7}  ratio: median (range)"
    )
    for job in JOBS:
        wanted = [each for each in comparisons if each[0] == job]
        results = {name: [] for each in wanted for name in each[1:]}
        for _ in range(options.rounds):
            for name, rates in results.items():
                rates.append(iops(uris[name], JOBS[job], options.seconds))
                # Nobody's backlog may fall into the next one's time.
                connect(uris[name]).flush()
                if job.startswith("write") and ("Dormouse" in name or "gateway" in name):
                    (pair if "pair" in name else single).do("drain")
        for _, own, peer in wanted:
            ratios = [a / b for a, b in zip(results[own], results[peer])]
            medians = [statistics.median(results[name]) for name in (own, peer)]
            print(
                f"{job:<24}{own:<24}{medians[0]:>7.0f}  {peer:<22}{medians[1]:>7.0f}  {spread(ratios)}"
            )
    for uri in uris.values():
        write_and_check(uri)
