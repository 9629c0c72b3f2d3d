"""Failovers with etcd as installations have it: guarded, slow, or behind a proxy."""

import os
import signal
import socket

import pytest
from rig.etcd_setups import Authority, Http1Proxy, Relay, port_of, require_users
from rig.load import connect
from rig.nodes import Etcd, Node, await_in_sync

PASSWORD = 'an "odd" pass phrase '


def fails_over(active, standby):
    connect(active.uri()).pwrite(b"kept", 0)
    active.lose_memory()
    standby.await_role("active")
    assert connect(standby.uri()).pread(4, 0) == b"kept"


def await_etcd_problem(node, text):
    node.await_status(lambda status: text in (status["etcd"]["problem"] or ""))


def await_etcd_working(*nodes):
    for node in nodes:
        node.await_status(lambda status: not status["etcd"]["problem"])


def log_in(rig, etcd):
    """Makes etcd demand a password, and returns the settings that give it."""
    require_users(etcd, PASSWORD)
    (rig.directory / "password").write_text(PASSWORD + "\n")
    return {"etcd_user": "dormouse", "etcd_password_file": "password"}


@pytest.mark.concurrent
def test_failover_with_a_password_that_is_mended_while_the_nodes_run(rig, etcd):
    first, second = rig.pair(etcd, pair=log_in(rig, etcd))
    (rig.directory / "password").write_text("wrong\n")
    await_etcd_problem(first, "check pair.etcd_user and pair.etcd_password_file")
    (rig.directory / "password").write_text(PASSWORD)
    await_etcd_working(first, second)
    fails_over(first, second)
    assert PASSWORD not in second.log()


def test_a_node_without_a_user_is_told_to_set_one(rig, etcd):
    first, _ = rig.pair(etcd)
    require_users(etcd, PASSWORD)
    await_etcd_problem(first, "set pair.etcd_user")


def test_a_password_may_be_configured_before_etcd_demands_it(rig, etcd):
    (rig.directory / "password").write_text(PASSWORD)
    first, second = rig.pair(etcd, pair={"etcd_user": "dormouse", "etcd_password_file": "password"})
    fails_over(first, second)
    await_in_sync(first.start(), second)
    require_users(etcd, PASSWORD)
    fails_over(second, first)


def test_failover_with_a_common_name_as_the_user_and_a_replaced_certificate(rig):
    authority = Authority(rig)
    etcd = Etcd(rig, scheme="https", arguments=authority.etcd_arguments())
    require_users(etcd, PASSWORD, authority.client_context())
    cert, key = authority.issue("node", "/CN=dormouse")
    first, second = rig.pair(
        pair={
            "etcd": [etcd.url.replace("127.0.0.1", "localhost")],
            "etcd_ca_file": authority.cert,
            "etcd_cert_file": cert,
            "etcd_key_file": key,
        }
    )
    authority.issue("node", "/CN=stranger")
    await_etcd_problem(first, "permission denied")
    authority.issue("node", "/CN=dormouse")
    await_etcd_working(first, second)
    fails_over(first, second)


@pytest.mark.parametrize("missing", ["etcd_password_file", "etcd_cert_file"])
def test_unusable_credentials_are_named_at_the_start(rig, missing):
    cert, key = Authority(rig).issue("node", "/CN=dormouse")
    (rig.directory / "password").write_text(PASSWORD)
    (rig.directory / "empty").write_text("\n")
    settings = {
        "listen": f"127.0.0.1:{rig.port()}",
        "peer": f"127.0.0.1:{rig.port()}",
        "etcd": [f"https://127.0.0.1:{rig.port()}"],
        "etcd_user": "dormouse",
        "etcd_password_file": "password",
        "etcd_cert_file": cert,
        "etcd_key_file": key,
    }
    node = Node(rig, "a", pair={**settings, missing: "empty"})
    node.do("format")
    assert f"pair.{missing}" in node.do("serve", fails=True, limit=60)


def test_failover_when_each_reply_takes_a_second(rig, etcd):
    with Relay(rig, etcd.url) as relay:
        first, second = rig.pair(pair={"etcd": [relay.url]})
        relay.delay = 1
        fails_over(first, second)


def test_failover_after_a_firewall_has_forgotten_the_connections(rig, etcd):
    with Relay(rig, etcd.url) as relay:
        first, second = rig.pair(pair={"etcd": [relay.url]})
        relay.forget_connections()
        fails_over(first, second)


@pytest.mark.concurrent
def test_failover_past_a_hung_endpoint_and_after_etcd_has_hung(rig, etcd):
    with socket.create_server(("127.0.0.1", rig.port())) as hung:
        silent = f"http://127.0.0.1:{hung.getsockname()[1]}"
        first, second = rig.pair(pair={"etcd": [silent, f"http://localhost:{port_of(etcd.url)}"]})
        etcd.process.send_signal(signal.SIGSTOP)
        await_etcd_problem(first, "no answer in time")
        etcd.process.send_signal(signal.SIGCONT)
        await_etcd_working(first, second)
        fails_over(first, second)


@pytest.mark.parametrize("tls", [False, True])
def test_failover_through_a_proxy_that_passes_only_the_json_gateway(rig, etcd, tls):
    authority = Authority(rig)
    settings = {**log_in(rig, etcd), **({"etcd_ca_file": authority.cert} if tls else {})}
    with Http1Proxy(rig, etcd, authority.issue("proxy", "/CN=proxy") if tls else None) as proxy:
        fails_over(*rig.pair(pair={"etcd": [proxy.url], **settings}))


def test_a_proxy_in_the_environment_is_not_used(rig, etcd):
    dead = f"http://127.0.0.1:{rig.port()}"
    prefix = ["env", f"http_proxy={dead}", f"ALL_PROXY={dead}", "no_proxy=", "NO_PROXY="]
    fails_over(*rig.pair(etcd, prefix=prefix))


def with_hosts_file(rig, hosts):
    """A prefix under which names are looked up in that file, and nowhere else."""
    switch = rig.directory / "nsswitch.conf"
    switch.write_text("hosts: files\n")
    mounts = f"mount --bind {hosts} /etc/hosts && mount --bind {switch} /etc/nsswitch.conf"
    return ["unshare", "--mount", "sh", "-c", f'{mounts} && exec "$@"', "sh"]


def test_failover_past_a_name_whose_lookup_never_ends(rig, etcd, root):
    hosts = rig.directory / "hosts"
    os.mkfifo(hosts)
    endpoints = [f"http://etcd.test:{port_of(etcd.url)}", etcd.url]
    first, second = rig.pair(pair={"etcd": endpoints}, prefix=with_hosts_file(rig, hosts))
    fails_over(first, second)
    second.stop()


def test_a_name_may_appear_late_and_its_address_outlasts_the_name_server(rig, etcd, root):
    hosts = rig.directory / "hosts"
    hosts.touch()
    endpoints = [f"http://etcd.test:{port_of(etcd.url)}"]
    first, _ = rig.pair(pair={"etcd": endpoints}, prefix=with_hosts_file(rig, hosts), start=False)
    first.do("format")
    first.start().do("promote", "--initial")
    await_etcd_problem(first, "cannot look up its name")
    hosts.write_text("127.0.0.1 etcd.test\n")
    await_etcd_working(first)

    hosts.write_text("")
    etcd.stop()
    await_etcd_problem(first, "cannot connect")
    etcd.start()
    await_etcd_working(first)
