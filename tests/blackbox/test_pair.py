"""Two nodes on loopback."""

import os
import signal
import socket

import nbd
import pytest
from rig.load import Journal, connect, exercise, read_all
from rig.nodes import Etcd, GiB, MiB, Node, TiB, await_in_sync, form_pair, run
from rig.servers import on_both_servers


def assert_disks_equal(active, standby):
    active.do("drain")
    run("cmp", active.disk, standby.disk)


@pytest.mark.concurrent
@pytest.mark.parametrize("encrypt", [False, True])
@on_both_servers
def test_every_kind_of_request_reaches_the_standby(rig, encrypt):
    first, second = rig.pair(pair={"encrypt": encrypt, "timeout": "5s"})
    assert first.status()["peer"]["transport"] == "tcp"
    assert "no RDMA" in second.status()["peer"]["transport_reason"]
    with pytest.raises(nbd.Error):
        connect(second.uri())
    model = exercise(first.uri(), 16 * MiB, 300)
    first.lose_memory()
    assert (
        "--force"
        in second.await_status(lambda status: "no etcd" in (status["reason"] or ""))["reason"]
    )
    second.do("promote", "--force")
    assert read_all(second.uri(), 16 * MiB) == model


def test_an_initial_copy_spares_other_data_unless_the_loss_is_named(rig):
    first, second = rig.pair(start=False, size=4 * MiB)
    ours, theirs = os.urandom(4 * MiB), os.urandom(4 * MiB)
    for node, data in ((first, ours), (second, theirs)):
        node.disk.write_bytes(data)
        node.do("format")
        node.start()
    assert "--overwrite-peer" in first.do("promote", "--initial", fails=True)
    second.do("drain")
    assert second.disk.read_bytes() == theirs
    first.do("promote", "--initial", "--overwrite-peer")
    assert_disks_equal(first, second)
    assert first.disk.read_bytes() == ours


def test_a_peer_with_another_secret_or_protocol_is_refused(rig):
    first, second = rig.pair(start=False)
    (rig.directory / "other.secret").write_text("another secret")
    second.pair["secret_file"] = "other.secret"
    second.save()
    for node in (first, second):
        node.do("format")
        node.start()
    assert "secrets differ" in first.do("promote", "--initial", fails=True)
    assert "much of a secret" not in first.do("status", "--json") + first.log()

    second.stop()
    host, port = second.pair["listen"].split(":")
    with socket.create_server((host, int(port))) as newer:
        newer.settimeout(60)
        while "protocol versions 1 and 2" not in (first.status()["peer"]["problem"] or ""):
            with newer.accept()[0] as caller:
                caller.sendall(b"\x02\0\0\0\x08\x02")


def test_rdma_that_is_demanded_but_missing_is_explained(rig):
    first, second = rig.pair(start=False, pair={"transport": "rdma"})
    for node in (first, second):
        node.do("format")
        node.start()
    assert "no RDMA device" in first.do("promote", "--initial", fails=True)


@pytest.mark.concurrent
@on_both_servers
def test_failovers_and_switchovers_under_load_lose_nothing(rig, etcd):
    nodes = rig.pair(etcd, size=256 * MiB)
    with Journal([node.uri() for node in nodes], 256 * MiB, pause=0.001) as journal:
        for victim in (0, 1, 0):
            journal.await_progress(200)
            node = await_in_sync(*nodes)[victim]
            node.lose_memory()
            journal.await_progress(200)
            node.start()
            await_in_sync(*nodes)[0].do("switchover")
    active, standby = await_in_sync(*nodes)
    journal.verify(active.uri())
    assert_disks_equal(active, standby)


@pytest.mark.parametrize("with_etcd", [False, True])
def test_a_rolling_restart_needs_no_care(rig, etcd, with_etcd):
    nodes = rig.pair(etcd if with_etcd else None, size=256 * MiB)
    etcd.stop()
    with Journal([node.uri() for node in nodes], 256 * MiB, pause=0.001) as journal:
        for victim in (1, 0, 0):
            node = await_in_sync(*nodes)[victim]
            node.stop()
            journal.await_progress()
            node.start()
    journal.verify(await_in_sync(*nodes)[0].uri())


