"""A drill on a pair that is in use must leave it serving."""

import json
import os
import signal

import pytest
from rig.load import connect
from rig.nbd_servers import make_certificates
from rig.nodes import DORMOUSE, MiB, await_in_sync, form_pair


def assert_left_as_found(first, second):
    assert first.status()["role"] == "active"
    assert await_in_sync(first, second) == (first, second)


def test_it_works_with_the_nodes_own_keys(rig):
    (rig.directory / "keys.psk").write_text(f"web1:{os.urandom(32).hex()}\n")
    first, second = rig.pair(size=MiB, node={"tls_psk": "keys.psk"})
    report = json.loads(second.do("drill", "--json", "--scratch-volume", "data"))
    assert report["passed"] and 'Node "a" is active, as before' in report["state"]
    assert first.do("drill", "--tls-psk", rig.directory / "keys.psk").count("passed") == 2


def test_it_works_with_the_nodes_own_certificates(rig):
    make_certificates(rig.directory / "pki", roles=["server"])
    first, _ = rig.pair(size=MiB, node={"tls_certificates": "pki"})
    assert first.do("drill", "--scratch-volume", "data").count("passed") == 2


def test_nothing_is_switched_if_a_node_cannot_be_reached(rig):
    first, second = rig.pair()
    epoch = first.status()["epoch"]
    uris = ["--uri", first.uri(), "--uri", f"nbd://127.0.0.1:{rig.port()}/data"]
    assert "nothing was switched" in first.do("drill", *uris, fails=True)
    assert first.status()["epoch"] == epoch


@pytest.mark.parametrize("run_on", [0, 1], ids=["active", "standby"])
def test_it_goes_back_when_the_peer_turns_hosts_away(rig, run_on):
    first, second = nodes = rig.pair(size=MiB, start=False)
    second.node["allow"] = ["192.0.2.0/24"]
    second.save()
    form_pair(first, second)
    error = nodes[run_on].do("drill", "--scratch-volume", "data", fails=True)
    assert "no node serves a client" in error
    assert 'Node "a" is active, as before, and clients are served' in error
    assert_left_as_found(first, second)
    assert connect(first.uri()).get_size() == MiB


def test_it_goes_back_when_it_is_interrupted(rig):
    first, second = rig.pair()
    # Following only the first node, the drill waits once the second is active.
    command = [DORMOUSE, "drill", "-c", first.path, "--uri", first.uri()]
    drill = rig.spawn("drill", *command)
    second.await_role("active")
    drill.send_signal(signal.SIGINT)
    assert drill.wait(60) == 1 and "as before" in rig.logs()["drill.log"]
    assert_left_as_found(first, second)


def test_it_goes_back_when_a_hook_fails(rig):
    first, second = rig.pair(start=False)
    second.node["on_promote"] = ["false"]
    second.save()
    form_pair(first, second)
    error = second.do("drill", fails=True)
    assert "on_promote" in error and "as before, and clients are served" in error
    assert_left_as_found(first, second)
