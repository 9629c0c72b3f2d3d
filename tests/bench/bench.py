"""The benchmarks that need real processes; see tests/bench/run."""

import argparse
import json
import os
import random
import signal
import statistics
import tempfile
import time
from pathlib import Path

from rig.load import connect
from rig.nodes import DORMOUSE, ROOT, Etcd, GiB, MiB, Rig, await_in_sync, run, wait_for

SPAN = 256 * MiB
JOBS = {
    "read, depth 1": ["--rw=randread", "--iodepth=1"],
    "read, depth 32": ["--rw=randread", "--iodepth=32"],
    "write, depth 32": ["--rw=randwrite", "--iodepth=32"],
    "write + flush, depth 1": ["--rw=randwrite", "--iodepth=1", "--fsync=1"],
}


def fio_command(uri, *options):
    return [
        "fio",
        "--name=bench",
        "--ioengine=nbd",
        f"--uri={uri}",
        "--bs=4k",
        f"--size={SPAN}",
        "--verify_state_save=0",
        *options,
    ]


def iops(uri, job, seconds):
    report = run(
        *fio_command(
            uri, *JOBS[job], "--time_based", f"--runtime={seconds}", "--output-format=json"
        )
    )
    result = json.loads(report[report.index("{") :])["jobs"][0]
    return result["read"]["iops"] + result["write"]["iops"]


def write_and_check(uri):
    run(
        *fio_command(
            uri, "--rw=write", "--bs=256k", "--iodepth=8", "--verify=crc32c", "--verify_fatal=1"
        )
    )


def spread(values):
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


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
                rates.append(iops(uris[name], job, options.seconds))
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


def hits(_, options):
    command = [
        ROOT / "build/bin/dormouse-bench-hits",
        "--benchmark_format=json",
        "--benchmark_min_time=0.2",
    ]
    rounds = [
        {row["name"]: row["items_per_second"] for row in json.loads(run(*command))["benchmarks"]}
        for _ in range(options.rounds)
    ]

    def ratios(own, own_threads, peer, peer_threads):
        return spread(
            [
                each[f"hits<{own}>/real_time/threads:{own_threads}"]
                / each[f"hits<{peer}>/real_time/threads:{peer_threads}"]
                for each in rounds
            ]
        )

    for threads in (1, 2, 128):
        for peer in ("Memcpy", "GlobalLockLru"):
            print(
                f"in-process hits, {threads} threads, beside {peer}: {ratios('Dormouse', threads, peer, threads)}"
            )
    for name in ("Dormouse", "Memcpy"):
        print(f"in-process hits, {name}, two threads beside one: {ratios(name, 2, name, 1)}")


def modelled(*_):
    print(run(ROOT / "build/bin/dormouse-bench-modelled"), end="")


