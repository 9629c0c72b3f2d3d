"""Marks that say with which of a node's two NBD servers a test runs. See conftest.py."""

import pytest

on_both_servers = pytest.mark.servers("nbdkit", "builtin")
only_on_nbdkit = pytest.mark.servers("nbdkit")
only_on_builtin = pytest.mark.servers("builtin")
