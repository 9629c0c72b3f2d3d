"""Runs in two guests joined by Soft-RoCE. Guest a has the active nodes; b has the clients and etcd."""

import json
import sys

from rig.guests import SHARE
from rig.load import Journal, exercise, read_all
from rig.nodes import Etcd, MiB, Rig, run
from rig.two_guests import ADDRESS, SIZE, bring_up_soft_roce, hear, start_half, tell

PORTS = {"fallback": 1, "manual": 2, "automatic": 3}


def uri(pair):
    return f"nbd://{ADDRESS['a']}:{10800 + PORTS[pair]}/data"


def start(rig, guest, pair, etcd_url):
    settings = {"transport": "rdma"} if pair == "manual" else {"etcd": [etcd_url]}
    return start_half(rig, guest, pair, PORTS[pair], settings)


def guest_a(rig):
    etcd_url = hear("etcd")
    start(rig, "a", "fallback", etcd_url)
    manual = start(rig, "a", "manual", etcd_url)
    run(
        "fio",
        "--name=depth32",
        "--ioengine=nbd",
        f"--uri={manual.uri()}",
        "--rw=randwrite",
        "--bs=4k",
        "--iodepth=32",
        "--size=16m",
    )
    tell("counters", json.dumps(manual.status()["peer"]["mirror"]))
    start(rig, "a", "automatic", etcd_url)
    hear("never")


def guest_b(rig):
    etcd = Etcd(rig, host=ADDRESS["b"])
    tell("etcd", etcd.url)

    fallback = start(rig, "b", "fallback", etcd.url)
    with Journal([uri("fallback")], SIZE, pause=0.02) as journal:
        journal.await_progress()
        run(
            "nft",
            "table ip cut { chain input { type filter hook input priority 0; udp dport 4791 drop; }; }",
        )
        status = fallback.await_status(
            lambda status: (status["peer"]["state"], status["peer"]["transport"])
            == ("in-sync", "tcp")
        )
        print("fell back:", status["peer"]["transport_reason"])
        journal.await_progress()
    fallback.do("switchover", "--take")
    journal.verify(fallback.uri())
    fallback.kill()
    run("nft", "flush ruleset")

    manual = start(rig, "b", "manual", etcd.url)
    counters = json.loads(hear("counters"))
    # How many writes share a batch depends on timing: the benchmarks measure it.
    assert counters["records"] == 4096
    assert counters["rdma_work_requests"] == 2 * counters["batches"] > 0
    model = exercise(uri("manual"), 4 * MiB, 60)
    manual.do("switchover", "--take")
    assert read_all(manual.uri(), 4 * MiB) == model
    manual.do("switchover")
    assert (
        manual.await_status(lambda status: status["peer"]["state"] == "in-sync")["peer"][
            "transport"
        ]
        == "rdma"
    )

    automatic = start(rig, "b", "automatic", etcd.url)
    with Journal([uri("manual")], SIZE) as by_hand, Journal([uri("automatic")], SIZE) as by_itself:
        by_hand.await_progress(300)
        by_itself.await_progress(300)
        tell("kill")
        hear("killed")
        manual.do("promote", "--force")
        automatic.await_role("active")
    for journal, node in ((by_hand, manual), (by_itself, automatic)):
        journal.verify(node.uri())
        print(f"{node.name}: {len(journal.acknowledged)} unflushed writes read back")
    assert "type RC" not in run(
        "rdma", "resource", "show", "qp"
    ), "the old writer's queue pair is still there"


def main(guest):
    bring_up_soft_roce(guest)
    with Rig("/run", logs_in=SHARE) as rig:
        (guest_a if guest == "a" else guest_b)(rig)


main(sys.argv[1])
