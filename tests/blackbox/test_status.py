"""Status never looks better than things are, and answers when it is needed."""

import json
import re
import signal
import subprocess
import urllib.request

import pytest
from rig.load import connect
from rig.nodes import DORMOUSE, ROOT, MiB, Node, await_in_sync, form_pair, run, wait_for


def attempt(node, *arguments):
    return subprocess.run([DORMOUSE, *arguments, "-c", node.path], capture_output=True, text=True)


def check(node):
    """The exit status and the line of `status --check`."""
    done = attempt(node, "status", "--check")
    (line,) = done.stdout.splitlines()
    return done.returncode, line


def kinds(status):
    return [problem["kind"] for problem in status["problems"]]


def await_problem(node, kind):
    status = node.await_status(lambda status: kind in kinds(status))
    assert status["health"] not in ("safe", "single")
    return status["problems"][kinds(status).index(kind)]


def await_no_problem(node):
    status = node.await_status(lambda status: not status["problems"])
    assert status["health"] in ("safe", "single")


def edit(node, old, new):
    text = node.path.read_text()
    assert old in text
    node.path.write_text(text.replace(old, new, 1))


def get(node, route):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return opener.open(f"http://{node.node['http']}/{route}").read().decode()


def test_a_pair_from_well_through_risk_to_an_outage(rig):
    first, second = rig.pair(start=False, pair={"timeout": "5s"})
    first.node["http"] = f"127.0.0.1:{rig.port()}"
    first.save()
    for node in form_pair(first, second):
        await_no_problem(node)
        assert check(node) == (0, "SAFE: every write is on both nodes.")
        assert node.volume()["state"] == "online"
    assert 'dormouse_problems{impact="outage"} 0' in get(first, "metrics")

    second.stop()
    await_problem(first, "peer-absent")
    first.await_role("active")
    assert (check(first)[0], first.volume()["state"]) == (1, "online")
    assert check(second)[0] == 2 and "dormouse serve" in check(second)[1]

    await_in_sync(first, second.start())
    second.kill()
    first.await_status(lambda status: "promote --force" in status["summary"])
    code, line = check(first)
    assert code == 2 and line.startswith("NOT SERVING")
    assert first.volume()["state"] == "offline"
    assert re.search(
        r"^OUTAGE +not-serving: .*^volume .*; offline", first.do("status"), re.M | re.S
    )
    metrics = get(first, "metrics")
    run("promtool", "check", "metrics", input=metrics)
    assert 'dormouse_problem{kind="not-serving",volume="",impact="outage"} 1' in metrics
    assert 'dormouse_volume_state{volume="data",state="offline"} 1' in metrics
    page = run(
        *"chromium --headless --no-sandbox --disable-gpu --no-proxy-server --no-first-run".split(),
        *"--disable-background-networking --disable-component-update --disable-sync".split(),
        f"--user-data-dir={rig.directory}/browser",
        "--virtual-time-budget=1500",
        "--dump-dom",
        f"http://{first.node['http']}/",
    )
    for text in ('id="summary" class="outage"', "Outage: not-serving", "data: offline"):
        assert text in page


def test_a_node_that_does_not_answer_or_cannot_be_found_is_unknown(rig):
    node = rig.single()
    node.process.send_signal(signal.SIGSTOP)
    code, line = check(node)
    assert code == 3 and "did not answer" in line
    node.kill()
    node.path.unlink()
    assert check(node)[0] == 3


@pytest.mark.parametrize(
    "old,new",
    [
        ("memory =", "memroy ="),
        ('"16MiB"', '"16MiB'),
        ("run_dir =", "rundir ="),
        ("[node]", "[node"),
    ],
)
def test_commands_reach_the_node_despite_a_mistake_in_the_file(rig, old, new):
    node = rig.single()
    connect(node.uri()).pwrite(b"dirty", 0)
    edit(node, old, new)
    done = attempt(node, "status", "--json")
    assert json.loads(done.stdout)["role"] == "single"
    assert re.search(r"warning: .*a\.toml, line \d", done.stderr)
    node.do("drain")
    assert node.disk.read_bytes()[:5] == b"dirty"
    assert "a.toml, line" in await_problem(node, "config-invalid")["message"]
    assert check(node)[0] == 1
    assert "a.toml, line" in node.do("reload", fails=True)
    await_problem(node, "reload-failed")
    node.save()
    await_no_problem(node)


