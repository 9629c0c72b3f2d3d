"""The command line and the configuration, with good input and bad."""

import json
import os
import re
import shutil
import subprocess

import pytest
from rig.load import connect, read_all
from rig.nodes import DORMOUSE, ROOT, MiB, Node, run, wait_for


def snapshot(rig):
    files = [*rig.directory.iterdir(), *rig.memory.rglob("*")]
    return {path: path.is_file() and path.read_bytes() for path in files if path.suffix != ".log"}


@pytest.mark.parametrize(
    "old,new,complaint",
    [
        ("memory =", "memroy =", r'line 8: cache.memroy: unknown key; did you mean "memory"'),
        ("[cache]", "[cahce]", r'cahce: unknown key; did you mean "cache"'),
        ('"16MiB"', '"lots"', r'line 8: cache.memory: "lots" is not a size'),
        ('"16MiB"', '"-1GiB"', r"cache.memory: .* is not a size"),
        ('"16MiB"', '"900TiB"', r"needs 900 TiB of memory"),
        ('"32MiB"', '"2MiB"', r"cache.size is 2 MiB, but .* need at least"),
        ("[cache]", "[cache]\nset_size = 100000", r"cache.set_size must be a power of two"),
        ('name = "a"', "", r"node.name: is required"),
        ('name = "a"', 'name = "a', r"a.toml, line 2"),
        (
            'name = "data"',
            'name = "data"\nmode = "write-bakc"',
            r'line 11: volume.mode: .* did you mean "write-back"',
        ),
        ("[[volume]]", "[volume]", r"\[\[volume\]\] is required"),
        ("127.0.0.1:", "127.0.0.1:9", r"node.listen: .* is not an address"),
        ("a-disk0.img", "missing.img", r"volume.backing of \"data\": cannot open .*/missing.img"),
        ("a-cache.img", "/dev/no-such-ssd", r"cache.device: cannot open /dev/no-such-ssd"),
        ("[cache]", '[pair]\netcd = ["https://me:pw@127.0.0.1"]\n[cache]', r"^(?!.*pw@).*no user"),
        (
            "[cache]",
            '[pair]\netcd = ["http://127.0.0.1"]\netcd_ca_file = "ca"\n[cache]',
            r"would not use TLS",
        ),
        ("a-cache.img", "a-disk0.img", r"volume.backing: is the same as cache.device"),
    ],
)
def test_bad_configuration_is_named_and_nothing_is_written(rig, old, new, complaint):
    node = Node(rig, "a", size=MiB)
    node.node.pop("server", None)  # it would shift the line numbers
    node.save()
    node.path.write_text(node.path.read_text().replace(old, new))
    before = snapshot(rig)
    assert re.search(complaint, node.do("format", fails=True))
    node.do("serve", fails=True)
    assert snapshot(rig) == before


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_configuration_as_people_type_it(rig, encoding):
    rig.disk("dísk.img", MiB)
    port = rig.port()
    node = Node(
        rig,
        "a",
        node={"listen": f"localhost:{port}"},
        cache={"size": "0.03125 gib", "memory": 16 * MiB, "set_size": "64K"},
        volumes=[
            {
                "backing": "dísk.img",
                "mode": "WriteThrough",
                "power": {"policy": "FIXED", "idle": "2 min"},
            }
        ],
    )
    node.path.write_bytes(node.path.read_text().replace("\n", "\r\n").encode(encoding))
    node.do("format")
    status = node.start().status()
    assert (status["cache"]["set_bytes"], status["volumes"][0]["mode"]) == (65536, "write-through")
    assert (rig.directory / "a-cache.img").stat().st_size == 32 * MiB
    assert connect(node.uri()).get_size() == MiB


def test_the_reference_lists_exactly_the_real_keys():
    documented = re.findall(
        r"^\| `([a-z_.]+)` \|", (ROOT / "docs/configuration.md").read_text(), re.M
    )
    assert sorted(documented) == sorted(run(DORMOUSE, "check", "--list-keys").split())


def test_serve_never_formats_and_a_second_instance_is_locked_out(rig):
    node = Node(rig, "a")
    assert "dormouse format" in node.do("serve", fails=True)
    assert "not running" in node.do("status", fails=True)
    node.do("format")
    node.start()
    twin = Node(rig, "twin", cache={"device": "a-cache.img"})
    assert "is in use" in twin.do("serve", fails=True)
    assert "is in use" in node.do("format", "--discard-dirty-data", fails=True)
    assert "node.listen" in node.do("serve", fails=True)


def test_format_refuses_to_lose_data_unless_the_loss_is_named(rig):
    node = Node(rig, "a")
    (rig.directory / "a-cache.img").write_bytes(b"precious" + bytes(32 * MiB))
    assert "--overwrite-foreign-data" in node.do("format", fails=True)
    node.do("format", "--overwrite-foreign-data")
    connect(node.start().uri()).pwrite(b"x" * MiB, 0)
    node.kill()
    assert re.search(r"1 MiB of dirty data.*dormouse drain", node.do("format", fails=True))
    node.do("format", "--discard-dirty-data")
    assert read_all(node.start().uri(), MiB) == bytes(MiB)


def test_format_notices_a_mistyped_cache_and_swapped_paths(rig):
    node = rig.single()
    connect(node.uri()).pwrite(b"unflushed", 0)
    node.kill()
    node.cache["device"] = "a-cahce.img"
    node.save()
    before = snapshot(rig)
    assert "correct cache.device" in node.do("format", fails=True)
    assert snapshot(rig) == before
    node.cache["device"] = str(node.disk)
    node.volumes[0]["backing"] = "a-cache.img"
    node.save()
    assert "swapped" in node.do("format", fails=True)


