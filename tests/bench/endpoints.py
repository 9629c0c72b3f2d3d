"""What the `targets` benchmark sends its load to: Dormouse in several shapes, and its peers.

Each endpoint is started when it is first asked for, so a run pays only for the rows that it has.
"""

import os
from dataclasses import dataclass, field
from pathlib import Path

from bench.fio import SPAN, fio_command, write_and_check
from rig.load import connect
from rig.nodes import TiB, run, wait_for

CACHE = {"size": "2GiB", "memory": "512MiB"}
# So few pages that under 2% of random reads over SPAN find theirs in DRAM.
CACHE_WITHOUT_DRAM = {"size": "512MiB", "memory": "16MiB"}
# So large that a random read almost never finds a block that an earlier one brought in.
FAR_DISK_BYTES = TiB
DIRECT_IO = ["--ioengine=libaio", "--direct=1"]


@dataclass
class Endpoint:
    uri: str = None  # None for a file that fio opens by itself
    processes: list = field(default_factory=list)  # whose processor time is counted
    nodes: list = field(default_factory=list)  # the first is the one that serves
    fio_options: list = field(default_factory=list)
    keeps_data: bool = True

    def check_data(self):
        if self.uri and self.keeps_data:
            write_and_check(self.uri)

    def finish_writes(self):
        """Leaves no work in the background that would slow the next measurement."""
        if self.uri:
            connect(self.uri).flush()
        for node in self.nodes[:1]:
            node.do("drain")


def node_settings(server):
    """The default server is not named, so that a build without the key can be measured too."""
    return {} if server == "nbdkit" else {"server": server}


def longest_written_run(path):
    """Returns its offset and length. A read of any other part of a file reaches no device."""
    runs, at = [], 0
    with open(path, "rb") as file:
        while at < path.stat().st_size:
            try:
                begin = os.lseek(file.fileno(), at, os.SEEK_DATA)
            except OSError:
                break
            at = os.lseek(file.fileno(), begin, os.SEEK_HOLE)
            runs.append((at - begin, begin))
    length, offset = max(runs)
    return offset, length


class Endpoints:
    """Each public method but `get` starts one endpoint, for the NBD server that it is given."""

    def __init__(self, rig):
        self.rig = rig
        self.started = {}

    def get(self, start, server):
        key = (start, None if start in SAME_FOR_BOTH_SERVERS else server)
        if key not in self.started:
            endpoint = self.started[key] = start(self, server)
            endpoint.check_data()
            endpoint.finish_writes()
            os.sync()
        return self.started[key]

    def _nodes(self, *nodes, **details):
        return Endpoint(nodes[0].uri(), [node.process for node in nodes], list(nodes), **details)

    def _single(self, name, server, cache=CACHE, **settings):
        return self.rig.single(
            f"{name}-{server}", size=SPAN, cache=cache, node=node_settings(server), **settings
        )

    def _gateway(self, behind):
        uri, process = self.rig.gateway(behind.uri)
        return Endpoint(uri, [process, *behind.processes], behind.nodes)

    def _listener(self, name, port, *command, **details):
        process = self.rig.spawn(name, *command)
        wait_for(lambda: f":{port:04X} 00000000:0000 0A" in Path("/proc/net/tcp").read_text())
        return Endpoint(f"nbd://127.0.0.1:{port}", [process], **details)

    def _nbdkit(self, name, *arguments, **details):
        port = self.rig.port()
        command = ["nbdkit", "-f", "-i", "127.0.0.1", "-p", port, *arguments]
        return self._listener(name, port, *command, **details)

    def _qemu_nbd(self, name, *arguments):
        port = self.rig.port()
        command = ["qemu-nbd", "-t", "--shared=8", "-b", "127.0.0.1", "-p", port, "-f", "raw"]
        return self._listener(name, port, *command, *arguments, self.rig.disk(name, SPAN))

    def one_node(self, server):
        return self._nodes(self._single("single", server))

    def pair(self, server):
        names = [f"active-{server}", f"standby-{server}"]
        return self._nodes(
            *self.rig.pair(names=names, size=SPAN, cache=CACHE, node=node_settings(server))
        )

    def gateway_to_one_node(self, server):
        return self._gateway(self.get(Endpoints.one_node, server))

    def gateway_to_pair(self, server):
        return self._gateway(self.get(Endpoints.pair, server))

    def node_without_dram(self, server):
        return self._nodes(self._single("ssd", server, CACHE_WITHOUT_DRAM))

    def its_cache_file(self, server):
        (node,) = self.get(Endpoints.node_without_dram, server).nodes
        path = self.rig.directory / node.cache["device"]
        offset, length = longest_written_run(path)
        assert length >= SPAN // 2, f"only {length} bytes in a row of {path} are written"
        place = [f"--filename={path}", f"--offset={offset}", f"--size={min(length, SPAN)}"]
        return Endpoint(fio_options=[*DIRECT_IO, "--readonly", *place])

    def node_for_streams(self, server):
        """Its hard disk is in memory, so that write-back does not compete for the SSD."""
        disk = self.rig.disk(self.rig.memory / f"stream-{server}.img", SPAN)
        return self._nodes(self._single("stream", server, volumes=[{"backing": disk}]))

    def node_over_far_disk(self, server):
        disk = self.get(Endpoints.far_disk, server)
        node = self._single("miss", server, volumes=[{"backing": disk.uri}])
        return self._nodes(node, fio_options=disk.fio_options, keeps_data=False)

    def far_disk(self, _):
        arguments = ["--threads=64", "--filter=delay", "null", FAR_DISK_BYTES, "rdelay=2ms"]
        options = [f"--size={FAR_DISK_BYTES}"]
        return self._nbdkit("far", *arguments, fio_options=options, keeps_data=False)

    def ssd_itself(self, _):
        options = [*DIRECT_IO, f"--filename={self.rig.directory / 'ssd.img'}"]
        run(*fio_command(None, *options, "--rw=write", "--bs=1m"))
        return Endpoint(fio_options=options)

    def ram_disk(self, _):
        return self._nbdkit("memory", "memory", SPAN)

    def nbdkit_file(self, _):
        return self._nbdkit("file", "file", self.rig.disk("file", SPAN))

    def nbdkit_cache_filter(self, _):
        return self._nbdkit("filter", "--filter=cache", "file", self.rig.disk("filter", SPAN))

    def qemu_nbd(self, _):
        return self._qemu_nbd("qemu")

    def qemu_nbd_direct(self, _):
        return self._qemu_nbd("direct", "--cache=none", "--aio=native")


SAME_FOR_BOTH_SERVERS = {
    Endpoints.far_disk,
    Endpoints.ssd_itself,
    Endpoints.ram_disk,
    Endpoints.nbdkit_file,
    Endpoints.nbdkit_cache_filter,
    Endpoints.qemu_nbd,
    Endpoints.qemu_nbd_direct,
}
