"""Writes the seeds of every fuzz target into DIRECTORY/TARGET, each under a name that says what it
tries. Seeds that are plain text are copied from tests/fuzz/seeds, and the binary ones are made here.

usage: make_seeds.py DIRECTORY
"""

import re
import shutil
import struct
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
PEER_PROTO = HERE.parents[1] / "proto/peer.proto"
RECORD_KINDS = {"data": 1, "zero": 2, "hole": 3, "lost": 4}
VOLUME_BYTES = 64 * 1024


def fuzz_input(choices, text=b""):
    """FuzzedDataProvider takes strings from the front of its input and numbers from the back.

    `choices` holds the numbers' bytes in the order in which the target asks for them. Once they
    run out, every further number is the least that it can be, and every bool is false.
    """
    return text + bytes(reversed(choices))


def uint64(value):
    return list(value.to_bytes(8, "big"))


def record(kind, offset, length, sequence=4, epoch=1):
    """The choices that fuzzed_record() turns into this record of the first volume."""
    return [sequence, epoch, RECORD_KINDS[kind], 0, *uint64(offset), 0, *uint64(length), 0]


def cache_seeds():
    """fuzz_cache() asks in turn whether to damage the superblock, the map, the log and the ring."""

    def frame(*records, bulk_set=(), torn=False):
        header = [0, 0, *uint64(4), *uint64(0)]
        body = [len(records), *sum(records, []), bool(bulk_set), *bulk_set]
        return fuzz_input([False, False, True, *body, *header, torn, 0, 0, 40, 0xFF])

    yield "undamaged", fuzz_input([False])
    for position in range(0, 64, 8):
        scribble = [0, position, 0xFF]
        yield f"superblock-scribble-{position}", fuzz_input([True, *scribble])
        yield f"set-map-scribble-{position}", fuzz_input([False, True, *scribble])
    for name, position in {"header": 8, "first-record": 4096, "fourth-record": 4300}.items():
        scribble = [0, *position.to_bytes(2, "big"), 0xFF]
        yield f"ring-scribble-{name}", fuzz_input([False, False, False, True, *scribble])
    yield "log-empty-frame", frame()
    for kind in RECORD_KINDS:
        yield f"log-{kind}-record", frame(record(kind, 4096, 4096))
    yield "log-unaligned-records", frame(record("data", 1, 100), record("zero", 50, 9000, 5))
    yield "log-record-beyond-the-volume", frame(record("zero", VOLUME_BYTES, 1 << 40))
    yield "log-torn-frame", frame(record("data", 0, 4096), torn=True)
    # Whether to halve the set's size, its number, its slot, its checksums less 3, its sequence.
    yield "log-bulk-set", frame(bulk_set=[0, 1, 9, 1, 4])
    yield "log-bulk-set-of-half-the-size", frame(bulk_set=[1, 1, 9, 1, 4])
    yield "log-bulk-set-in-no-slot", frame(bulk_set=[0, 1, 255, 1, 4])


def request(text):
    """A peer.Request, from Protobuf's text format, as ConsumeRandomLengthString() reads it."""
    command = ["protoc", f"-I{PEER_PROTO.parent}", "--encode=dormouse.peer.Request", PEER_PROTO]
    encoded = subprocess.run(command, input=text.encode(), stdout=subprocess.PIPE, check=True)
    return encoded.stdout.replace(b"\\", b"\\\\") + b"\\."


