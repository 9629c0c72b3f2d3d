"""Installing, watching and guarding a node."""

import json
import os
import re
import shutil
import subprocess
import urllib.request

import nbd
import pytest
from rig.load import connect
from rig.nodes import DORMOUSE, ROOT, MiB, Node, form_pair, build_package, run
from rig.servers import on_both_servers, only_on_nbdkit

HOSTILE = 'a"b\\<img src=x onerror=document.write(1)>$(true)'


@pytest.fixture
def watched(rig, etcd):
    volumes = [{"power": {"standby_command": ["true"]}}, {"name": HOSTILE}]
    first, second = rig.pair(etcd, start=False, volumes=volumes)
    first.node["http"] = f"127.0.0.1:{rig.port()}"
    first.save()
    form_pair(first, second)
    first.do("sleep")
    connect(first.uri()).pread(MiB, 0)
    return first, f"http://{first.node['http']}/"


def get(url):
    return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).read().decode()


def test_metrics_alerts_and_the_dashboard_agree(watched):
    _, url = watched
    metrics = get(url + "metrics")
    run("promtool", "check", "metrics", input=metrics)
    assert 'dormouse_read_bytes_total{volume="data",tier="disk"} 1048576' in metrics
    assert 'dormouse_request_seconds_count{operation="read"} 1\n' in metrics
    assert f"volume={json.dumps(HOSTILE)}" in metrics
    assert json.loads(get(url + "status"))["health"] == "safe"

    monitoring = ROOT / "deploy/monitoring"
    run("promtool", "check", "rules", monitoring / "alerts.yml")
    queries = (monitoring / "alerts.yml").read_text() + json.dumps(
        json.loads((monitoring / "grafana.json").read_text())
    )
    assert set(re.findall(r"dormouse_\w+", queries)) <= set(re.findall(r"dormouse_\w+", metrics))
    documented = re.findall(r"`(dormouse_\w+)", (ROOT / "docs/monitoring.md").read_text())
    assert set(documented) == set(re.findall(r"# TYPE (\w+)", metrics))