def test_an_outage_can_be_ended_with_the_file_gone(rig):
    first, second = rig.pair(pair={"timeout": "5s"})
    edit(first, "[pair]", "[pair")
    first.do("switchover")
    await_in_sync(first, second)
    first.path.unlink()
    second.kill()
    first.await_role("waiting")
    first.do("promote", "--force")
    connect(first.uri()).pwrite(b"served", 0)


def test_a_node_is_found_after_its_name_and_run_dir_have_changed(rig):
    node = rig.single()
    node.node.update(name="renamed", run_dir=str(rig.memory / "elsewhere"))
    node.save()
    done = attempt(node, "status", "--json")
    assert json.loads(done.stdout)["node"] == "a" and str(node.run_dir) in done.stderr
    assert "node.name, node.run_dir" in node.do("reload")
    assert "not running" in Node(rig, "other").do("status", fails=True)


def test_a_failed_hook_is_a_problem_until_it_has_run(rig):
    ready = rig.directory / "ready"
    node = rig.single(node={"on_promote": ["test", "-e", str(ready)]})
    assert "node.on_promote failed" in await_problem(node, "hook-failed")["message"]
    ready.touch()
    node.do("reload")
    await_no_problem(node)


def test_an_expired_etcd_certificate_is_a_problem_until_it_is_renewed(rig):
    key, certificate = rig.directory / "key.pem", rig.directory / "cert.pem"
    request = rig.directory / "request.pem"
    run(
        *"openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=a".split(),
        *("-keyout", key, "-out", request),
    )

    def sign(days):
        certificate.write_text(
            run("openssl", "x509", "-req", "-in", request, "-key", key, "-days", days)
        )

    sign(3)
    files = {"etcd_cert_file": "cert.pem", "etcd_key_file": "key.pem", "etcd_ca_file": "cert.pem"}
    node, _ = rig.pair(start=False, pair={"etcd": [f"https://127.0.0.1:{rig.port()}"], **files})
    node.do("format")
    assert not any("certificate" in kind for kind in kinds(node.start().status()))
    sign(-1)
    assert "pair.etcd_cert_file" in await_problem(node, "certificate-expired")["message"]
    sign(90)
    node.await_status(lambda status: not any("certificate" in kind for kind in kinds(status)))


def test_reload_names_what_waits_for_a_restart_and_status_keeps_saying_so(rig):
    node = rig.single()
    original = node.path.read_text()
    node.cache["memory"] = "16384 KiB"
    node.node.update(threads=64, http="off")
    node.volumes[0].update(mode="WriteBack", read_only="no", power={"idle": 10})
    node.save()
    assert node.do("reload") == "No volume has changed.\n"

    node.cache["memory"] = "32MiB"
    node.node["allow"] = ["127.0.0.1"]
    node.volumes[0].update(mode="write-through", power={"idle": "1h"})
    node.save()
    waiting = 'cache.memory, node.allow, volume.power.idle of "data"'
    assert re.search(f"is write-through now.*restarted: {waiting}", node.do("reload"))
    assert waiting in node.do("reload")
    status = node.status()
    assert (status["health"], kinds(status)) == ("at-risk", ["restart-needed"])
    assert waiting in status["summary"]

    node.path.write_text(original)
    node.do("reload")
    assert node.status()["problems"] == []
    node.save()
    node.do("reload")
    node.stop()
    assert node.start().status()["problems"] == []


def test_reload_notices_a_change_of_any_key(rig):
    """A new key has to be given a value here, and is then covered."""
    node, _ = rig.pair(start=False, pair={"fence_command": ["true"]})
    node.do("format")
    node.start()
    values = {
        "5s": "io_timeout idle max_dirty_age spin_up_time spin_down_time timeout slow_timeout",
        "8MiB": "size memory set_size block_size log_size resync_rate",
        "3": "threads max_spin_ups_per_day spinning_watts spin_up_watts spin_down_watts",
        "0.5": "standby_watts",
        "127.0.0.9": "listen http allow peer etcd",
        "false": "drain_when_alone read_ahead",
        "true": "encrypt",
        "other": "name run_dir on_promote on_demote tls_psk device backing standby_command "
        "wake_command state_command secret_file fence_command etcd_ca_file etcd_cert_file "
        "etcd_key_file etcd_user etcd_password_file",
        "never": "policy",
        "none": "driver",
        "tcp": "transport",
        "mirror": "flush",
        "shared": "topology",
        "builtin" if rig.server == "nbdkit" else "nbdkit": "server",
    }
    value_of = {key: value for value, keys in values.items() for key in keys.split()}
    value_of["listen"] = "127.0.0.8"
    # Those that a reload applies, and one that excludes node.tls_psk.
    left_out = {"volume.name", "volume.mode", "volume.read_only", "volume.size"}
    left_out.add("node.tls_certificates")
    keys = set(run(DORMOUSE, "check", "--list-keys").split()) - left_out
    volume = node.volumes[0]
    tables = {"node": node.node, "cache": node.cache, "pair": node.pair, "volume": volume}
    tables["volume.power"] = volume.setdefault("power", {})
    for key in keys:
        table, _, name = key.rpartition(".")
        tables[table][name] = value_of[name]
    volume["backing"] = "another"
    node.save()
    assert "needs a restart" in node.do("reload", fails=True)
    message = await_problem(node, "restart-needed")["message"]
    assert set(re.findall(r"\b(?:node|cache|volume|pair)\.[a-z_.]+", message)) == keys


