"""A pair under faults, and under long load."""

import json
import random
import signal
import statistics
import time

from bench.fio import SPAN, fio_command
from rig.nodes import DORMOUSE, Etcd, GiB, MiB, await_in_sync, process_figures, run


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
            assert quarters[3] <= 1.05 * max(quarters[:2]) + 2, f"{name} {figure} keeps growing"
