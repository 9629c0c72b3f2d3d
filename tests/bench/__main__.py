"""Runs the parts that tests/bench/run is asked for."""

import argparse
import tempfile
from pathlib import Path

from bench.at_rest import footprint
from bench.in_guests import drbd, kernel, rdma
from bench.in_process import hits, modelled
from bench.pairs import endurance, failover, soak
from bench.targets import ROW_NAMES, SERVERS, targets
from rig.nodes import Rig


def processor_ticks():
    """All of them, and those that a hypervisor gave to other machines."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return sum(ticks), ticks[-1]


def add_list_option(parser, flag, choices):
    def parse(text):
        words = text.split(",")
        if unknown := set(words) - set(choices):
            raise argparse.ArgumentTypeError(f"unknown: {', '.join(sorted(unknown))}")
        return words

    explanation = f"some of {', '.join(choices)}"
    parser.add_argument(flag, type=parse, default=choices, metavar="WORD,...", help=explanation)


def main():
    usual = (targets, hits, modelled, footprint, failover, rdma, kernel, drbd)
    parts = {part.__name__: part for part in (*usual, endurance, soak)}
    parser = argparse.ArgumentParser(prog="tests/bench/run")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=2, help="for each fio job")
    parser.add_argument("--minutes", type=int, help="for endurance (10) and soak (30)")
    add_list_option(parser, "--rows", ROW_NAMES)
    add_list_option(parser, "--servers", SERVERS)
    parser.add_argument("parts", nargs="*", default=list(parts)[:-2], help=", ".join(parts))
    options = parser.parse_args()
    for name in options.parts:
        before = processor_ticks()
        with tempfile.TemporaryDirectory(
            prefix="dormouse-bench-", dir="/var/tmp"
        ) as directory, Rig(directory) as rig:
            parts[name](rig, options)
        passed, stolen = (now - then for now, then in zip(processor_ticks(), before))
        print(f"{name}: {stolen / passed:.0%} of the processors' time was stolen by the host")


main()
