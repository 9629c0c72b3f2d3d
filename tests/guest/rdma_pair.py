"""Runs in two guests joined by Soft-RoCE. Guest a has the active nodes; b has the clients and etcd."""

import json
import sys
from pathlib import Path

from rig.load import Journal, exercise, read_all
from rig.nodes import Etcd, MiB, Node, Rig, run, wait_for

SHARE = Path("/run/share")
ADDRESS = {"a": "192.0.2.1", "b": "192.0.2.2"}
SIZE = 64 * MiB
PORTS = {"fallback": 1, "manual": 2, "automatic": 3}


def tell(name, text=""):
    (SHARE / "draft").with_suffix("." + name).write_text(text)
    (SHARE / "draft").with_suffix("." + name).rename(SHARE / name)


def hear(name):
    wait_for((SHARE / name).exists, 800)
    return (SHARE / name).read_text()


def uri(pair):
    return f"nbd://{ADDRESS['a']}:{10800 + PORTS[pair]}/data"


def start(rig, guest, pair, etcd_url):
    other = "b" if guest == "a" else "a"
    port = 10900 + PORTS[pair]
    # Emulation is slow, so silence means less.
    link = {
        "listen": f"{ADDRESS[guest]}:{port}",
        "peer": f"{ADDRESS[other]}:{port}",
        "timeout": "8s",
    }
    link.update({"transport": "rdma"} if pair == "manual" else {"etcd": [etcd_url]})
    node = Node(
        rig,
        f"{pair}-{guest}",
        size=SIZE,
        node={"listen": f"{ADDRESS[guest]}:{10800 + PORTS[pair]}"},
        pair=link,
    )
    node.do("format")
    node.start()
    if guest == "a":
        hear(f"{pair}-started")
        node.do("promote", "--initial")
    else:
        tell(f"{pair}-started")
    assert (
        node.await_status(lambda status: status["peer"]["state"] == "in-sync")["peer"]["transport"]
        == "rdma"
    )
    return node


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
    print(
        f"at depth 32: {counters['rdma_work_requests'] / counters['records']:.3f} work requests a write",
        counters,
    )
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
    run("modprobe", "-a", "virtio_net", "rdma_rxe", "ib_uverbs", "rdma_ucm", "crc32_generic")
    run("ip", "address", "add", f"{ADDRESS[guest]}/24", "dev", "eth0")
    run("ip", "link", "set", "eth0", "up")
    run("rdma", "link", "add", "rxe0", "type", "rxe", "netdev", "eth0")
    with Rig("/run", logs_in=SHARE) as rig:
        (guest_a if guest == "a" else guest_b)(rig)


main(sys.argv[1])
