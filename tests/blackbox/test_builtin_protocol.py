"""The built-in NBD server, as stock clients and a client that breaks the protocol see it."""

import errno
import json
import os
import struct
import time

import nbd
import pytest
from rig import raw_nbd as raw
from rig.load import connect
from rig.nodes import KiB, MiB, run
from rig.raw_nbd import RawClient, option, request
from rig.servers import on_both_servers, only_on_builtin

pytestmark = only_on_builtin


def connect_with(uri, structured, keys=None):
    handle = nbd.NBD()
    handle.set_request_structured_replies(structured)
    if keys:
        handle.set_uri_allow_local_file(True)
        uri = uri.replace("nbd://", "nbds://host@") + f"?tls-psk-file={keys}"
    handle.connect_uri(uri)
    return handle


@on_both_servers
def test_exports_are_listed_with_their_names_labels_and_limits(rig):
    node = rig.single(volumes=[{}, {"name": "other"}])
    listing = json.loads(run("nbdinfo", "--list", "--json", "--no-content", node.uri("")))
    assert listing["protocol"] == "newstyle-fixed" and listing["structured"]
    assert [export["export-name"] for export in listing["exports"]] == ["data", "other"]
    for export in listing["exports"]:
        assert export["contexts"] == ["base:allocation"] and export["can_df"]
        assert export["block_size_maximum"] == 32 * MiB
    default = nbd.NBD()
    default.set_full_info(True)
    default.connect_uri(node.uri(""))
    assert default.get_canonical_export_name() == "data"
    assert default.get_export_description().startswith("Dormouse volume")


@pytest.mark.concurrent
@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_requests_of_every_size_in_flight_together_with_either_kind_of_reply(rig, tls):
    keys = rig.directory / "keys.psk"
    keys.write_text(f"host:{os.urandom(32).hex()}\n")
    node = rig.single(node={"tls_psk": str(keys)} if tls else {})
    data = os.urandom(32 * MiB)
    sizes = [32 * MiB, 1, 4 * KiB, MiB, MiB + 1, 100 * KiB, 5 * MiB + 7, 512]
    for at, structured in ((777, False), (MiB, True)):
        handle = connect_with(node.uri(), structured, keys if tls else None)
        handle.pwrite(data, at)
        buffers = [nbd.Buffer(size) for size in sizes]
        cookies = [handle.aio_pread(buffer, at) for buffer in buffers]
        while handle.aio_in_flight():
            handle.poll(-1)
        assert all(handle.aio_command_completed(cookie) for cookie in cookies)
        assert all(buffer.to_bytearray() == data[: buffer.size()] for buffer in buffers)


def test_df_gives_one_chunk_and_req_one_gives_one_extent(rig):
    handle = connect(rig.single().uri())
    data = os.urandom(20 * MiB)
    handle.pwrite(data, MiB)
    chunks, extents = [], []
    read = handle.pread_structured(
        len(data), MiB, lambda part, *_: chunks.append(len(part)) or 0, nbd.CMD_FLAG_DF
    )
    assert read == data and chunks == [len(data)]
    for flags in (nbd.CMD_FLAG_REQ_ONE, 0):
        handle.block_status(
            64 * MiB, 0, lambda _, __, found, ___: extents.append(found) or 0, flags
        )
    assert extents == [[MiB, 3], [MiB, 3, 20 * MiB, 0, 43 * MiB, 3]]


def test_a_large_read_that_fails_late_never_returns_wrong_data(rig):
    broken = rig.directory / "broken"
    failing = ["error-pread-rate=100%", f"error-pread-file={broken}"]
    disk = rig.nbdkit("disk", "--filter=error", "memory", "64M", *failing)
    node = rig.single(volumes=[{"backing": disk}])
    chunked, simple = (connect_with(node.uri(), structured) for structured in (True, False))
    chunked.pwrite(b"x" * MiB, 0)
    broken.touch()
    for handle, size, at in ((chunked, 16, 0), (simple, 2, 0), (simple, 16, 8)):
        with pytest.raises(nbd.Error) as failure:
            handle.pread(size * MiB, at * MiB)
        assert failure.value.errnum == errno.EIO and handle.pread(1, 0) == b"x"
    # A simple reply has no way to take back the success that its header announced.
    with pytest.raises(nbd.Error):
        simple.pread(16 * MiB, 0)
    assert not simple.aio_is_ready()


def test_qemu_writes_zeroes_discards_and_copies(rig):
    uri, copy = rig.single().uri(), rig.directory / "copy.img"
    steps = ["write -P 7 0 33M", "write -f -P 8 1000 3000", "write -z 1M 1M", "write -z -u 4M 1M"]
    steps += [
        "discard 8M 1M",
        "flush",
        "read -P 8 1000 3000",
        "read -P 0 1M 1M",
        "read -P 7 9M 24M",
    ]
    printed = run("qemu-io", "-f", "raw", uri, *(f"--cmd={step}" for step in steps))
    assert "fail" not in printed
    run("qemu-img", "convert", "-f", "raw", uri, copy)
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", uri, copy)
    assert copy.read_bytes()[3999:4001] == b"\x08\x07"