@on_both_servers
def test_a_paused_and_deposed_node_answers_nothing(rig, etcd):
    first, second = rig.pair(etcd)
    reader, writer = connect(first.uri()), connect(first.uri())
    writer.pwrite(b"old", 0)
    first.process.send_signal(signal.SIGSTOP)
    second.await_role("active")
    connect(second.uri()).pwrite(b"new", 0)
    # With nobody to ask, so that it must stop by itself.
    etcd.stop()
    second.process.send_signal(signal.SIGSTOP)
    requests = [
        (reader, reader.aio_pread(nbd.Buffer(3), 0)),
        (writer, writer.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"bad")), 0)),
    ]
    first.process.send_signal(signal.SIGCONT)
    first.await_role("waiting")

    second.process.send_signal(signal.SIGCONT)
    for handle, cookie in requests:
        with pytest.raises(nbd.Error):
            while not handle.aio_command_completed(cookie):
                handle.poll(-1)
        assert not handle.aio_is_ready()
    assert await_in_sync(first, second) == (second, first)
    assert_disks_equal(second, first)
    assert first.disk.read_bytes()[:3] == b"new"


@pytest.mark.parametrize("order", [1, -1])
def test_the_pair_comes_back_by_itself_after_both_lose_power(rig, etcd, order):
    nodes = rig.pair(etcd)
    flushed = os.urandom(8 * MiB)
    handle = connect(nodes[0].uri())
    handle.pwrite(flushed, 56 * MiB)
    handle.flush()
    with Journal([nodes[0].uri()], 56 * MiB) as journal:
        journal.await_progress(500)
        for node in nodes:
            node.process.send_signal(signal.SIGSTOP)
        for node in nodes:
            node.lose_memory()
    for node in nodes[::order]:
        node.start()
    assert_disks_equal(*await_in_sync(*nodes))
    assert nodes[0].disk.read_bytes()[56 * MiB :] == flushed


def test_without_etcd_a_healthy_pair_goes_on_and_a_lone_node_waits(rig, etcd):
    first, second = rig.pair(etcd, size=256 * MiB)
    etcd.stop()
    with Journal([first.uri()], 256 * MiB, pause=0.001) as journal:
        status = first.await_status(lambda status: status["etcd"]["problem"])
        journal.await_progress(1000)
        assert (first.status()["epoch"], first.status()["peer"]["state"]) == (
            status["epoch"],
            "in-sync",
        )

        second.kill()
        first.await_status(lambda status: "etcd cannot be asked" in (status["reason"] or ""))
        handle = connect(first.uri())
        handle.aio_flush()
        assert handle.poll(500) == 0
        assert first.do("status").startswith("NOT SERVING")
        etcd.start()
        journal.await_progress()
    journal.verify(first.uri())


def test_a_returning_node_gets_only_what_it_missed(rig, etcd):
    first, second = rig.pair(etcd, size=TiB, cache={"size": "128MiB"})
    handle = connect(first.uri())
    for number in range(100):
        handle.pwrite(os.urandom(MiB), number * 7 * GiB)
    first.do("drain")
    second.kill()
    for number in range(100):
        handle.pwrite(os.urandom(MiB), number * 10 * GiB + 12345)
    second.start()
    await_in_sync(first, second)
    sent = first.status()["peer"]["resync"]["sent_bytes"]
    print(f"resync sent {sent / MiB} MiB")
    assert 100 * MiB <= sent <= 200 * MiB
    first.do("verify")


def test_verify_under_load_finds_a_planted_error_and_a_wiped_peer_rejoins(rig, etcd):
    first, second = rig.pair(etcd)
    connect(first.uri()).pwrite(os.urandom(MiB), 63 * MiB)
    first.do("drain")
    with open(second.disk, "r+b") as disk:
        disk.seek(63 * MiB + 5000)
        disk.write(b"rot!")
    with Journal([first.uri()], 60 * MiB, pause=0.002) as journal:
        journal.await_progress()
        assert f'unreadable: "data" at {63 * MiB + 4608}+512.' in first.do("verify", fails=True)
        assert "Repaired" in first.do("verify", "--repair")
        first.do("verify")

        second.lose_memory()
        (rig.directory / "b-cache.img").unlink()
        second.disk.unlink()
        rig.disk(second.disk.name, 64 * MiB)
        second.do("format")
        second.start()
        await_in_sync(first, second)
    assert_disks_equal(first, second)


def test_hooks_run_on_each_change_of_role(rig):
    events = rig.directory / "events"
    hook = ["sh", "-c", 'echo "$DORMOUSE_NODE $DORMOUSE_EVENT" >>"$0.$DORMOUSE_NODE"', str(events)]
    first, second = rig.pair(node={"on_promote": hook, "on_demote": hook})
    second.do("switchover", "--take")
    first.stop()
    second.stop()
    assert events.with_suffix(".a").read_text() == "a demote\na promote\na demote\n"
    assert events.with_suffix(".b").read_text() == "b demote\nb promote\nb demote\n"


