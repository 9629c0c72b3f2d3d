"""Dormouse over NBD beside its peers on this machine, and the ratio that each row aims for."""

import shutil
import statistics
import time
from collections import namedtuple

from bench.endpoints import CACHE, Endpoints, node_settings
from bench.fio import SPAN, fio_command, spread, timed_job
from rig.load import connect
from rig.nodes import Etcd, run

SERVERS = ("nbdkit", "builtin")
IDLE_SECONDS = 5
LEAST_SHARE_FROM_TIER = {"memory": 0.999, "ssd": 0.97, "disk": 0.999}

DEEP = ("--numjobs=2", "--iodepth=32")
READS = ("--rw=randread", *DEEP)
LONE_READS = ("--rw=randread", "--iodepth=1")
WRITES = ("--rw=randwrite", *DEEP)
LONE_WRITES = ("--rw=randwrite", "--iodepth=1")
FLUSHED_WRITES = (*LONE_WRITES, "--fsync=1")
STREAM = ("--rw=write", "--bs=1m", "--iodepth=4")

# `aims` has a ratio for each of SERVERS. `tier` is where the reads of `own` must be found.
Row = namedtuple("Row", "job own peer aims tier", defaults=[None, None])
E = Endpoints
ROWS = {
    "dram": Row(READS, E.one_node, E.ram_disk, (0.95, 1.4), "memory"),
    "write": Row(WRITES, E.one_node, E.ram_disk, (0.7, 1.1)),
    "mirror": Row(WRITES, E.pair, E.ram_disk, (0.45, 0.9)),
    "mirror-depth1": Row(LONE_WRITES, E.pair, E.ram_disk, (0.5, 0.65)),
    "gateway": Row(WRITES, E.gateway_to_pair, E.pair, (0.8, 0.8)),
    "flush": Row(FLUSHED_WRITES, E.one_node, E.nbdkit_file, (1.2, 1.3)),
    "ssd": Row(READS, E.node_without_dram, E.its_cache_file, (0.3, 0.5), "ssd"),
    "stream": Row(STREAM, E.node_for_streams, E.ssd_itself, (0.6, 0.7)),
    "miss": Row(READS, E.node_over_far_disk, E.far_disk, (0.85, 0.85), "disk"),
    "dram-depth1": Row(LONE_READS, E.one_node, E.ram_disk, tier="memory"),
    "dram-file": Row(READS, E.one_node, E.nbdkit_file, tier="memory"),
    "dram-gateway": Row(READS, E.gateway_to_one_node, E.one_node, tier="memory"),
    "ssd-qemu": Row(READS, E.node_without_dram, E.qemu_nbd_direct, tier="ssd"),
    "write-file": Row(WRITES, E.one_node, E.nbdkit_file),
    "write-filter": Row(WRITES, E.one_node, E.nbdkit_cache_filter),
    "write-qemu": Row(WRITES, E.one_node, E.qemu_nbd),
    "write-gateway": Row(WRITES, E.gateway_to_one_node, E.one_node),
    "mirror-single": Row(WRITES, E.pair, E.one_node),
}
ROW_NAMES = [*ROWS, "idle"]

Sample = namedtuple("Sample", "iops cpu_us p99_us p999_us")


def processor_seconds(process):
    """Reads the clock that clock_getcpuclockid(3) names, which is finer than /proc's ticks."""
    return time.clock_gettime(~process.pid << 3 | 2)


def check_counters(node, before, report, tier):
    """Fails unless the node's status shows that it did what the row is meant to measure."""
    after = node.status()
    if node.pair:
        assert before["peer"]["state"] == after["peer"]["state"] == "in-sync", after["peer"]
        assert before["epoch"] == after["epoch"], "the pair lost its mirror during the job"
    old, new = before["volumes"][0], after["volumes"][0]
    assert new["written_bytes"] - old["written_bytes"] >= report["write"]["io_bytes"]
    if tier:
        read = {name: count - old["read_bytes"][name] for name, count in new["read_bytes"].items()}
        least = LEAST_SHARE_FROM_TIER[tier] * max(sum(read.values()), report["read"]["io_bytes"])
        assert read[tier] >= least, f"the reads were meant to come from {tier}: {read}"


