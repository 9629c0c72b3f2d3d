"""Whom a gateway trusts, and who may still write: TLS, restarts, and nodes that have changed."""

import shutil
import signal
import socket

import nbd
import pytest
from rig.load import connect
from rig.nbd_servers import Nbdkit, make_certificates, name_service
from rig.nodes import DORMOUSE, MiB, Node, form_pair, run, wait_for
from rig.servers import on_both_servers


def tls_server(rig, certificates):
    tls = ["--tls=require", f"--tls-certificates={certificates}"]
    return Nbdkit(rig, "tls", *tls, "memory", "64M", port=rig.port())


def refusal(rig, *arguments, prefix=()):
    command = [*prefix, DORMOUSE, "connect", "--socket", rig.memory / "refused.sock"]
    return run(*command, *arguments, fails=True, limit=60)


def test_a_server_that_cannot_be_verified_is_refused_however_it_is_named(rig):
    server = tls_server(rig, make_certificates(rig.directory / "stranger"))
    uri, mine = server.uri.replace("nbd:", "nbds:"), make_certificates(rig.directory / "mine")
    assert "certificate cannot be verified" in refusal(rig, "--tls-certificates", mine, uri)
    assert "always verified" in refusal(rig, f"{uri}?tls-certificates={mine}&tls-verify-peer=false")
    assert "would not use TLS" in refusal(rig, f"{server.uri}?tls-certificates={mine}")
    assert "certificate" in refusal_as_device(rig, f"{uri}?tls-certificates={mine}")

    (mine / "ca-cert.pem").unlink()
    assert "ca-cert.pem" in refusal(rig, "--tls-certificates", mine, uri)
    for unverifiable, cause in [(f"{uri}?tls-certificates={mine}", "ca-cert.pem"), (uri, "keys")]:
        assert cause in refusal(rig, unverifiable)
        assert cause in refusal_as_device(rig, unverifiable)
        assert cause in refusal_as_device(rig, [unverifiable])
        node = Node(rig, "b", cache={"device": unverifiable})
        assert cause in node.do("format", fails=True)
    assert not server.sizes("Read") + server.sizes("Write")


def refusal_as_device(rig, backing):
    return Node(rig, "a", volumes=[{"backing": backing}]).do("format", fails=True)


def test_a_certificate_must_name_the_host_in_the_uri(rig):
    certificates = make_certificates(rig.directory / "pki", "DNS:node.test")
    port, (prefix, _) = tls_server(rig, certificates).port, name_service(rig)
    options = ["--tls-certificates", certificates]
    error = refusal(rig, *options, f"nbds://other.test:{port}", prefix=prefix)
    assert "certificate cannot be verified" in error
    for other in (f"nbds://127.0.0.1:{port}?", f"nbds://localhost:{port}?"):
        assert "verification" in refusal_as_device(rig, f"{other}tls-certificates={certificates}")
    uri, _ = rig.gateway(*options, f"nbds://node.test:{port}", prefix=prefix)
    assert connect(uri).get_size() == 64 * MiB


def test_an_authority_that_goes_missing_later_lets_no_stranger_in(rig):
    mine = make_certificates(rig.directory / "mine")
    served = shutil.copytree(mine, rig.directory / "served")
    server = tls_server(rig, served)
    secure = server.uri.replace("nbd:", "nbds:")
    handle = connect(rig.gateway("--wait", "1s", "--tls-certificates", mine, secure)[0])
    (mine / "ca-cert.pem").unlink()
    server.kill()
    shutil.rmtree(served)
    make_certificates(served)
    server.start()
    with pytest.raises(nbd.Error):
        handle.pwrite(b"private", 0)
    assert not server.sizes("Write")


def start_gateway(rig, name, path, node, prefix=()):
    gateway = rig.spawn(name, *prefix, DORMOUSE, "connect", "--socket", path, node.uri())
    wait_for(lambda: "connected to" in rig.logs()[f"{name}.log"], what=rig.logs)
    return gateway


def connect_when_up(path):
    def attempt():
        try:
            return connect(f"nbd+unix:///?socket={path}")
        except nbd.Error:
            return None

    return wait_for(attempt)