def process_figures(process):
    status = dict(
        line.split(":", 1) for line in Path(f"/proc/{process.pid}/status").read_text().splitlines()
    )
    fields = Path(f"/proc/{process.pid}/stat").read_text().split()
    return {
        "own_bytes": sum(int(status[key].split()[0]) * 1024 for key in ("RssAnon", "RssShmem")),
        "cpu_seconds": (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK"),
        "descriptors": len(os.listdir(f"/proc/{process.pid}/fd")),
    }


def footprint(rig, _):
    memory = 256 * MiB
    for size in (800 * MiB, 8000 * MiB):
        disk = rig.nbdkit(f"disk{size}", "--filter=delay", "null", str(10 * size), "wdelay=5ms")
        node = rig.single(
            f"node{size}",
            cache={"size": size, "memory": memory},
            node={"threads": 16},
            volumes=[{"backing": disk}],
        )
        run(*fio_command(node.uri(), "--rw=write", "--bs=256k", "--iodepth=4", f"--size={size}"))
        full = process_figures(node.process)["own_bytes"]
        fullness = node.status()["cache"]["log_fullness"]
        node.kill()
        began = time.monotonic()
        node.start()
        print(
            f"{size // MiB} MiB cache: restart with the log {fullness:.0%} full takes {time.monotonic() - began:.2f} s; "
            f"resident {full / MiB:.0f} MiB when full, {(full - memory) / (size / 4096):.1f} B a block beyond cache.memory"
        )
        node.kill()
    idle = rig.pair(Etcd(rig))
    before = [process_figures(node.process)["cpu_seconds"] for node in idle]
    time.sleep(10)
    used = [
        process_figures(node.process)["cpu_seconds"] - start for node, start in zip(idle, before)
    ]
    print(f"idle pair: active {used[0] / 10:.1%} of a core, standby {used[1] / 10:.1%}")


def failover(rig, options):
    rounds = 10 * options.rounds
    for scenario in ("kill-active", "pause", "switchover"):
        rows = json.loads(
            run(DORMOUSE, "drill", "--json", "--rounds", rounds, scenario, limit=3600)
        )["scenarios"]
        stalls = [row["stall_seconds"] for row in rows]
        print(
            f"client stall, {scenario}, {rounds} times: median {statistics.median(stalls):.2f} s, worst {max(stalls):.2f} s"
        )
    nodes = rig.pair(Etcd(rig), size=GiB, cache={"size": "2GiB"})
    for dirty in (MiB, GiB):
        active, standby = await_in_sync(*nodes)
        run(*fio_command(active.uri(), "--rw=write", "--bs=1m", f"--size={dirty}"))
        began = time.monotonic()
        active.kill()
        status = standby.await_role("active")
        print(
            f"takeover with {status['volumes'][0]['dirty_bytes'] // MiB} MiB dirty: {time.monotonic() - began:.2f} s"
        )
        active.start()


def endurance(rig, options):
    """Full load, and no fault."""
    active, _ = rig.pair(Etcd(rig), size=SPAN, cache={"size": "256MiB"})
    load = [
        "--rw=randrw",
        "--bsrange=4k-1m",
        "--iodepth=64",
        "--numjobs=2",
        "--fsync=100",
        "--time_based",
    ]
    run(*fio_command(active.uri(), *load, f"--runtime={60 * (options.minutes or 10)}"), limit=None)
    status = active.status()
    print(
        f"after {status['volumes'][0]['written_bytes'] // GiB} GiB at full load: epoch {status['epoch']}, {status['peer']['state']}"
    )
    assert status["epoch"] == 1


def soak(rig, options):
    """A verifying load behind the gateway, with random faults. One node is never restarted, so its growth would show."""
    etcd = Etcd(rig)
    steady, other = rig.pair(etcd, size=SPAN, cache={"size": "64MiB"}, node={"threads": 16})
    uri, gateway = rig.gateway(steady.uri(), other.uri())
    load = [
        "--rw=randwrite",
        "--bsrange=512-128k",
        "--iodepth=8",
        "--verify=crc32c",
        "--verify_fatal=1",
        "--loops=1000000",
        "--rate=6m",
    ]
    fio = rig.spawn("fio", *fio_command(uri, *load))

    def pause(node):
        node.process.send_signal(signal.SIGSTOP)
        time.sleep(random.uniform(0.1, 3))
        node.process.send_signal(signal.SIGCONT)

    def restart(end):
        end()
        time.sleep(random.uniform(0, 2))
        other.start()

    faults = [
        lambda: restart(other.kill),
        lambda: restart(other.lose_memory),
        lambda: restart(other.stop),
        lambda: pause(steady),
        lambda: pause(other),
        lambda: (etcd.stop(), etcd.start()),
        lambda: await_in_sync(steady, other)[0].do("switchover"),
        lambda: await_in_sync(steady, other)[0].do("drain"),
    ]
    samples = []
    deadline = time.monotonic() + 60 * (options.minutes or 30)
    while time.monotonic() < deadline:
        random.choice(faults)()
        time.sleep(4)
        await_in_sync(steady, other)
        assert fio.poll() is None, rig.logs()["fio.log"]
        samples.append([process_figures(process) for process in (steady.process, gateway)])
    await_in_sync(steady, other)[0].do("verify")
    print(f"{len(samples)} faults, nothing lost")
    for index, name in enumerate(("node", "gateway")):
        for figure, unit in (("own_bytes", MiB), ("descriptors", 1)):
            values = [sample[index][figure] / unit for sample in samples]
            quarters = [
                max(values[len(values) * part // 4 : len(values) * (part + 1) // 4])
                for part in range(4)
            ]
            print(
                f"{name} {figure}, highest in each quarter: {[round(value) for value in quarters]}"
            )


def main():
    parts = {
        part.__name__: part for part in (nbd, hits, modelled, footprint, failover, endurance, soak)
    }
    parser = argparse.ArgumentParser(prog="tests/bench/run")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=2, help="for each fio job")
    parser.add_argument("--minutes", type=int, help="for endurance (10) and soak (30)")
    parser.add_argument("parts", nargs="*", default=list(parts)[:5], help=", ".join(parts))
    options = parser.parse_args()
    for name in options.parts:
        with tempfile.TemporaryDirectory(
            prefix="dormouse-bench-", dir="/var/tmp"
        ) as directory, Rig(directory) as rig:
            parts[name](rig, options)


main()