def test_etcd_with_client_certificates_behind_a_dead_endpoint(rig):
    def certificate(name):
        key, cert = rig.directory / f"{name}.key", rig.directory / f"{name}.crt"
        run(
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-nodes",
            "-subj",
            f"/CN={name}",
            "-addext",
            "subjectAltName=IP:127.0.0.1",
            "-keyout",
            key,
            "-out",
            cert,
        )
        return str(key), str(cert)

    key, cert = certificate("trusted")
    etcd = Etcd(
        rig,
        scheme="https",
        arguments=[
            "--key-file",
            key,
            "--cert-file",
            cert,
            "--client-cert-auth",
            "--trusted-ca-file",
            cert,
        ],
    )
    settings = {
        "etcd": [f"https://127.0.0.1:{rig.port()}", etcd.url],
        "etcd_ca_file": cert,
        "etcd_key_file": key,
        "etcd_cert_file": cert,
    }
    first, second = rig.pair(pair=settings)
    first.kill()
    second.await_role("active")

    second.stop()
    second.pair["etcd_ca_file"] = certificate("stranger")[1]
    second.save()
    assert (
        "SSL"
        in second.start().await_status(lambda status: status["etcd"]["problem"])["etcd"]["problem"]
    )


def test_a_peer_given_without_a_port_and_etcd_at_any_ipv6_address(rig):
    port, etcd = rig.port(), Etcd(rig)
    mapped = etcd.url.replace("127.0.0.1", "[::ffff:7f00:1]")
    first, second = form_pair(
        *(
            Node(rig, name, pair={"listen": f"{own}:{port}", "peer": other, "etcd": [mapped]})
            for name, own, other in [
                ("a", "127.0.0.1", "127.0.0.2"),
                ("b", "127.0.0.2", "127.0.0.1"),
            ]
        )
    )
    first.kill()
    second.await_role("active")


@on_both_servers
def test_garbage_and_silence_on_the_ports_disturb_nothing(rig, etcd):
    first, second = rig.pair(etcd, start=False, size=256 * MiB)
    first.node["http"] = f"127.0.0.1:{rig.port()}"
    first.save()
    form_pair(first, second)
    strangers = []
    with Journal([first.uri()], 256 * MiB, pause=0.001) as journal:
        for number in range(100):
            for address in (first.pair["listen"], second.pair["listen"], first.node["http"]):
                host, port = address.split(":")
                strangers.append(socket.create_connection((host, int(port))))
            strangers.append(socket.socket(socket.AF_UNIX))
            strangers[-1].connect(str(first.run_dir / "control.sock"))
            for stranger in strangers[-4:] if number % 4 == 0 else []:
                stranger.sendall(os.urandom(200) if number % 8 else b"\x10\0\0\0" + os.urandom(16))
        journal.await_progress()
        assert first.status()["epoch"] == 1
        first.do("switchover")
    journal.verify(await_in_sync(first, second)[0].uri())


def test_shared_disk_a_survivor_fences_and_a_paused_node_writes_nothing(rig, etcd):
    fence = rig.directory / "fence-works"
    disk = rig.disk("shared.img", 64 * MiB)
    first, second = rig.pair(
        etcd,
        volumes=[{"backing": disk}],
        pair={"topology": "shared", "fence_command": ["test", "-e", str(fence)]},
    )
    model = exercise(first.uri(), 16 * MiB, 200)
    first.process.send_signal(signal.SIGSTOP)
    second.await_status(lambda status: "fence_command" in (status["reason"] or ""))
    assert second.volume()["disk"]["requests"] == 0
    fence.touch()
    second.await_role("active")
    assert read_all(second.uri(), 16 * MiB) == model

    model = exercise(second.uri(), 16 * MiB, 200, seed=2)
    second.do("drain")
    first.process.send_signal(signal.SIGCONT)
    await_in_sync(first, second)
    first.await_status(lambda status: status["volumes"][0]["dirty_bytes"] == 0)
    assert first.disk.read_bytes()[: 16 * MiB] == model

    model = exercise(second.uri(), 16 * MiB, 200, seed=3)
    second.lose_memory()
    first.await_role("active")
    first.do("drain")
    assert first.disk.read_bytes()[: 16 * MiB] == model


def test_shared_topology_refuses_two_disks(rig):
    first, second = rig.pair(start=False, pair={"topology": "shared", "fence_command": ["true"]})
    for node in (first, second):
        node.do("format")
        node.start()
    assert "must share" in first.do("promote", "--initial", fails=True)
