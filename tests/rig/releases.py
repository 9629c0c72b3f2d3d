"""Nodes and gateways that run either this tree's build or the last release's."""

import os
from pathlib import Path

from .nodes import ROOT, Node, run, wait_for

# tests/run builds it.
RELEASED = Path(os.environ.get("DORMOUSE_RELEASED_BUILD", ROOT / "build-released")) / "bin/dormouse"


class UpgradableNode(Node):
    """Runs `program`, which takes effect at the next start. Each build finds its own plugin."""

    program = RELEASED

    def command(self):
        return [self.program, "serve", "-c", self.path]

    def start(self):
        super().start()
        plugin = Path(self.program).resolve().parents[1] / "lib/nbdkit-dormouse-plugin.so"
        assert str(plugin) in Path(f"/proc/{self.process.pid}/maps").read_text()
        return self

    def do(self, *arguments, **options):
        return run(self.program, *arguments, "-c", self.path, **options)


def start_gateway(rig, program, nodes):
    """Returns its URI."""
    path = rig.memory / "gateway.sock"
    uris = [node.uri() for node in nodes]
    process = rig.spawn("gateway", program, "connect", "--socket", path, *uris)
    wait_for(lambda: path.exists() or process.poll() is not None)
    assert path.exists(), rig.logs()["gateway.log"]
    return f"nbd+unix:///?socket={path}"
