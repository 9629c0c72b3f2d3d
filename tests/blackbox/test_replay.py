"""dormouse replay, on traces made here."""

import json
import xml.dom.minidom

import pytest
from rig.nodes import DORMOUSE, GiB, run


def write_trace(rig, rows):
    path = rig.directory / "trace.csv"
    path.write_text(
        "".join(f"{round(at * 1e7)},host,0,{kind},{offset},4096,0\n" for at, kind, offset in rows)
    )
    return path


def replay(trace, *options):
    return json.loads(run(DORMOUSE, "replay", trace, "--cache-size", "64MiB", "--json", *options))


def test_a_miss_every_20_s_costs_no_more_than_never_sleeping(rig):
    trace = write_trace(rig, [(20 * number, "Read", number * 10 * GiB) for number in range(180)])
    # 18.6 s of sleep repay a wake, and stopping takes 6 s.
    disk = ["--spin-down-time", "6s", "--spin-down-watts", "7.62", "--max-spin-ups-per-day", "0"]
    never, adaptive, fixed = (
        replay(trace, *disk, "--policy", policy) for policy in ("never", "adaptive", "fixed:10s")
    )
    print(adaptive["hdd_joules"] / never["hdd_joules"], fixed["hdd_joules"] / never["hdd_joules"])
    assert adaptive["hdd_joules"] <= 1.02 * never["hdd_joules"] < fixed["hdd_joules"]
    assert never["spin_ups"] == 0 < fixed["spin_ups"]


def test_energy_follows_the_model_and_the_timeline_is_drawn(rig):
    trace = write_trace(
        rig, [(0, "Write", 0), (1000, "Read", 0), (2000, "Read", GiB), (3000, "Write", 0)]
    )
    report = replay(trace, "--policy", "fixed:10s", "--svg", rig.directory / "timeline.svg")
    assert (report["spin_ups"], report["read_hit_ratio"]) == (1, 0.5)
    assert report["hdd_joules"] == pytest.approx(20 * 5 + 3.2 * 11.4 + 2976.8 * 0.7, rel=0.005)
    assert (report["always_on_joules"], report["ssd_joules"]) == pytest.approx(
        (15000, 3000), rel=0.001
    )
    assert (
        len(xml.dom.minidom.parse(str(rig.directory / "timeline.svg")).getElementsByTagName("rect"))
        == 4
    )


@pytest.mark.parametrize(
    "line",
    [
        "5,host,0,Erase,0,512,0",
        "5,host,0,Read,-1,512,0",
        "5,host",
        "#VALUE!,host,0,Read,0,512,0",
        "5,host,1,Read,0,512,0",
        "1.2E+17,host,0,Read,0,512,0",
    ],
)
def test_a_malformed_line_is_named(rig, line):
    trace = write_trace(rig, [(0, "Read", 0)])
    trace.write_text(trace.read_text() + "\n" + line)
    assert "trace.csv: line 3: " in run(
        DORMOUSE, "replay", trace, "--cache-size", "64M", fails=True
    )