def test_a_stopped_node_that_is_out_of_date_does_not_pass_for_drained(rig):
    first, second = rig.pair(pair={"timeout": "10s"})
    second.stop()
    first.stop()
    assert "not in sync" in second.do("drain", fails=True)
    first.do("drain")


def test_a_shared_disk_without_an_identity_is_known_by_its_place(rig):
    right, wrong = (rig.nbdkit(name, "memory", "64M") for name in ("right", "wrong"))
    shared = {"topology": "shared", "fence_command": ["true"]}
    _, second = rig.pair(volumes=[{"backing": right}], pair=shared)
    second.stop()
    second.volumes[0]["backing"] = wrong
    second.save()
    assert "dormouse rebind" in second.do("serve", fails=True, limit=60)
    second.do("rebind")
    second.start()


@pytest.mark.parametrize("name", ["pair.secret", "shared-disk.img", "etcd", "b-disk.img"])
def test_a_scratch_pair_overwrites_no_file_that_it_did_not_make(rig, name):
    (rig.directory / name).write_text("precious")
    assert name in run(DORMOUSE, "demo", "--dir", rig.directory, fails=True, limit=60)
    assert snapshot(rig) == {rig.directory / name: b"precious"}


def test_a_second_demo_leaves_the_first_alone(rig):
    port = rig.adjacent_ports()
    command = [DORMOUSE, "demo", "--dir", rig.directory, "--port", port]
    demo = rig.spawn("demo", *command)
    try:
        wait_for(lambda: "Ctrl-C" in rig.logs()["demo.log"] or demo.poll() is not None)
        os.kill(int(re.search(r"kill -9 (\d+)", rig.logs()["demo.log"])[1]), 9)
        assert "already" in run(*command, fails=True)
        run(DORMOUSE, "status", "-c", rig.directory / "b.toml")
    finally:
        demo.terminate()
        demo.wait(60)
        run_dir = re.search(
            r'run_dir = "(/dev/shm/dormouse-\w+)/a"', (rig.directory / "a.toml").read_text()
        )[1]
        shutil.rmtree(run_dir, ignore_errors=True)


def test_inspect_and_drain_work_on_a_killed_node(rig):
    node = rig.single()
    connect(node.uri()).pwrite(b"x" * 5000, 123)
    node.kill()
    before = snapshot(rig)
    volume = json.loads(node.do("inspect", "--json"))["volumes"][0]
    assert volume["dirty_ranges"] == [{"offset": 123, "length": 5000}]
    assert snapshot(rig) == before
    node.do("drain")
    assert node.disk.read_bytes()[123:5123] == b"x" * 5000
    assert "0 B dirty" in node.do("inspect")


def test_swapped_disks_are_refused_a_renamed_one_accepted_and_a_copy_rebound(rig):
    node = rig.single(size=MiB, volumes=[{}, {"name": "second"}])
    connect(node.uri()).pwrite(b"dirty", 0)
    node.stop()
    first, second = (volume["backing"] for volume in node.volumes)

    def configure(*backings):
        for volume, backing in zip(node.volumes, backings):
            volume["backing"] = backing
        node.save()

    configure(second, first)
    before = snapshot(rig)
    assert "is not the disk this cache belongs to" in node.do("serve", fails=True)
    assert snapshot(rig) == before
    os.rename(first, first + ".renamed")
    configure(first + ".renamed", second)
    node.start().stop()

    shutil.copy(first + ".renamed", first)
    configure(first, second)
    assert "dormouse rebind" in node.do("serve", fails=True)
    node.do("rebind")
    assert read_all(node.start().uri(), 5) == b"dirty"


def test_a_file_changed_while_stopped_is_not_served_from_the_cache(rig):
    node = rig.single()
    assert read_all(node.uri(), 8 * MiB) == bytes(8 * MiB)
    node.stop()
    with open(node.disk, "r+b") as disk:
        disk.seek(3 * MiB + 17)
        disk.write(b"behind")
    assert connect(node.start().uri()).pread(6, 3 * MiB + 17) == b"behind"


def test_a_full_run_dir_or_backing_file_system_is_survived(rig, root):
    small = rig.directory / "small"
    small.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=256k", "tmpfs", small)
    try:
        node = Node(
            rig,
            "a",
            node={"run_dir": str(small / "run")},
            volumes=[{"backing": rig.disk("small/disk.img", 64 * MiB)}],
        )
        node.do("format")
        assert "node.run_dir: no room" in node.do("serve", fails=True)
        node.node["run_dir"] = str(node.run_dir)
        node.save()
        data = os.urandom(4 * MiB)
        connect(node.start().uri()).pwrite(data, 0)
        assert re.search("No space left.*still dirty", node.do("drain", fails=True))
        assert node.volume()["dirty_bytes"] > 3 * MiB
        run("mount", "-o", "remount,size=8m", small)
        node.do("drain")
        assert node.disk.read_bytes()[: 4 * MiB] == data
    finally:
        run("umount", "--lazy", small)


def test_check_finds_a_mistyped_device_and_a_missing_key_file(rig):
    settings = {"tls_psk": "missing.psk", "http": "Off"}
    node = Node(rig, "a", node=settings, cache={"device": "/dev/disk/by-id/dormouse-test-absent"})
    report = subprocess.run([DORMOUSE, "check", "-c", node.path], capture_output=True, text=True)
    assert re.findall(r"PROBLEM +\w+ +([\w.]+):", report.stdout) == ["node.tls_psk", "cache.device"]
    assert rig.single("b", node={"http": "Off"}).status()["role"] == "single"