def test_reload_notices_a_new_secret_and_a_pair_taken_out(rig):
    node, _ = rig.pair(start=False)
    node.do("format")
    node.start()
    (rig.directory / "pair.secret").write_text("another secret altogether\n")
    assert "pair.secret_file" in node.do("reload")
    node.pair = None
    node.save()
    assert node.do("reload").endswith("restarted: [pair].\n")


def test_reload_says_that_open_connections_can_still_write(rig):
    node = rig.single(size=MiB)
    client = connect(node.uri())
    node.volumes[0]["read_only"] = True
    node.save()
    assert "open (1) can still write" in node.do("reload")
    assert connect(node.uri()).is_read_only() and not client.is_read_only()


def test_the_alert_rules_tell_an_outage_from_a_risk(rig):
    def series(name, value, **labels):
        labels = {"job": "dormouse", "instance": "a", **labels}
        text = ",".join(f'{key}="{value}"' for key, value in labels.items())
        return {"series": f"dormouse_{name}{{{text}}}", "values": f"{value}+0x10"}

    firing = "count by (alertname, severity, kind, volume) (ALERTS{alertstate='firing'})"
    test = {
        "interval": "1m",
        "input_series": [
            series("role", 1, role="active"),
            series("role", 0, role="active", instance="b"),
            series("problem", 0, instance="c"),
            series("problem", 1, kind="disk-hung", volume="one", impact="outage"),
            series("problem", 1, kind="restart-needed", impact="risk"),
            series("problem", 1, kind="peer-syncing", impact="risk"),
            series("volume_state", 1, volume="one", state="offline"),
            series("volume_state", 0, volume="two", state="offline"),
            series("volume_state", 1, volume="two", state="offline", instance="b"),
        ],
        "promql_expr_test": [
            {
                "expr": firing,
                "eval_time": "8m",
                "exp_samples": [
                    {"labels": f"{{{labels}}}", "value": 1}
                    for labels in (
                        'alertname="DormouseOutage",severity="critical",kind="disk-hung",volume="one"',
                        'alertname="DormouseVolumeOffline",severity="critical",volume="one"',
                        'alertname="DormouseAtRisk",severity="warning",kind="restart-needed"',
                    )
                ],
            }
        ],
    }
    path = rig.directory / "alerts-test.yml"
    rules = str(ROOT / "deploy/monitoring/alerts.yml")
    path.write_text(json.dumps({"rule_files": [rules], "tests": [test]}))
    run("promtool", "test", "rules", path)


def test_a_repeated_warning_is_counted_once_it_has_stopped(rig):
    runs = rig.directory / "runs"
    runs.touch()
    node = rig.single(node={"on_promote": ["sh", "-c", f"printf x >>{runs}; exit 1"]})
    await_problem(node, "hook-failed")
    wait_for(lambda: node.do("reload") and runs.stat().st_size >= 30)

    def failures_in_log():
        lines = re.findall(
            r"on_promote failed.*?(?:the last of (\d+) like it.*)?$", node.log(), re.M
        )
        assert len(lines) < 20
        return sum(int(count or 1) for count in lines)

    wait_for(lambda: failures_in_log() == runs.stat().st_size, what=node.log)


def test_settings_that_a_failover_would_change_are_a_problem_on_both_nodes(rig):
    nodes = rig.pair(pair={"timeout": "5s"})
    for changed in nodes:
        changed.volumes[0]["read_only"] = True
        changed.save()
        changed.do("reload")
        for node in nodes:
            if changed is nodes[0]:
                message = await_problem(node, "settings-differ")["message"]
                assert 'read_only of volume "data"' in message
            else:
                await_no_problem(node)
