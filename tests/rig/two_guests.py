"""For scripts inside two guests that are joined by a cable."""

from rig.guests import SHARE
from rig.nodes import MiB, Node, run, wait_for

ADDRESS = {"a": "192.0.2.1", "b": "192.0.2.2"}
SIZE = 64 * MiB


def bring_up_cable(guest):
    run("modprobe", "virtio_net")
    run("ip", "address", "add", f"{ADDRESS[guest]}/24", "dev", "eth0")
    run("ip", "link", "set", "eth0", "up")


def bring_up_soft_roce(guest):
    bring_up_cable(guest)
    run("modprobe", "-a", "rdma_rxe", "ib_uverbs", "rdma_ucm", "crc32_generic")
    run("rdma", "link", "add", "rxe0", "type", "rxe", "netdev", "eth0")


def tell(name, text=""):
    (SHARE / "draft").with_suffix("." + name).write_text(text)
    (SHARE / "draft").with_suffix("." + name).rename(SHARE / name)


def hear(name):
    wait_for((SHARE / name).exists, 800)
    return (SHARE / name).read_text()


def start_half(rig, guest, name, number, pair, **settings):
    """This guest's node of a pair, once that is in sync. Guest a's is active."""
    other = "b" if guest == "a" else "a"
    # Emulation is slow, so silence means less.
    link = {
        "listen": f"{ADDRESS[guest]}:{10900 + number}",
        "peer": f"{ADDRESS[other]}:{10900 + number}",
        "timeout": "8s",
        **pair,
    }
    listen = {"listen": f"{ADDRESS[guest]}:{10800 + number}"}
    node = Node(rig, f"{name}-{guest}", size=SIZE, node=listen, pair=link, **settings)
    node.do("format")
    node.start()
    if guest == "a":
        hear(f"{name}-started")
        node.do("promote", "--initial")
    else:
        tell(f"{name}-started")
    peer = node.await_status(lambda status: status["peer"]["state"] == "in-sync")["peer"]
    assert peer["transport"] == pair.get("transport", "rdma")
    return node
