"""The engine without NBD."""

import json

from bench.fio import spread
from rig.nodes import ROOT, run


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
