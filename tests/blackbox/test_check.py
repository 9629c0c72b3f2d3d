"""`dormouse check` foresees what would fail the start, and changes nothing."""

import os
import socket
import subprocess

import pytest
from rig.etcd_setups import post
from rig.load import connect
from rig.nodes import DORMOUSE, Etcd, MiB, Node, run


def problems(node):
    done = subprocess.run([DORMOUSE, "check", "-c", node.path], capture_output=True, text=True)
    lines = [line for line in done.stdout.splitlines() if line.startswith("PROBLEM")]
    assert done.returncode == bool(lines), done.stdout + done.stderr
    return "\n".join(lines)


def files(rig):
    paths = [*rig.directory.iterdir(), *rig.memory.rglob("*")]
    return {
        path: path.is_file() and (path.stat().st_mtime_ns, path.read_bytes())
        for path in paths
        if path.suffix != ".log"
    }


def with_dirty_data(rig):
    node = rig.single(size=MiB, volumes=[{}, {"name": "second"}])
    for name in ("data", "second"):
        connect(node.uri(name)).pwrite(b"dirty", 0)
    return node


def swap_disks(node):
    first, second = node.volumes
    first["backing"], second["backing"] = second["backing"], first["backing"]


@pytest.mark.parametrize(
    "mistake,stopped,running",
    [
        (swap_disks, "is not the disk", "would not take another disk"),
        (lambda node: node.volumes.pop(), 'dirty data for volume "second"', "has left the file"),
        (lambda node: node.cache.update(device="typo.img"), "correct the path", "no longer"),
        (lambda node: node.cache.update(memory="900TiB"), "of memory", "of memory"),
        (lambda node: node.node.update(run_dir="a.toml/run"), "not a directory", "not a directory"),
        (lambda node: node.node.update(http=node.node["listen"]), "the port of", "the port of"),
        (lambda node: node.node.update(on_demote=["./gone"]), "on_demote", "on_demote"),
        (lambda node: node.node.update(on_promote=["no-such-hook"]), "PATH", "PATH"),
        (lambda node: node.node.update(tls_psk="gone.psk"), "node.tls_psk", "node.tls_psk"),
        (
            lambda node: node.volumes.append({"name": "new", "backing": "gone.img"}),
            "gone.img",
            "gone.img",
        ),
    ],
)
def test_a_mistake_is_found_beside_the_running_node_and_after_it(rig, mistake, stopped, running):
    node = with_dirty_data(rig)
    assert problems(node) == ""
    mistake(node)
    node.save()
    assert running in problems(node)
    node.kill()
    before = files(rig)
    assert stopped in problems(node)
    assert files(rig) == before


def test_a_killed_node_passes_until_its_disk_is_changed_behind_the_cache(rig):
    node = with_dirty_data(rig)
    node.kill()
    before = files(rig)
    assert problems(node) == ""
    assert files(rig) == before
    node.start().stop()
    node.disk.write_bytes(os.urandom(MiB))
    assert "changed behind the cache" in problems(node)


def test_another_nodes_run_dir_and_cache(rig):
    node = rig.single()
    twin = Node(rig, "twin", node={"run_dir": str(node.run_dir)}, cache={"device": "a-cache.img"})
    found = problems(twin)
    assert "another node is using" in found and "is in use" in found


def test_a_run_dir_that_is_too_small_or_read_only(rig, root):
    small = rig.directory / "small"
    small.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=256k", "tmpfs", small)
    try:
        node = Node(rig, "a", node={"run_dir": str(small / "run")})
        assert "node.run_dir: no room" in problems(node)
        run("mount", "-o", "remount,ro,size=64m", small)
        assert "node.run_dir: cannot write" in problems(node)
    finally:
        run("umount", "--lazy", small)


def test_what_a_pair_needs(rig, etcd):
    first, second = rig.pair(etcd, start=False)
    second.do("format")
    second.start()
    assert problems(first) == ""
    assert "node" in (found := problems(second)) and "not-serving:" in found
    with socket.create_server(("127.0.0.1", int(first.pair["listen"].split(":")[1]))):
        assert "pair.listen" in problems(first)
    first.pair.update(fence_command=["./gone"], secret_file="gone")
    first.pair.update(etcd_user="me", etcd_password_file="gone")
    first.save()
    found = problems(first)
    for key in ("pair.fence_command", "pair.secret_file", "pair.etcd_password_file"):
        assert key in found


def test_an_etcd_that_answers_but_takes_no_writes(rig):
    etcd = Etcd(rig, arguments=["--quota-backend-bytes", "1"])
    assert b"space exceeded" in post(etcd.url, "/v3/kv/put", '{"key": "YQ=="}')[1]
    node, _ = rig.pair(etcd, start=False)
    assert "etcd" in problems(node)
