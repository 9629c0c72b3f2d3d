"""Nodes, etcd and gateways as child processes, over files in one directory."""

import json
import os
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DORMOUSE = str(ROOT / "build/bin/dormouse")
PLUGIN = str(ROOT / "build/lib/nbdkit-dormouse-plugin.so")
DEFAULT_SERVER = os.environ.get("DORMOUSE_SERVER", "nbdkit")
KiB, MiB, GiB, TiB = (1024**power for power in (1, 2, 3, 4))


def wait_for(condition, limit=120, what=None):
    deadline = time.monotonic() + limit
    while not (outcome := condition()):
        assert time.monotonic() < deadline, f"gave up waiting: {what() if what else condition}"
        time.sleep(0.02)
    return outcome


def run(*command, fails=False, limit=600, **options):
    """Returns standard output, or standard error if the command is meant to fail."""
    done = subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, timeout=limit, **options
    )
    assert (done.returncode != 0) == fails, f"{command}: {done.stdout}{done.stderr}"
    return done.stderr if fails else done.stdout


def process_figures(process):
    status = dict(
        line.split(":", 1) for line in Path(f"/proc/{process.pid}/status").read_text().splitlines()
    )
    fields = Path(f"/proc/{process.pid}/stat").read_text().split()
    return {
        "own_bytes": sum(int(status[key].split()[0]) * 1024 for key in ("RssAnon", "RssShmem")),
        "peak_bytes": int(status["VmHWM"].split()[0]) * 1024,
        "cpu_seconds": (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK"),
        "threads": int(status["Threads"]),
        "descriptors": len(os.listdir(f"/proc/{process.pid}/fd")),
    }


def build_package(directory):
    run("cpack", "--config", ROOT / "build/CPackConfig.cmake", "-B", directory)
    (package,) = directory.glob("*.deb")
    return package


def toml_table(header, values):
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items()]
    return "\n".join([header, *lines, ""])


class Rig:
    """Owns every process and port of one test."""

    def __init__(self, directory, logs_in=None, server=DEFAULT_SERVER):
        self.server = server
        self.directory = Path(directory)
        self.log_directory = logs_in or self.directory
        self.memory = Path(tempfile.mkdtemp(prefix="dormouse-test-", dir="/dev/shm"))
        self.processes = []
        self.port_locks = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()
        shutil.rmtree(self.memory)

    def logs(self):
        return {
            log.name: log.read_text(errors="replace") for log in self.log_directory.glob("*.log")
        }

    def port(self, wanted=None):
        """A free port below the ephemeral range, held against other tests by a lock."""
        while True:
            port = wanted or random.randrange(30000, 32700)
            lock, probe = socket.socket(socket.AF_UNIX), socket.socket()
            try:
                lock.bind(f"\0dormouse-test-port-{port}")
                probe.bind(("127.0.0.1", port))
            except OSError:
                if wanted:
                    return None
                continue
            finally:
                probe.close()
            self.port_locks.append(lock)
            return port

    def adjacent_ports(self):
        """Holds two free ports in a row, as the demo needs, and returns the first."""
        while True:
            first = self.port()
            if self.port(first + 1):
                return first

    def spawn(self, name, *command, **options):
        with open(self.log_directory / f"{name}.log", "a") as log:
            words = [str(word) for word in command]
            process = subprocess.Popen(
                words, stdout=log, stderr=log, stdin=subprocess.DEVNULL, **options
            )
        self.processes.append(process)
        return process

    def disk(self, name, size):
        path = self.directory / name
        with open(path, "wb") as file:
            file.truncate(size)
        return str(path)

    def nbdkit(self, name, *arguments):
        """Returns its URI."""
        path, ready = self.memory / f"{name}.sock", self.memory / f"{name}.pid"
        self.spawn(name, "nbdkit", "-f", "-U", path, "-P", ready, *arguments)
        wait_for(ready.exists)
        return f"nbd+unix:///?socket={path}"

    def gateway(self, *arguments, prefix=()):
        """Returns its URI and its process."""
        path = self.memory / f"gateway-{len(self.processes)}.sock"
        process = self.spawn("gateway", *prefix, DORMOUSE, "connect", "--socket", path, *arguments)
        wait_for(lambda: path.exists() or process.poll() is not None)
        assert path.exists(), self.logs()["gateway.log"]
        return f"nbd+unix:///?socket={path}", process

    def single(self, name="a", **settings):
        node = Node(self, name, **settings)
        node.do("format")
        return node.start()

    def pair(self, etcd=None, names="ab", pair=None, start=True, **settings):
        ports = [self.port(), self.port()]
        nodes = []
        for name, own, other in zip(names, ports, reversed(ports)):
            link = {"listen": f"127.0.0.1:{own}", "peer": f"127.0.0.1:{other}", **(pair or {})}
            if etcd:
                link.setdefault("etcd", [etcd.url])
            nodes.append(Node(self, name, pair=link, **settings))
        return form_pair(*nodes) if start else nodes


def form_pair(first, second):
    for node in (first, second):
        node.do("format")
        node.start()
    first.do("promote", "--initial")
    await_in_sync(first, second)
    return first, second


def await_in_sync(*nodes):
    """Returns the active node, then the standby."""

    def in_order():
        roles = {
            status["role"]: node
            for node in nodes
            if (status := node.status())["peer"]["state"] == "in-sync"
        }
        return (
            (roles["active"], roles["standby"]) if {"active", "standby"} <= roles.keys() else None
        )

    return wait_for(in_order, what=lambda: [node.status() for node in nodes])


