"""The resource agent, given its actions in the order that Pacemaker gives them."""

import contextlib
import os
import resource
import signal
import subprocess

import nbd
import pytest
from rig.etcd_setups import Relay
from rig.load import connect
from rig.nodes import DORMOUSE, ROOT, Node, await_in_sync, run, wait_for

AGENT = ROOT / "deploy/pacemaker/dormouse"
SUCCESS, ERROR, NOT_RUNNING, PROMOTED, FAILED_PROMOTED = 0, 1, 7, 8, 9
DEGRADED, DEGRADED_PROMOTED = 190, 191

# Installing the real one would enable a cluster's daemons on this machine.
CRM_ATTRIBUTE = """#!/bin/sh
case "$*" in
  --promotion*) echo "$3" >"$0.score-$OCF_RESOURCE_INSTANCE" ;;
  *--query*) cat "$0.property" 2>/dev/null || echo - ;;
  *--update*) shift $(($# - 1)); echo "$1" >"$0.property" ;;
esac
"""


class Cluster:
    def __init__(self, rig):
        self.directory = rig.directory
        self.parameters = {"program": DORMOUSE, "state_dir": rig.directory}
        self.nodes = set()

    def act(self, node, action, **settings):
        self.nodes.add(node)
        settings = {**self.parameters, "config": node.path, **settings}
        environment = {
            **os.environ,
            "OCF_ROOT": "/usr/lib/ocf",
            "OCF_RESOURCE_INSTANCE": node.name,
            **{f"OCF_RESKEY_{key}": str(value) for key, value in settings.items()},
        }
        # With the signal ignored, a limit on the size of files makes writes fail.
        command = ["env", "--ignore-signal=XFSZ", AGENT, action]
        return subprocess.run(command, env=environment, timeout=300).returncode

    def do(self, node, *actions):
        for action in actions:
            assert self.act(node, action) == SUCCESS, action

    def form(self, first, second):
        for node in (first, second):
            node.do("format")
            self.do(node, "start")
        first.do("promote", "--initial")
        await_in_sync(first, second)
        self.do(first, "monitor", "promote")
        self.do(second, "monitor")
        connect(first.uri()).pwrite(b"kept", 0)
        return first, second

    def notify_of_stop(self, node):
        meta = {"CRM_meta_notify_type": "post", "CRM_meta_notify_operation": "stop"}
        assert self.act(node, "notify", **meta) == SUCCESS

    def score(self, node):
        text = (self.directory / f"crm_attribute.score-{node.name}").read_text().strip()
        return int(text) if text else None

    def pid(self, node):
        return int((self.directory / f"dormouse-{node.name}.pid").read_text())

    def kill(self, node):
        os.kill(self.pid(node), signal.SIGKILL)
        wait_for(lambda: self.act(node, "monitor") == NOT_RUNNING)

    def break_cache(self, node, active):
        handle = connect(active.uri())
        resource.prlimit(self.pid(node), resource.RLIMIT_FSIZE, (0, 0))
        # The node's own next write may fail first, and it then drops its clients.
        with contextlib.suppress(nbd.Error):
            handle.aio_pwrite(nbd.Buffer(4096), 4096, flags=nbd.CMD_FLAG_FUA)
        node.await_status(lambda status: status["cache"]["failure"])


@pytest.fixture
def cluster(rig, root, monkeypatch):
    tool = rig.directory / "crm_attribute"
    tool.write_text(CRM_ATTRIBUTE)
    tool.chmod(0o755)
    monkeypatch.setenv("PATH", f"{rig.directory}:{os.environ['PATH']}")
    cluster = Cluster(rig)
    yield cluster
    for node in cluster.nodes:
        cluster.act(node, "stop")


def serves(node):
    try:
        return connect(node.uri()).pread(4, 0) == b"kept"
    except nbd.Error:
        return False


def test_the_pacemaker_agent_passes_ocf_tester(rig, cluster):
    node = Node(rig, "lone")
    node.do("format")
    cluster.nodes.add(node)
    settings = {**cluster.parameters, "config": node.path}
    options = [word for key, value in settings.items() for word in ("-o", f"{key}={value}")]
    assert "passed all tests" in run("ocf-tester", "-n", "lone", *options, AGENT)