def test_the_page_shows_the_pair_and_keeps_names_as_text(rig, watched):
    _, url = watched
    quiet = [
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    sandbox = ["--no-sandbox"] if os.geteuid() == 0 else []
    page = run(
        "chromium",
        "--headless",
        *quiet,
        *sandbox,
        "--no-proxy-server",
        f"--user-data-dir={rig.directory}/browser",
        "--virtual-time-budget=1500",
        "--dump-dom",
        url,
    )
    for text in (
        "SAFE: every write",
        "a (this node): active",
        "b: standby",
        "Woken by: read miss",
        "&lt;img src=x",
    ):
        assert text in page
    assert "<img" not in page


@on_both_servers
def test_clients_without_the_key_are_refused_and_the_gateway_speaks_tls(rig):
    good, bad = rig.directory / "good.psk", rig.directory / "bad.psk"
    for path in (good, bad):
        path.write_text(f"host:{os.urandom(32).hex()}\n")
    node = rig.single(node={"tls_psk": str(good)})
    secure = node.uri().replace("nbd://", "nbds://host@")
    for uri in (node.uri(), f"{secure}?tls-psk-file={bad}"):
        with pytest.raises(nbd.Error):
            connect(uri)
    connect(rig.gateway("--tls-psk", good, secure)[0]).pwrite(b"private", 0)
    assert connect(f"{secure}?tls-psk-file={good}").pread(7, 0) == b"private"
    assert good.read_text()[5:-1] not in node.log() + node.do("status", "--json")


@only_on_nbdkit
def test_nbdkit_started_by_hand_without_tls_serves_nobody_who_should_need_it(rig):
    (rig.directory / "keys.psk").write_text(f"host:{os.urandom(32).hex()}\n")
    node = Node(rig, "a", node={"tls_psk": "keys.psk"})
    node.socket = rig.memory / "plain.sock"
    node.do("format")
    with pytest.raises(nbd.Error):
        connect(node.start().uri())
    assert "--tls=require" in node.log()


@on_both_servers
def test_clients_need_a_certificate_from_the_nodes_authority(rig):
    def make(directory, role, *signer):
        (rig.directory / directory).mkdir(exist_ok=True)
        stem = rig.directory / directory / role
        run(
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "rsa:2048",
            "-nodes",
            "-subj",
            f"/CN={role}",
            "-addext",
            "subjectAltName=IP:127.0.0.1",
            "-keyout",
            f"{stem}-key.pem",
            "-out",
            f"{stem}-cert.pem",
            *signer,
        )

    make("pki", "ca")
    for role in ("server", "client"):
        make(
            "pki",
            role,
            "-CA",
            rig.directory / "pki/ca-cert.pem",
            "-CAkey",
            rig.directory / "pki/ca-key.pem",
        )
    make("stranger", "client")
    shutil.copy(rig.directory / "pki/ca-cert.pem", rig.directory / "stranger")
    secure = rig.single(node={"tls_certificates": "pki"}).uri().replace("nbd:", "nbds:")
    assert connect(f"{secure}?tls-certificates={rig.directory}/pki").get_size() == 64 * MiB
    with pytest.raises(nbd.Error):
        connect(f"{secure}?tls-certificates={rig.directory}/stranger")


@pytest.mark.parametrize(
    "allowed,admitted", [("127.0.0.0/8", True), ("127.0.0.2/31", False), ("::1", False)]
)
@on_both_servers
def test_the_allow_list_denies_the_rest(rig, allowed, admitted):
    node = rig.single(node={"allow": [allowed]})
    run("nbdinfo", "--size", node.uri(), fails=not admitted)


@on_both_servers
def test_read_only_volumes_and_a_private_control_socket(rig):
    node = rig.single(volumes=[{"read_only": True}])
    handle = connect(node.uri())
    handle.set_strict_mode(0)
    with pytest.raises(nbd.Error, match="not permitted"):
        handle.pwrite(b"x", 0)
    assert [path.stat().st_mode & 0o077 for path in (node.run_dir, *node.run_dir.iterdir())] == [
        0,
        0,
        0,
    ]


def test_check_says_how_to_mend_each_problem(rig, etcd):
    first, second = rig.pair(etcd, start=False)

    def check(node):
        return subprocess.run([DORMOUSE, "check", "-c", node.path], capture_output=True, text=True)

    own_address, first.node["listen"] = first.node["listen"], "192.0.2.1"
    first.save()
    etcd.stop()
    report = check(first)
    assert report.returncode == 1
    for advice in (
        "dormouse format",
        "will use up to",
        "start the peer",
        "check pair.etcd",
        "TCP will be used",
        "never sleep",
        "set node.allow",
        "node.listen",
    ):
        assert advice in report.stdout
    first.node["listen"] = own_address
    first.save()
    etcd.start()
    second.do("format")
    second.start()
    assert check(first).returncode == 0


def test_the_package_serves_from_outside_the_checkout(rig):
    package = build_package(rig.directory)
    assert {"nbdkit", "libibverbs1", "libnbd0"} <= set(
        run("dpkg-deb", "-f", package, "Depends").split()
    )
    run("dpkg-deb", "-x", package, rig.directory / "root")
    installed = rig.directory / "root/usr"
    plugin_directory = re.search(r"plugindir=/usr/(.*)", run("nbdkit", "--dump-config"))[1]
    assert (installed / plugin_directory / "nbdkit-dormouse-plugin.so").exists()

    node = Node(rig, "a")
    node.do("format")
    node.command = lambda: [installed / "bin/dormouse", "serve", "-c", node.path]
    connect(node.start().uri()).pwrite(b"installed", 0)
    assert str(ROOT) not in open(f"/proc/{node.process.pid}/maps").read()

    commands = re.findall(r"^  ([a-z]+) ", run(DORMOUSE, "--help"), re.M)
    manual = (installed / "share/man/man1/dormouse.1").read_text()
    assert sorted(re.findall(r"^\.TP\n\.B (\w+)$", manual, re.M)) == sorted(commands)
    script = f'. {installed}/share/bash-completion/completions/dormouse; COMP_WORDS=(d promote --ini) COMP_CWORD=2; _dormouse {DORMOUSE}; echo "$COMPREPLY"'
    assert run("bash", "-c", script) == "--initial\n"