def measure(endpoint, job, tier, seconds):
    statuses = [node.status() for node in endpoint.nodes[:1]]
    began = sum(map(processor_seconds, endpoint.processes))
    # Fresh offsets each time, or the misses of one round would be the hits of the next.
    options = [*job, "--norandommap", "--randrepeat=0", *endpoint.fio_options]
    report = timed_job(endpoint.uri, options, seconds)
    used = sum(map(processor_seconds, endpoint.processes)) - began
    for before in statuses:
        check_counters(endpoint.nodes[0], before, report, tier)
    if report["write"]["total_ios"]:
        endpoint.finish_writes()
    done = max(report["read"], report["write"], key=lambda kind: kind["total_ios"])
    # Where each write is followed by a flush, the tail is that of the slower of the two.
    tails = [done["clat_ns"]["percentile"], report["sync"]["lat_ns"].get("percentile", {})]
    p99, p999 = (max(tail.get(key, 0) for tail in tails) for key in ("99.000000", "99.900000"))
    return Sample(done["iops"], 1e6 * used / done["total_ios"], p99 / 1000, p999 / 1000)


def print_line(row, server, endpoint, figures, verdict):
    columns = "".join(f"{figure:>10}" for figure in figures)
    print(f"{row:<15}{server:<9}{endpoint:<21}{columns}  {verdict}".rstrip())


def print_samples(row, server, start, samples, verdict=""):
    median = Sample(*map(statistics.median, zip(*samples)))
    cpu = f"{median.cpu_us:.1f}" if median.cpu_us else "-"
    figures = [f"{median.iops:.0f}", cpu, f"{median.p99_us:.0f}", f"{median.p999_us:.0f}"]
    print_line(row, server, start.__name__.replace("_", " "), figures, verdict)


def compare(endpoints, job, rows, options):
    """Runs rows that share a job. Each round measures each of their endpoints once."""
    tiers = {row.own: row.tier for row in rows.values()}
    series = {}  # by the endpoint's identity: the endpoint, its tier, and a sample for each round

    def samples_of(start, server):
        endpoint = endpoints.get(start, server)
        return series.setdefault(id(endpoint), (endpoint, tiers.get(start), []))[2]

    comparisons = [
        (name, row, server, samples_of(row.own, server), samples_of(row.peer, server))
        for name, row in rows.items()
        for server in options.servers
    ]
    for endpoint, tier, _ in series.values():
        if tier == "memory":
            run(*fio_command(endpoint.uri, "--rw=read", "--bs=1m"))
    for _ in range(options.rounds):
        for endpoint, tier, samples in series.values():
            samples.append(measure(endpoint, job, tier, options.seconds))
    for name, row, server, own, peer in comparisons:
        ratios = [ours.iops / theirs.iops for ours, theirs in zip(own, peer)]
        verdict = spread(ratios)
        if row.aims:
            aim = row.aims[SERVERS.index(server)]
            verdict += f", {'meets' if statistics.median(ratios) >= aim else 'BELOW'} {aim}"
        print_samples(name, server, row.own, own, verdict)
        print_samples("", "beside", row.peer, peer)


def idle(rig, servers):
    """Measures a pair that has just been busy, has etcd, and still has a client connected."""
    for server in servers:
        etcd = Etcd(rig)
        names = [f"idle-active-{server}", f"idle-standby-{server}"]
        nodes = rig.pair(etcd, names, size=SPAN, cache=CACHE, node=node_settings(server))
        client = connect(nodes[0].uri())
        timed_job(nodes[0].uri(), ["--rw=randrw", *DEEP], 1)
        client.flush()
        for node in nodes:
            node.do("drain")
        before = [processor_seconds(node.process) for node in nodes]
        time.sleep(IDLE_SECONDS)
        active, standby = (
            (processor_seconds(node.process) - began) / IDLE_SECONDS
            for node, began in zip(nodes, before)
        )
        verdict = f"{'under' if max(active, standby) < 0.01 else 'ABOVE'} 1%"
        print(
            f"{'idle':<15}{server:<9}active {active:.2%} of a core, standby {standby:.2%}, {verdict}"
        )
        for node in nodes:
            node.kill()
        etcd.stop()
        shutil.rmtree(rig.memory / "etcd")


def targets(rig, options):
    endpoints = Endpoints(rig)
    rows = {name: ROWS[name] for name in options.rows if name in ROWS}
    headings = ["IOPS", "CPU µs", "p99 µs", "p99.9 µs"]
    print_line("row", "server", "", headings, "ratio: median (range)")
    for job in dict.fromkeys(row.job for row in rows.values()):
        compare(
            endpoints, job, {name: row for name, row in rows.items() if row.job == job}, options
        )
    for endpoint in endpoints.started.values():
        endpoint.check_data()
    if "idle" in options.rows:
        idle(rig, options.servers)
