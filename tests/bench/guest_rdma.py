"""Runs in two guests, and counts the work requests of writes at depth 32."""

import json
import sys

from bench.fio import iops
from rig.guests import SHARE
from rig.nodes import Rig
from rig.two_guests import SIZE, bring_up_soft_roce, hear, start_half, tell

guest, server, rounds = sys.argv[1], sys.argv[2], int(sys.argv[3])
bring_up_soft_roce(guest)
with Rig("/run", logs_in=SHARE, server=server) as rig:
    node = start_half(rig, guest, "pair", 1, {"transport": "rdma"})
    if guest == "a":
        counters = [node.status()["peer"]["mirror"]]
        for _ in range(rounds):
            iops(node.uri(), ["--rw=randwrite", "--iodepth=32", f"--size={SIZE}"], 3)
            counters.append(node.status()["peer"]["mirror"])
        tell("results", json.dumps(counters))
    hear("results")