def test_only_the_promoted_instance_takes_clients(rig, cluster):
    first, second = cluster.form(*rig.pair(start=False))
    assert [cluster.act(node, "monitor") for node in (first, second)] == [PROMOTED, SUCCESS]
    assert cluster.score(first) > cluster.score(second) > 0

    attached, epoch = connect(first.uri()), first.status()["epoch"]
    cluster.do(first, "demote", "monitor")
    with pytest.raises(nbd.Error):
        attached.pwrite(b"late", 0)
    assert not serves(first) and not serves(second)
    cluster.do(first, "promote")
    assert serves(first) and first.status()["epoch"] == epoch

    cluster.do(first, "demote")
    cluster.do(second, "promote")
    assert serves(second) and not serves(first)

    # A node that stops hands over, and one that served alone resumes when it starts.
    await_in_sync(first, second)
    cluster.do(second, "demote", "stop")
    first.await_role("active")
    assert not serves(first)
    cluster.do(first, "stop", "start")
    first.await_role("active")
    assert not serves(first)
    first.do("promote")
    cluster.do(first, "monitor")
    assert not serves(first)
    cluster.do(first, "promote")
    assert serves(first) and "by force" not in "".join(rig.logs().values())


def test_failovers_never_promote_a_node_that_missed_writes(rig, cluster):
    first, second = cluster.form(*rig.pair(start=False))
    cluster.kill(second)
    first.await_role("waiting")
    cluster.notify_of_stop(first)
    assert serves(first)

    # By its own record the second is still in sync.
    cluster.kill(first)
    cluster.do(second, "start")
    assert cluster.score(second) is None and cluster.act(second, "promote") == ERROR
    cluster.do(first, "start", "promote")
    await_in_sync(first, second)
    assert cluster.act(first, "monitor") == PROMOTED

    # A restart would only delay the survivor's promotion.
    cluster.kill(first)
    second.await_role("waiting")
    assert cluster.act(second, "monitor", outage_grace=0) == DEGRADED and cluster.score(second)
    cluster.do(second, "promote")
    assert serves(second) and cluster.act(second, "monitor") == PROMOTED


def test_a_cut_mirror_fails_the_monitor_and_the_recovery_ends_the_outage(rig, cluster):
    first, second = rig.pair(start=False)
    with Relay(rig, first.pair["peer"]) as there, Relay(rig, second.pair["peer"]) as back:
        for node, relay in ((first, there), (second, back)):
            node.pair["peer"] = relay.url
            node.save()
        cluster.form(first, second)
        there.cut()
        back.cut()
        first.await_role("waiting")
        assert cluster.act(first, "monitor", outage_grace=600) == DEGRADED_PROMOTED
        wait_for(lambda: cluster.act(first, "monitor", outage_grace=1) == FAILED_PROMOTED)

        cluster.do(first, "demote", "stop")
        cluster.notify_of_stop(second)
        cluster.do(first, "start")
        cluster.do(second, "promote")
        assert serves(second) and not serves(first)
        assert cluster.act(second, "monitor", outage_grace=0) == PROMOTED
        assert cluster.act(first, "monitor", outage_grace=0) == DEGRADED
        assert cluster.score(first) is None


def test_a_failed_ssd_moves_the_promotion_but_never_restarts_the_last_node(rig, cluster):
    first, second = cluster.form(*rig.pair(start=False))
    cluster.break_cache(first, active=first)
    second.await_role("active")
    assert cluster.act(first, "monitor") == FAILED_PROMOTED and cluster.score(first) is None
    cluster.do(first, "demote", "stop")
    cluster.do(second, "promote")
    assert serves(second)

    cluster.break_cache(second, active=second)
    assert cluster.act(second, "monitor", outage_grace=0) == DEGRADED_PROMOTED
    assert cluster.score(second)


def test_a_standby_with_a_failed_ssd_is_not_a_candidate(rig, cluster):
    first, second = cluster.form(*rig.pair(start=False))
    cluster.break_cache(second, active=first)
    assert cluster.act(second, "monitor") == DEGRADED and cluster.score(second) is None
    wait_for(lambda: cluster.act(first, "monitor") == PROMOTED)
    assert serves(first)


def test_a_hung_node_is_killed_before_the_stop_times_out(rig, cluster):
    node = Node(rig, "lone")
    node.do("format")
    cluster.do(node, "start", "promote")
    connect(node.uri()).pwrite(b"kept", 0)
    os.kill(cluster.pid(node), signal.SIGSTOP)
    assert cluster.act(node, "stop", CRM_meta_timeout=1500) == SUCCESS
    cluster.do(node, "start", "promote")
    assert serves(node)


def test_a_start_does_not_serve_even_for_a_moment(rig, cluster):
    events = rig.directory / "events"
    node = Node(rig, "lone", node={"on_promote": ["sh", "-c", f"echo promote >>{events}"]})
    node.do("format")
    cluster.do(node, "start", "stop")
    assert not events.exists()
    cluster.do(node, "start", "promote")
    wait_for(events.exists)
