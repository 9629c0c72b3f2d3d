import os
import shutil
import sys
import tempfile

import pytest

sys.dont_write_bytecode = True
sys.path.insert(0, os.path.dirname(__file__))

from rig.nodes import DEFAULT_SERVER, Etcd, Rig  # noqa: E402


def pytest_configure(config):
    config.addinivalue_line("markers", "concurrent: also run with the node under a sanitizer")
    config.addinivalue_line("markers", "servers(*names): the values of node.server to run with")


def pytest_generate_tests(metafunc):
    """A marked test runs with each server that it names, and any other test with the default one.

    DORMOUSE_SERVER changes the default, and leaves out the runs with the other server.
    """
    if marker := metafunc.definition.get_closest_marker("servers"):
        chosen = os.environ.get("DORMOUSE_SERVER")
        names = [name for name in marker.args if chosen in (None, name)]
        metafunc.parametrize("server", names)


@pytest.fixture
def server():
    return DEFAULT_SERVER


@pytest.fixture
def rig(server):
    directory = tempfile.mkdtemp(prefix="dormouse-test-", dir="/var/tmp")
    with Rig(directory, server=server) as rig:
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