class Node:
    def __init__(
        self, rig, name, size=64 * MiB, node=None, cache=None, volumes=None, pair=None, prefix=()
    ):
        self.rig, self.name, self.prefix, self.process = rig, name, list(prefix), None
        self.path = rig.directory / f"{name}.toml"
        self.run_dir = rig.memory / name
        self.node = {
            "name": name,
            "listen": f"127.0.0.1:{rig.port()}",
            "run_dir": str(self.run_dir),
            # The default is left out, since the last release does not know this key.
            **({} if rig.server == "nbdkit" else {"server": rig.server}),
            **(node or {}),
        }
        self.cache = {
            "device": f"{name}-cache.img",
            "size": "32MiB",
            "memory": "16MiB",
            **(cache or {}),
        }
        self.volumes = [{"name": "data", **volume} for volume in volumes or [{}]]
        for volume in self.volumes:
            if "backing" not in volume:
                volume["backing"] = rig.disk(f"{name}-disk{self.volumes.index(volume)}.img", size)
        self.pair = pair and {"secret_file": "pair.secret", **pair}
        (rig.directory / "pair.secret").write_text("not much of a secret\n")
        self.socket = None
        self.save()

    def save(self):
        text = toml_table("[node]", self.node) + toml_table("[cache]", self.cache)
        for volume in self.volumes:
            text += toml_table(
                "[[volume]]", {key: value for key, value in volume.items() if key != "power"}
            )
            text += toml_table("[volume.power]", volume["power"]) if "power" in volume else ""
        self.path.write_text(text + (toml_table("[pair]", self.pair) if self.pair else ""))

    @property
    def disk(self):
        return Path(self.volumes[0]["backing"])

    def uri(self, volume="data"):
        return (
            f"nbd+unix:///{volume}?socket={self.socket}"
            if self.socket
            else f"nbd://{self.node['listen']}/{volume}"
        )

    def command(self):
        if sanitized := os.environ.get("DORMOUSE_SANITIZED_BUILD"):
            # A node exits without joining its threads, on purpose.
            options = f"report_thread_leaks=0:suppressions={ROOT}/tests/rig/tsan.supp"
            # TSan guesses the size of a plugin's thread-local block from its address, and dies when
            # the guess is wrong. Without the guess, it tracks the block like any other allocation.
            options += ":intercept_tls_get_addr=0"
            start = ["setarch", "-R", "env", f"TSAN_OPTIONS={options}"]
            if self.node.get("server") == "builtin":
                return [*start, ROOT / sanitized / "bin/dormouse", "serve", "-c", self.path]
            runtime = run("gcc", "-print-file-name=libtsan.so").strip()
            start += [f"LD_PRELOAD={runtime}", "nbdkit"]
            plugin = ROOT / sanitized / "lib/nbdkit-dormouse-plugin.so"
        elif self.socket:
            start, plugin = ["nbdkit"], PLUGIN
        else:
            return [DORMOUSE, "serve", "-c", self.path]
        host, port = self.node["listen"].split(":")
        return [
            *start,
            "-f",
            *(["-U", self.socket] if self.socket else ["-i", host, "-p", port]),
            plugin,
            f"config={self.path}",
        ]

    def start(self):
        if self.socket:
            self.socket.unlink(missing_ok=True)
        self.process = self.rig.spawn(self.name, *self.prefix, *self.command())

        def answers():
            assert self.process.poll() is None, self.log()
            return (
                subprocess.run(
                    [DORMOUSE, "status", "-c", self.path], capture_output=True
                ).returncode
                == 0
            )

        wait_for(answers)
        return self

    def do(self, *arguments, **options):
        return run(DORMOUSE, *arguments, "-c", self.path, **options)

    def status(self):
        return json.loads(self.do("status", "--json"))

    def volume(self, index=0):
        return self.status()["volumes"][index]

    def await_status(self, condition):
        return wait_for(lambda: condition(status := self.status()) and status, what=self.status)

    def await_role(self, role):
        return self.await_status(lambda status: status["role"] == role)

    def log(self):
        return self.rig.logs()[f"{self.name}.log"]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def lose_memory(self):
        self.kill()
        shutil.rmtree(self.run_dir)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(60) == 0, self.log()


class Etcd:
    def __init__(self, rig, host="127.0.0.1", scheme="http", arguments=(), prefix=()):
        self.rig = rig
        self.url = f"{scheme}://{host}:{rig.port()}"
        peers = f"http://127.0.0.1:{rig.port()}"
        self.command = [*prefix, "etcd", "--data-dir", rig.memory / "etcd", *arguments]
        for option in ("--listen-client-urls", "--advertise-client-urls"):
            self.command += [option, self.url]
        for option in ("--listen-peer-urls", "--initial-advertise-peer-urls"):
            self.command += [option, peers]
        self.command += [
            "--initial-cluster",
            f"default={peers}",
            "--heartbeat-interval=20",
            "--election-timeout=200",
        ]
        self.start()

    def start(self):
        def announcements():
            return self.rig.logs().get("etcd.log", "").count("ready to serve client requests")

        before = announcements()
        self.process = self.rig.spawn("etcd", *self.command)
        wait_for(lambda: announcements() > before, what=self.rig.logs)

    def stop(self):
        self.process.kill()
        self.process.wait()