@pytest.mark.concurrent
def test_fio_verifies_several_deep_connections_to_a_pair(rig):
    active, _ = rig.pair()
    job = ["--rw=randwrite", "--bsrange=512-2m", "--iodepth=200", "--verify=crc32c", "--fsync=50"]
    spread = ["--numjobs=4", "--size=16m", "--offset_increment=16m", "--verify_state_save=0"]
    run("fio", "--name=load", "--ioengine=nbd", f"--uri={active.uri()}", *job, *spread)


def test_bad_options_are_answered_and_the_handshake_goes_on(rig):
    client = RawClient(rig.single())
    assert client.ask(999, b"anything") == raw.ERR_UNSUP
    assert client.ask(raw.OPT_LIST, b"x") == raw.ERR_INVALID
    assert client.ask(raw.OPT_STARTTLS) == raw.ERR_INVALID
    assert client.ask(raw.OPT_GO, struct.pack(">I", 2**32 - 1)) == raw.ERR_INVALID
    assert client.ask(raw.OPT_INFO, struct.pack(">I4sH", 4, b"data", 9)) == raw.ERR_INVALID
    assert client.ask(raw.OPT_GO, struct.pack(">I4sH", 4, b"none", 0)) == raw.ERR_UNKNOWN
    assert client.ask(raw.OPT_INFO, struct.pack(">I4sH", 4, b"data", 0)) == raw.ACK
    assert client.ask(raw.OPT_ABORT) == raw.ACK
    assert client.await_close() == 0


def test_bad_requests_are_refused_and_the_connection_goes_on(rig):
    node = rig.single(volumes=[{}, {"name": "archive", "read_only": True}])
    client, reader = RawClient(node).open(), RawClient(node).open("archive")
    for asker, sent, error in (
        (client, request(raw.READ, 2**64 - 1, 2), errno.EINVAL),
        (client, request(raw.READ, 0, 2**32 - 1), errno.EINVAL),
        (client, request(raw.READ, 0, 0), errno.EINVAL),
        (client, request(raw.WRITE, 0, 0), errno.EINVAL),
        (client, request(raw.WRITE, 63 * MiB, 3 * MiB) + b"x" * 3 * MiB, errno.ENOSPC),
        (client, request(raw.WRITE, 0, 1, flags=0x4000) + b"x", errno.EINVAL),
        (client, request(raw.BLOCK_STATUS, 0, 512), errno.EINVAL),
        (client, request(99), errno.EINVAL),
        (reader, request(raw.WRITE, 0, 1) + b"x", errno.EPERM),
        (reader, request(raw.TRIM, 0, 512), errno.EPERM),
    ):
        asker.send(sent)
        assert asker.reply() == (error, 0)
    assert connect(node.uri()).pread(MiB, 63 * MiB) == bytes(MiB)

    for byte in request(raw.WRITE, 5, 2, cookie=1) + b"ok" + request(raw.DISCONNECT):
        client.send(bytes([byte]))
    assert client.reply() == (0, 1) and client.await_close() == 0
    assert connect(node.uri()).pread(7, 0) == bytes(5) + b"ok"


def test_garbage_ends_a_connection_at_once_and_silence_after_ten_seconds(rig):
    node = rig.single()
    idle, silent = connect(node.uri()), RawClient(node, flags=None)
    began = time.monotonic()
    for client, sent in (
        (RawClient(node, flags=None), b"GET / HTTP/1.1\r\n"),
        (RawClient(node), struct.pack(">8sII", b"IHAVEOPT", raw.OPT_GO, 2**31)),
        (RawClient(node), option(raw.OPT_EXPORT_NAME, b"none")),
        (RawClient(node).open(), b"x" * 28),
        (RawClient(node).open(), request(raw.WRITE, 0, 2**31)),
    ):
        client.send(sent)
        assert client.await_close() == 0
    assert time.monotonic() - began < 9
    assert silent.await_close() == 0 and time.monotonic() - began < 30
    idle.flush()


def test_nothing_is_told_or_taken_in_the_clear_where_tls_is_required(rig):
    (rig.directory / "keys.psk").write_text(f"host:{os.urandom(32).hex()}\n")
    node = rig.single(node={"tls_psk": "keys.psk"})
    client = RawClient(node)
    assert client.ask(raw.OPT_LIST) == raw.ERR_TLS_REQD
    assert client.ask(raw.OPT_GO, struct.pack(">I4sH", 4, b"data", 0)) == raw.ERR_TLS_REQD
    client.send(option(raw.OPT_EXPORT_NAME, b"data"))
    assert client.await_close() == 0

    client = RawClient(node)
    client.send(option(raw.OPT_STARTTLS) + option(raw.OPT_EXPORT_NAME, b"data"))
    assert client.await_close() == 20
    assert "in the clear after asking for TLS" in node.log()