def peer_seeds():
    """fuzz_peer() first asks how far into the conversation its input begins."""
    before_handshake, before_attach, in_session, in_stream = range(4)
    yield "garbage-for-a-handshake", fuzz_input([before_handshake], b"\x04\0\0\0\xff\xff\xff\xff")
    yield "huge-handshake", fuzz_input([before_handshake], b"\xff\xff\xff\x7f")
    yield "empty-request", fuzz_input([before_attach], b"\0\0\0\0")

    kinds = re.search(r"message Request {.*?oneof kind {(.*?)}", PEER_PROTO.read_text(), re.S)[1]
    requests = {f"empty-{kind}": f"{kind} {{}}" for kind in re.findall(r"(\w+) = \d+;", kinds)}
    ranges = {"in-volume": (512, 8192), "reversed": (8192, 512), "too-far": (0, 1 << 62)}
    for name, (begin, end) in ranges.items():
        span = f"begin: {begin} end: {end}"
        for kind in "allocated", "write_through":
            requests[f"{kind}-{name}"] = f"{kind} {{ {span} }}"
        for kind in "digest", "fetch":
            requests[f"{kind}-{name}"] = f"{kind} {{ range {{ {span} }} }}"
        for kind in "hot", "release":
            requests[f"{kind}-{name}"] = f"{kind} {{ bounds: [{begin}, {end}] }}"
        requests[f"put-zeroes-{name}"] = f"puts {{ puts {{ range {{ {span} }} }} }}"
    requests["put-data"] = 'puts { puts { range { begin: 1 end: 5 } data: "data" } }'
    requests["join-later-epoch"] = "join { epoch: 2 active: 7 }"
    for name, text in requests.items():
        yield f"request-{name}", fuzz_input([in_session], request(text))

    for kind in RECORD_KINDS:
        yield f"stream-{kind}-record", fuzz_input([in_stream, 1, *record(kind, 4096, 4096)])
    first = record("data", 0, 100)
    for name, second in {
        "consecutive": record("zero", 50, 9000, sequence=5),
        "with-a-gap": record("data", 0, 100, sequence=9),
        "of-two-epochs": record("data", 0, 100, sequence=5, epoch=0),
        "beyond-the-volume": record("zero", VOLUME_BYTES, 1 << 40, sequence=5),
    }.items():
        yield f"stream-records-{name}", fuzz_input([in_stream, 2, *first, *second])


def sense_seeds():
    yield "fixed-format-not-ready", bytes.fromhex("7000 0200 0000 000a 0000 0000 0402 0000 0000")
    ata_status = "090c 0000 00ff 0000 0000 0000 4050"
    yield "descriptor-format-ata-status", bytes.fromhex("7201 001d 0000 000e" + ata_status)
    yield "descriptor-cut-short", bytes.fromhex("7201 001d 0000 000e 090c 00")


def nbd_seeds():
    """fuzz_nbd() takes whether TLS is required, the seed of its choices, and the client's bytes."""

    def option(number, data=b""):
        return struct.pack(">8sII", b"IHAVEOPT", number, len(data)) + data

    def string(text):
        return struct.pack(">I", len(text)) + text

    def request(command, length, flags=0, offset=512):
        return struct.pack(">IHHQQI", 0x25609513, flags, command, 7, offset, length)

    flags = struct.pack(">I", 3)
    contexts = string(b"data") + struct.pack(">I", 1) + string(b"base:allocation")
    export = string(b"data") + struct.pack(">HHH", 2, 1, 2)
    handshakes = {
        "simple": option(1, b"data"),
        "structured": option(8) + option(10, contexts) + option(7, export),
    }
    requests = {
        "small": request(1, 16) + bytes(16) + b"".join(request(kind, 4096) for kind in range(3, 8)),
        "large-reads": request(0, 5 << 20) + request(0, 3 << 20, flags=4) + request(0, 512),
        "half-a-write": request(0, 512) + request(1, 2 << 20) + bytes(100),
        "refused": request(1, 8, offset=1 << 63) + bytes(8) + request(99, 0) + request(2, 0),
    }
    for kind, handshake in handshakes.items():
        for name, sent in requests.items():
            yield f"{kind}-{name}", fuzz_input([False, 1], flags + handshake + sent)
    questions = option(3) + option(9, contexts) + option(6, export) + option(2)
    yield "questions-only", fuzz_input([False, 1], flags + questions)
    yield "tls", fuzz_input([True, 1], flags + option(3) + option(5) + option(7, export))


def encoded_seeds(target, name):
    """A text seed again, as other systems would save it."""
    text = (HERE / "seeds" / target / name).read_text()
    yield f"utf-16-{name}", text.encode("utf-16")
    yield f"byte-order-mark-and-crlf-{name}", text.replace("\n", "\r\n").encode("utf-8-sig")


def main(directory):
    shutil.copytree(HERE / "seeds", directory, dirs_exist_ok=True)
    for target, seeds in {
        "cache": cache_seeds(),
        "config": encoded_seeds("config", "cache-over-nbd.toml"),
        "nbd": nbd_seeds(),
        "peer": peer_seeds(),
        "sense": sense_seeds(),
        "trace": encoded_seeds("trace", "plain.csv"),
    }.items():
        (directory / target).mkdir(exist_ok=True)
        for name, contents in seeds:
            (directory / target / name).write_bytes(contents)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
