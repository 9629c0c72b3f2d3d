"""The build's check of which folder may include which."""
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "layers.cmake"


@pytest.mark.parametrize(
    "source, header, complaint",
    [
        ("server/node/a.cc", "cache/api/engine.h", None),
        ("cache/write/a.cc", "cache/ssd/log.h", None),
        ("server/node/a.cc", "cache/engine/components.h", "inside the engine"),
        ("replication/role/a.cc", "cache/ssd/log.h", "inside the engine"),
        ("cache/ssd/a.cc", "cache/write/committer.h", "not below it"),
        ("cache/read/a.cc", "cache/write/committer.h", "not below it"),
        ("cache/unlisted/a.cc", "cache/base/result.h", "has no line"),
    ],
)
def test_the_build_refuses_an_include_against_the_layers(tmp_path, source, header, complaint):
    (tmp_path / source).parent.mkdir(parents=True)
    (tmp_path / source).write_text(f'#include "{header}"\n')
    done = subprocess.run(
        ["cmake", f"-DTREE={tmp_path}", "-P", SCRIPT], capture_output=True, text=True
    )
    assert (done.returncode == 0) == (complaint is None)
    assert (complaint or "") in " ".join(done.stderr.split())
