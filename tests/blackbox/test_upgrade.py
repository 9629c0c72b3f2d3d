"""A pair moves between the last release and this one, a node at a time, under load."""

import contextlib
import os

import pytest
from rig.load import BLOCK, Journal, connect
from rig.nodes import DORMOUSE, Etcd, MiB, await_in_sync, form_pair
from rig.releases import RELEASED, UpgradableNode, start_gateway
from rig.servers import only_on_nbdkit

pytestmark = only_on_nbdkit

JOURNAL_BYTES = 512 * MiB
# Written once, beyond the journal. Only a full resync would look at it again.
AT_REST_BYTES = 16 * MiB


@pytest.fixture(autouse=True)
def released_build():
    if not RELEASED.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"NOT TESTED: there is no {RELEASED}; `tests/run blackbox` builds it from git's history"
        )


class UnbrokenJournal(Journal):
    """Behind a gateway, even a lost connection is an error."""

    connections = 0

    def keep_writing(self, handle):
        self.connections += 1
        super().keep_writing(handle)

    def verify(self, uri):
        super().verify(uri)
        assert self.connections == 1


class LoadedPair:
    """Each step begins and ends with the pair in sync and the client writing."""

    def __init__(self, nodes, journal, has_etcd):
        self.nodes, self.journal, self.has_etcd = nodes, journal, has_etcd

    @property
    def active(self):
        return await_in_sync(*self.nodes)[0]

    @property
    def standby(self):
        return await_in_sync(*self.nodes)[1]

    @contextlib.contextmanager
    def absence_of(self, node):
        """The body takes the node down. Its peer serves alone, then resyncs only the changes."""
        (peer,) = (other for other in self.nodes if other is not node)
        written_before = len(self.journal.acknowledged)
        yield peer
        peer.await_role("active")
        self.journal.await_progress()
        node.start()
        assert await_in_sync(*self.nodes) == (peer, node)
        self.journal.await_progress()
        compared = peer.status()["peer"]["resync"]["total_bytes"]
        written = (len(self.journal.acknowledged) - written_before) * BLOCK
        assert 0 < compared < written + AT_REST_BYTES / 2

    def install(self, node, program):
        with self.absence_of(node):
            node.stop()
            node.program = program

    def fail_over(self):
        victim = self.active
        with self.absence_of(victim) as survivor:
            victim.lose_memory()
            if not self.has_etcd:
                survivor.await_role("waiting")
                survivor.do("promote", "--force")

    def switch_over(self):
        active, standby = self.active, self.standby
        active.do("switchover")
        assert self.active is standby
        self.journal.await_progress()


@contextlib.contextmanager
def released_pair_under_load(rig, has_etcd, gateway):
    arbiter = {"etcd": [Etcd(rig).url]} if has_etcd else {}
    addresses = [f"127.0.0.1:{rig.port()}" for _ in range(2)]
    nodes = form_pair(
        *(
            UpgradableNode(
                rig,
                name,
                size=JOURNAL_BYTES + AT_REST_BYTES,
                cache={"size": "128MiB"},
                pair={"listen": own, "peer": other, **arbiter},
            )
            for name, own, other in zip("ab", addresses, reversed(addresses))
        )
    )
    uri = start_gateway(rig, gateway, nodes)
    handle, at_rest = connect(uri), os.urandom(AT_REST_BYTES)
    handle.pwrite(at_rest, JOURNAL_BYTES)
    nodes[0].do("drain")

    with UnbrokenJournal([uri], JOURNAL_BYTES, pause=0.004) as journal:
        journal.await_progress()
        pair = LoadedPair(nodes, journal, has_etcd)
        yield pair

    # Each node's own copy is read.
    for _ in nodes:
        journal.verify(uri)
        assert handle.pread(AT_REST_BYTES, JOURNAL_BYTES) == at_rest
        pair.active.do("switchover")
    for node in nodes:
        node.await_status(lambda status: status["health"] == "safe")


@pytest.mark.parametrize("has_etcd", [True, False], ids=["etcd", "no_etcd"])
@pytest.mark.parametrize("first", ["standby", "active"])
def test_a_rolling_upgrade_behind_a_released_gateway(rig, has_etcd, first):
    with released_pair_under_load(rig, has_etcd, gateway=RELEASED) as pair:
        order = [pair.standby, pair.active] if first == "standby" else [pair.active, pair.standby]
        pair.install(order[0], DORMOUSE)
        pair.fail_over()
        pair.fail_over()
        if first == "standby":
            # So that the last released node leaves as the standby here, and as the active otherwise.
            pair.switch_over()
        pair.install(order[1], DORMOUSE)
        pair.fail_over()


@pytest.mark.parametrize("has_etcd", [True, False], ids=["etcd", "no_etcd"])
def test_a_new_gateway_with_released_nodes_and_a_node_that_goes_back(rig, has_etcd):
    with released_pair_under_load(rig, has_etcd, gateway=DORMOUSE) as pair:
        pair.fail_over()
        for node in pair.nodes:
            pair.install(node, DORMOUSE)
        pair.install(pair.active, RELEASED)
        pair.fail_over()
        pair.fail_over()
