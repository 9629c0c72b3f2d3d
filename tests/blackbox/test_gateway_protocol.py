"""What a gateway passes on between its clients and a server."""

import json
import os
import signal

import nbd
import pytest
from rig.load import connect, exercise
from rig.nbd_servers import Nbdkit, make_certificates, name_service
from rig.nodes import GiB, KiB, MiB, run


def test_block_status_passes_so_a_copy_reads_only_the_data(rig):
    node = rig.single(size=4 * GiB)
    uri, _ = rig.gateway(node.uri())
    for at in range(0, 4 * GiB, GiB):
        connect(uri).pwrite(os.urandom(MiB), at)
    extents = json.loads(run("nbdinfo", "--map", "--json", uri))
    assert [(row["offset"], row["length"]) for row in extents if row["type"] == 0] == [
        (at, MiB) for at in range(0, 4 * GiB, GiB)
    ]
    run("nbdcopy", uri, "null:")
    run("qemu-img", "convert", "-f", "raw", uri, rig.directory / "copy.img")
    assert sum(node.volume()["read_bytes"].values()) <= 16 * MiB
    assert "base:allocation" in run("nbdinfo", uri)


def test_a_server_without_block_status_shows_as_all_data(rig):
    uri, _ = rig.gateway(rig.nbdkit("plain", "--no-sr", "memory", "8M"))
    (extent,) = json.loads(run("nbdinfo", "--map", "--json", uri))
    assert (extent["length"], extent["type"]) == (8 * MiB, 0)


def test_a_client_without_structured_replies_is_still_served(rig):
    handle = nbd.NBD()
    handle.set_request_structured_replies(False)
    handle.set_strict_mode(0)
    handle.connect_uri(rig.gateway(rig.single().uri())[0])
    handle.pwrite(b"simple", 5)
    with pytest.raises(nbd.Error, match="Invalid"):
        handle.pread(2, 2**64 - 1)
    assert handle.pread(6, 5) == b"simple"


def test_qemu_reads_to_the_end_of_a_size_that_is_no_multiple_of_512(rig):
    node = rig.single(size=8 * MiB + 100)
    uri, copy = rig.gateway(node.uri())[0], rig.directory / "copy.img"
    connect(uri).pwrite(b"the end", 8 * MiB + 93)
    run("qemu-img", "convert", "-f", "raw", uri, copy, limit=60)
    assert copy.read_bytes()[8 * MiB + 93 :].rstrip(b"\0") == b"the end"


@pytest.mark.parametrize("through_gateway", [False, True])
def test_qemu_copies_data_that_begins_and_ends_within_a_sector(rig, through_gateway):
    uri, copy = rig.single(size=8 * MiB).uri(), rig.directory / "copy.img"
    if through_gateway:
        uri = rig.gateway(uri)[0]
    handle = connect(uri)
    for at in (1, 700, 4090, MiB + 511, 2 * MiB + 93):
        handle.pwrite(b"a few bytes", at)
    run("qemu-img", "convert", "-f", "raw", uri, copy, limit=60)
    assert copy.read_bytes() == handle.pread(8 * MiB, 0)


def test_a_new_client_sees_that_the_volume_has_grown(rig):
    node = rig.single()
    uri, _ = rig.gateway(node.uri())
    before = connect(uri)
    before.pwrite(b"before", 0)
    os.truncate(node.disk, 128 * MiB)
    node.do("reload")
    after = connect(uri)
    assert after.get_size() == 128 * MiB
    after.pwrite(b"after", 100 * MiB)
    assert after.pread(5, 100 * MiB) == b"after" and before.pread(6, 0) == b"before"


@pytest.mark.parametrize("quick", [True, False])
def test_fast_zero_and_cache_reach_the_server(rig, quick):
    mode = "fastzeromode=default" if quick else "fastzeromode=slow"
    server = Nbdkit(rig, "plain", "--filter=nozero", "memory", "8M", "zeromode=plugin", mode)
    handle = connect(rig.gateway(server.uri)[0])
    handle.pwrite(b"data", 0)
    handle.cache(MiB, 0)
    if quick:
        handle.zero(MiB, 0, nbd.CMD_FLAG_FAST_ZERO)
    else:
        with pytest.raises(nbd.Error, match="not supported"):
            handle.zero(MiB, 0, nbd.CMD_FLAG_FAST_ZERO)
    assert handle.pread(4, 0) == (bytes(4) if quick else b"data")
    assert server.sizes("Zero", "fast=1") == server.sizes("Cache") == [MiB]


def test_no_request_is_larger_than_the_server_takes(rig):
    policy = ["blocksize-maximum=64K", "blocksize-error-policy=error"]
    server = Nbdkit(rig, "small", "--filter=blocksize-policy", "memory", "8M", *policy)
    uri, _ = rig.gateway(server.uri)
    exercise(uri, 8 * MiB, 150)
    handle = connect(uri)
    for request in (handle.zero, handle.trim, handle.cache):
        request(MiB, 0)
    for kind in ("Read", "Write", "Zero", "Trim", "Cache"):
        assert max(server.sizes(kind)) == 64 * KiB


@pytest.mark.parametrize("scheme", ["nbd", "nbds"])
def test_hung_name_lookups_delay_no_request_and_no_failover(rig, etcd, scheme):
    settings, options = {}, []
    if scheme == "nbds":
        certificates = make_certificates(rig.directory / "pki", "DNS:a.test,DNS:b.test")
        settings, options = {"tls_certificates": "pki"}, ["--tls-certificates", certificates]
    first, second = nodes = rig.pair(etcd, node=settings)
    prefix, hang = name_service(rig)
    uris = [node.uri().replace("nbd://127.0.0.1", f"{scheme}://{node.name}.test") for node in nodes]
    uri, gateway = rig.gateway(*options, *uris, prefix=prefix)
    run("qemu-io", "-f", "raw", uri, "-c", "write -P 7 0 4k", limit=60)
    hang.touch()
    first.process.send_signal(signal.SIGSTOP)
    assert "read 4096/4096" in run("qemu-io", "-f", "raw", uri, "-c", "read -P 7 0 4k", limit=60)
    assert second.status()["role"] == "active"
    gateway.terminate()
    assert gateway.wait(60) == 0


def test_a_connection_with_certificates_is_replaced_before_tls_changes_keys(rig):
    certificates = make_certificates(rig.directory / "pki", "DNS:localhost")
    tls = ["--tls=require", f"--tls-certificates={certificates}"]
    uri = rig.nbdkit("tls", "--threads=1", *tls, "memory", "1M").replace("nbd+", "nbds+")
    handle = connect(rig.gateway("--connections", 1, "--tls-certificates", certificates, uri)[0])
    handle.pwrite(b"before", 0)
    answers = []
    # The gateway counts many records for a block status, so this is the quickest way to the limit.
    for _ in range(220_000):
        handle.aio_block_status(
            4096, 0, lambda *_: 0, lambda error: answers.append(error.value) or 1
        )
        while handle.aio_in_flight() > 64:
            handle.poll(-1)
    assert handle.pread(6, 0) == b"before" and set(answers) == {0}
    assert rig.logs()["gateway.log"].count("connected to") == 2
