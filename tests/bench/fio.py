"""Load from fio, and how results are shown."""

import json
import statistics

from rig.nodes import MiB, run

SPAN = 256 * MiB


def fio_command(uri, *options):
    """Without a URI, the options must name a file and an I/O engine."""
    return [
        "fio",
        "--name=bench",
        "--thread",  # or a killed fio leaves its worker behind
        *(["--ioengine=nbd", f"--uri={uri}"] if uri else []),
        "--bs=4k",
        f"--size={SPAN}",
        "--verify_state_save=0",
        *options,
    ]


def timed_job(uri, job, seconds):
    """Returns fio's report, with all of the job's threads added together."""
    timing = ["--time_based", f"--runtime={seconds}"]
    report = run(*fio_command(uri, *job, *timing, "--group_reporting", "--output-format=json"))
    return json.loads(report[report.index("{") :])["jobs"][0]


def iops(uri, job, seconds):
    result = timed_job(uri, job, seconds)
    return result["read"]["iops"] + result["write"]["iops"]


def write_and_check(uri, *options):
    run(
        *fio_command(
            uri,
            "--rw=write",
            "--bs=256k",
            "--iodepth=8",
            "--verify=crc32c",
            "--verify_fatal=1",
            *options,
        )
    )


def spread(values):
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"
