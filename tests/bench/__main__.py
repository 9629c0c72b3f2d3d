"""Runs the parts that tests/bench/run is asked for."""

import argparse
import tempfile

from bench.at_rest import footprint
from bench.in_guests import kernel, rdma
from bench.in_process import hits, modelled
from bench.over_nbd import nbd
from bench.pairs import endurance, failover, soak
from rig.nodes import Rig


def main():
    parts = {
        part.__name__: part
        for part in (nbd, hits, modelled, footprint, failover, rdma, kernel, endurance, soak)
    }
    parser = argparse.ArgumentParser(prog="tests/bench/run")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=2, help="for each fio job")
    parser.add_argument("--minutes", type=int, help="for endurance (10) and soak (30)")
    parser.add_argument("parts", nargs="*", default=list(parts)[:-2], help=", ".join(parts))
    options = parser.parse_args()
    for name in options.parts:
        with tempfile.TemporaryDirectory(
            prefix="dormouse-bench-", dir="/var/tmp"
        ) as directory, Rig(directory) as rig:
            parts[name](rig, options)


main()
