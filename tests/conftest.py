import os
import shutil
import sys
import tempfile

import pytest

sys.dont_write_bytecode = True
sys.path.insert(0, os.path.dirname(__file__))

from rig.nodes import Etcd, Rig  # noqa: E402


def pytest_configure(config):
    config.addinivalue_line("markers", "concurrent: also run with the plugin under a sanitizer")


@pytest.fixture
def rig():
    directory = tempfile.mkdtemp(prefix="dormouse-test-", dir="/var/tmp")
    with Rig(directory) as rig:
        yield rig
    logs = rig.logs()
    shutil.rmtree(directory)
    for name, text in logs.items():
        print(f"---- {name}\n{text[-6000:]}" if name != "etcd.log" else "")
        assert "Sanitizer" not in text and "internal check failed" not in text, text


@pytest.fixture
def etcd(rig):
    return Etcd(rig)


@pytest.fixture
def root():
    if os.geteuid() != 0:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("NOT TESTED: this needs root")
