"""Clients that know what they must read back."""

import os
import random
import select
import subprocess
import threading
import time

import nbd

from .nodes import MiB, wait_for

BLOCK = 4096


def connect(uri):
    handle = nbd.NBD()
    handle.set_uri_allow_local_file(True)
    handle.add_meta_context(nbd.CONTEXT_BASE_ALLOCATION)
    handle.connect_uri(uri)
    return handle


def read_all(uri, size):
    handle = connect(uri)
    return b"".join(handle.pread(min(MiB, size - at), at) for at in range(0, size, MiB))


def exercise(uri, size, requests, seed=1):
    """Every kind of request, at any alignment, against a byte model, which it returns."""
    generator = random.Random(seed)
    handles = [connect(uri), connect(uri)]
    model = bytearray(read_all(uri, size))
    for _ in range(requests):
        handle = generator.choice(handles)
        length = generator.randint(
            1, generator.choice([600, 9000, 9000, 70000, 70000, 3 * MiB // 2])
        )
        at = generator.randint(0, size - length)
        fua = generator.choice([0, 0, 0, nbd.CMD_FLAG_FUA])
        kind = generator.choice(["write"] * 5 + ["read"] * 3 + ["zero", "trim", "flush", "cache"])
        if kind == "write":
            model[at : at + length] = generator.randbytes(length)
            handle.pwrite(bytes(model[at : at + length]), at, fua)
        elif kind == "zero":
            model[at : at + length] = bytes(length)
            handle.zero(length, at, fua | generator.choice([0, nbd.CMD_FLAG_NO_HOLE]))
        elif kind == "trim":
            # Over a file, a trim zeroes.
            model[at : at + length] = bytes(length)
            handle.trim(length, at, fua)
        elif kind == "flush":
            handle.flush()
        elif kind == "cache" and handle.can_cache():
            handle.cache(length, at)
        else:
            assert handle.pread(length, at) == model[at : at + length]
    assert read_all(uri, size) == model
    return model


def qemu_rides_through(command, node, failover):
    """QEMU's block layer writes, `failover` runs, and it reads that back and writes again."""
    qemu = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    try:
        print("write -P 7 0 64k", file=qemu.stdin, flush=True)
        wait_for(lambda: node.volume()["written_bytes"] == 65536)
        failover()
        output, _ = qemu.communicate("read -P 7 0 64k\nwrite -P 8 0 4k\n", 120)
    finally:
        qemu.kill()
    assert "read 65536/65536" in output and "wrote 4096/4096" in output and "failed" not in output


class Journal:
    """Writes numbered blocks, never flushed, to every URI that takes them, until it is left.

    A block is not written again for as long as the journal lasts, so no loss can hide behind a
    later write. Once the space is used up it only idles.
    """

    def __init__(self, uris, size, depth=8, pause=0.0):
        self.uris, self.depth, self.pause = uris, depth, pause
        self.unused = list(range(size // BLOCK))
        random.shuffle(self.unused)
        self.salt = os.urandom(8)
        self.acknowledged = []
        self.error_replies = 0
        self.running = True
        self.threads = [threading.Thread(target=self.write_to, args=[uri]) for uri in uris]

    def __enter__(self):
        for thread in self.threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self.running = False
        for thread in self.threads:
            thread.join()

    def contents(self, block):
        return (self.salt + block.to_bytes(8, "little")) * (BLOCK // 16)

    def await_progress(self, writes=50):
        target = len(self.acknowledged) + writes
        wait_for(
            lambda: len(self.acknowledged) >= target, what=lambda: f"{len(self.unused)} blocks left"
        )

    def write_to(self, uri):
        while self.running:
            handle = nbd.NBD()
            try:
                handle.aio_connect_uri(uri)
                self.keep_writing(handle)
            except nbd.Error:
                pass
            del handle
            time.sleep(0.02)

    def keep_writing(self, handle):
        pending = {}
        while self.running and not (handle.aio_is_dead() or handle.aio_is_closed()):
            if handle.aio_is_ready() and len(pending) < self.depth and self.unused:
                block = self.unused.pop()
                data = nbd.Buffer.from_bytearray(bytearray(self.contents(block)))
                pending[handle.aio_pwrite(data, block * BLOCK)] = block
                time.sleep(self.pause)
            else:
                reading = handle.aio_get_direction() & nbd.AIO_DIRECTION_READ
                fds = [handle.aio_get_fd()]
                select.select(fds if reading else [], [] if reading else fds, [], 0.01)
            handle.poll(0)
            for cookie in list(pending):
                try:
                    if handle.aio_command_completed(cookie):
                        self.acknowledged.append(pending.pop(cookie))
                except nbd.Error as error:
                    del pending[cookie]
                    self.error_replies += error.errno != "ENOTCONN"

    def verify(self, uri):
        handle = connect(uri)
        assert self.acknowledged
        lost = [
            block
            for block in self.acknowledged
            if handle.pread(BLOCK, block * BLOCK) != self.contents(block)
        ]
        assert not lost, f"{len(lost)} of {len(self.acknowledged)} acknowledged writes are lost"
        assert self.error_replies == 0
