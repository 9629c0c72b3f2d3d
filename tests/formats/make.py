"""Writes this build's fixtures: PYTHONPATH=tests python3 tests/formats/make.py VERSION

Run it once for each new format version. Never replace the fixtures of a released one.
"""

import gzip
import sys
import tempfile
from pathlib import Path

from rig.load import connect, read_all
from rig.nodes import KiB, MiB, Rig

for state in ("clean", "dirty"):
    fixture = Path(__file__).parent / f"{sys.argv[1]}-{state}"
    fixture.mkdir()
    with tempfile.TemporaryDirectory() as directory, Rig(directory) as rig:
        node, peer = rig.pair(size=2 * MiB, cache={"size": "8MiB", "set_size": "64KiB"})
        handle = connect(node.uri())
        for block in range(384):
            handle.pwrite(b"block %09d\n" % block * 256, block * 4 * KiB)
        handle.zero(200 * KiB, 70 * KiB)
        handle.pwrite(b"part of a block", 1900 * KiB + 7)
        handle.flush()
        handle.pwrite(b"a set that skips the log, whole\n" * 4096, 1600 * KiB)
        handle.flush()
        volume = read_all(node.uri(), 2 * MiB)
        if state == "clean":
            node.do("drain")
            peer.stop()
            node.stop()
        else:
            assert node.status()["cache"]["dirty_sets"] > 0
            node.lose_memory()
        parts = {
            "cache": (rig.directory / "a-cache.img").read_bytes(),
            "disk": node.disk.read_bytes(),
            "volume": volume,
        }
    for name, contents in parts.items():
        (fixture / f"{name}.img.gz").write_bytes(gzip.compress(contents, mtime=0))
