"""Real partitions: each node and etcd in a network namespace, cut apart with nftables."""

import itertools
import os
import time

import nbd
import pytest
from rig.load import Journal, connect, qemu_rides_through
from rig.nodes import ROOT, Etcd, GiB, MiB, Node, await_in_sync, form_pair, run, wait_for

ADDRESS = {"a": "192.0.2.1", "b": "192.0.2.2", "etcd": "192.0.2.3"}
TIMEOUT = 0.5


class Lan:
    def __init__(self):
        self.made = []

    def build(self):
        for host in ("etcd", "a", "b"):
            run("ip", "netns", "add", self.namespace(host))
            self.made.append(host)
            self.ip(host, "link set lo up")
        self.ip("etcd", "link add eth0 up type bridge")
        for host in "ab":
            self.ip(
                "etcd",
                f"link add {host}-port up master eth0 type veth peer name eth0 netns {self.namespace(host)}",
            )
            self.ip(host, "link set eth0 up")
        for host, address in ADDRESS.items():
            self.ip(host, f"address add {address}/24 dev eth0")

    def namespace(self, host):
        return f"dormouse-{os.getpid()}-{host}"

    def inside(self, host):
        return ["nsenter", f"--net=/run/netns/{self.namespace(host)}"]

    def ip(self, host, words):
        return run("ip", "-n", self.namespace(host), *words.split())

    def drop(self, directions):
        """Silently drops what goes in these directions, and nothing else."""
        for host in ADDRESS:
            rules = "".join(
                f"ip saddr {ADDRESS[source]} drop;"
                for source, target in directions
                if target == host
            )
            table = (
                f"table ip cut {{ chain input {{ type filter hook input priority 0; {rules} }}; }}"
            )
            run(*self.inside(host), "nft", "-f", "-", input=f"flush ruleset\n{table}\n")


@pytest.fixture
def lan(root):
    lan = Lan()
    try:
        lan.build()
        yield lan
    finally:
        for host in lan.made:
            run("ip", "netns", "delete", lan.namespace(host))


def make_pair(rig, lan, node=None, **settings):
    etcd = Etcd(rig, host=ADDRESS["etcd"], prefix=lan.inside("etcd"))
    nodes = []
    for name, other in ("ab", "ba"):
        pair = {
            "listen": ADDRESS[name],
            "peer": f"{ADDRESS[other]}:10901",
            "etcd": [etcd.url],
            "timeout": TIMEOUT,
            **settings,
        }
        nodes.append(Node(rig, name, size=GiB, node=node, pair=pair, prefix=lan.inside(name)))
        # Clients use Unix sockets, so they reach both nodes whatever is cut.
        nodes[-1].socket = None if node else rig.memory / f"{name}.sock"
    return form_pair(*nodes)


def cuts(one, other):
    return [[], [(one, other)], [(other, one)], [(one, other), (other, one)]]


@pytest.mark.parametrize("between", range(4), ids=["whole", "to-standby", "to-active", "both-ways"])
def test_every_partition_leaves_one_writer_and_heals(rig, lan, between):
    nodes = make_pair(rig, lan)
    with Journal([node.uri() for node in nodes], GiB, depth=2, pause=0.003) as journal:
        for of_active, of_standby in itertools.product(range(4), repeat=2):
            active, standby = (node.name for node in await_in_sync(*nodes))
            lan.drop(
                cuts(active, standby)[between]
                + cuts(active, "etcd")[of_active]
                + cuts(standby, "etcd")[of_standby]
            )
            time.sleep(2 * TIMEOUT if between else 0)
            if between and of_active and of_standby:
                wait_for(lambda: all(node.status()["role"] == "waiting" for node in nodes))
            else:
                journal.await_progress(10)
            assert sum(node.status()["role"] == "active" for node in nodes) <= 1
            lan.drop([])
    active, _ = await_in_sync(*nodes)
    journal.verify(active.uri())
    active.do("verify")


def test_a_link_that_flaps_during_resyncs_ends_in_equal_contents(rig, lan):
    nodes = make_pair(rig, lan, resync_rate="4MiB")
    with Journal([node.uri() for node in nodes], 200 * MiB, pause=0.002) as journal:
        for flap in range(10):
            lan.drop(cuts("a", "b")[1 + flap % 3])
            time.sleep(TIMEOUT * (0.5 + flap % 4))
            lan.drop([])
            time.sleep(0.05 * flap)
    active, standby = await_in_sync(*nodes)
    assert active.status()["epoch"] > 1
    journal.verify(active.uri())
    active.do("drain")
    run("cmp", active.disk, standby.disk)


def test_a_half_synced_node_is_never_promoted(rig, lan):
    first, second = make_pair(rig, lan, resync_rate="128KiB")
    lan.drop(cuts("b", "a")[3] + cuts("b", "etcd")[3])
    with Journal([first.uri()], GiB) as journal:
        journal.await_progress(2000)
    lan.drop([])
    status = first.await_status(lambda status: status["peer"]["resync"]["left_seconds"])
    assert 0 < status["peer"]["resync"]["left_bytes"] < status["peer"]["resync"]["total_bytes"]
    first.kill()
    assert "partly synced" in second.do("promote", "--force", "--accept-data-loss", fails=True)
    first.pair["resync_rate"] = "100MiB"
    first.save()
    first.start()
    await_in_sync(first, second)[0].do("switchover")
    journal.verify(second.uri())


def test_qemu_follows_a_floating_address_that_the_example_hook_moves(rig, lan):
    hook = [str(ROOT / "deploy/examples/floating-address"), "192.0.2.10/24", "eth0"]
    first, _ = make_pair(
        rig, lan, node={"listen": "0.0.0.0", "on_promote": hook, "on_demote": hook}
    )

    def holders():
        return [host for host in "ab" if "192.0.2.10" in lan.ip(host, "address show")]

    wait_for(lambda: holders() == ["a"])
    drive = "driver=raw,file.driver=nbd,file.server.type=inet,file.server.host=192.0.2.10,file.server.port=10809,file.export=data,file.reconnect-delay=60"
    qemu = [*lan.inside("etcd"), "qemu-io", "--image-opts", drive]
    qemu_rides_through(qemu, first, lambda: first.do("switchover"))
    wait_for(lambda: holders() == ["b"])


def test_a_write_that_a_dead_gateway_had_not_delivered_never_lands(rig, lan):
    node = rig.single(node={"listen": f"{ADDRESS['a']}:10809"}, prefix=lan.inside("a"))
    uri, gateway = rig.gateway(node.uri(), prefix=lan.inside("b"))
    handle = connect(uri)

    def undelivered():
        sockets = run(*lan.inside("b"), "ss", "-Htn", "exclude", "syn-sent").splitlines()
        return sum(int(line.split()[2]) for line in sockets) >= 4096

    lan.drop([("b", "a")])
    handle.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"x" * 4096)), 0)
    wait_for(undelivered)
    gateway.kill()
    gateway.wait()
    assert not undelivered()
    lan.drop([])
    assert connect(rig.gateway(node.uri(), prefix=lan.inside("b"))[0]).pread(4, 0) == bytes(4)


def test_a_gateway_passes_over_a_node_behind_a_blackhole_route(rig, lan):
    node = rig.single(node={"listen": f"{ADDRESS['a']}:10809"}, prefix=lan.inside("a"))
    lan.ip("b", f"route add blackhole {ADDRESS['etcd']}/32")
    uri, _ = rig.gateway(f"nbd://{ADDRESS['etcd']}/data", node.uri(), prefix=lan.inside("b"))
    assert connect(uri).pread(4, 0) == bytes(4)