@on_both_servers
def test_a_restarted_gateway_waits_for_its_predecessors_writes(rig):
    hold, held = rig.directory / "hold", rig.directory / "held"
    disk = rig.disk("slow.img", 64 * MiB)
    backing = rig.nbdkit(
        "slow",
        "eval",
        "get_size=echo 64M",
        f"pread=dd if={disk} bs=1M skip=$4 count=$3 iflag=count_bytes,skip_bytes",
        f"pwrite=dd of={disk} bs=1M seek=$4 conv=notrunc oflag=seek_bytes;"
        f" while [ -e {hold} ]; do touch {held}; sleep 0.02; done",
        "flush=true",
    )
    node = rig.single(volumes=[{"backing": backing, "mode": "write-through"}])
    path = rig.memory / "gateway.sock"
    first = start_gateway(rig, "first", path, node)
    handle = connect_when_up(path)
    hold.touch()
    handle.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"old")), 0)
    wait_for(held.exists)
    first.kill()
    first.wait()

    rig.spawn("second", DORMOUSE, "connect", "--socket", path, node.uri())
    assert "waiting for a node" in wait_for(
        lambda: (log := rig.logs()["second.log"]).count("nbd://") and log
    )
    hold.unlink()
    handle = connect_when_up(path)
    handle.pwrite(b"new", 0)
    assert handle.pread(3, 0) == b"new"


def test_a_replaced_gateway_that_wakes_up_writes_nothing(rig):
    node, path = rig.single(), rig.memory / "gateway.sock"
    first = start_gateway(rig, "first", path, node)
    stale = connect_when_up(path)
    assert "is in use" in run(DORMOUSE, "connect", "--socket", path, node.uri(), fails=True)
    stale.pwrite(b"1st", 0, nbd.CMD_FLAG_FUA)
    assert "lost" not in rig.logs()["first.log"]

    first.send_signal(signal.SIGSTOP)
    stale.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"old")), 0)
    path.unlink()
    start_gateway(rig, "second", path, node)
    connect_when_up(path).pwrite(b"new", 0)
    first.send_signal(signal.SIGCONT)
    assert first.wait(60) == 1 and "another gateway" in rig.logs()["first.log"]
    assert connect_when_up(path).pread(3, 0) == b"new"


@on_both_servers
def test_a_late_connection_of_an_earlier_generation_is_not_admitted(rig):
    node = rig.single()
    connect(node.uri("data@gateway=7.5")).shutdown()
    with pytest.raises(nbd.Error):
        connect(node.uri("data@gateway=7.4"))
    assert connect(node.uri("data@gateway=7.5")).get_size() == 64 * MiB


def test_gateways_of_one_identity_on_two_hosts_are_both_served(rig):
    node = rig.single()
    host, port = node.node["listen"].split(":")
    later = connect(node.uri("data@gateway=7.5"))
    with socket.create_connection((host, int(port)), source_address=("127.0.0.2", 0)) as line:
        earlier = nbd.NBD()
        earlier.set_export_name("data@gateway=7.4")
        earlier.connect_socket(line.detach())
    earlier.pwrite(b"both", 0)
    assert later.pread(4, 0) == b"both"


def test_containers_with_one_socket_path_do_not_fence_each_other(rig, root):
    node, inside = rig.single(), rig.memory / "inside"
    inside.mkdir()
    for name in ("one", "two"):
        (rig.memory / name).mkdir()
        mount = f'mount --bind {rig.memory / name} {inside} && exec "$@"'
        container = ["unshare", "--mount", "sh", "-c", mount, "sh"]
        start_gateway(rig, name, inside / "gateway.sock", node, container)
    for name in ("one", "two"):
        connect_when_up(rig.memory / name / "gateway.sock").pwrite(name.encode(), 0)
        assert rig.logs()[f"{name}.log"].count("connected to") == 1


def fit_new_ssd(node):
    node.stop()
    node.do("drain")
    (node.rig.directory / node.cache["device"]).unlink()


def test_a_new_ssd_is_followed_only_while_no_client_is_attached(rig):
    node = rig.single()
    (idle_uri, idle), (used_uri, used) = rig.gateway(node.uri()), rig.gateway(node.uri())
    handle = connect(used_uri)
    handle.pwrite(b"kept", 0)
    handle.flush()
    fit_new_ssd(node)
    node.do("format")
    node.start()
    with pytest.raises(nbd.Error, match="Input/output"):
        handle.pread(4, 0)
    assert used.wait(60) == 1 and "attach it again" in rig.logs()["gateway.log"]
    assert connect(idle_uri).pread(4, 0) == b"kept" and idle.poll() is None


def test_a_pair_initialised_anew_fails_its_hosts_rather_than_hang_them(rig):
    first, second = rig.pair()
    uri, gateway = rig.gateway(first.uri(), second.uri())
    handle = connect(uri)
    for node in (second, first):
        node.stop()
        (rig.directory / node.cache["device"]).unlink()
    form_pair(second, first)
    with pytest.raises(nbd.Error, match="Input/output"):
        handle.pwrite(b"astray", 0)
    assert gateway.wait(60) == 1 and "new cache" in rig.logs()["gateway.log"]
    assert second.volume()["written_bytes"] == 0
