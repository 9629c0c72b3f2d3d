"""Load from fio, and how results are shown."""

import json
import statistics

from rig.nodes import MiB, run

SPAN = 256 * MiB


def fio_command(uri, *options):
    return [
        "fio",
        "--name=bench",
        "--thread",  # or a killed fio leaves its worker behind
        "--ioengine=nbd",
        f"--uri={uri}",
        "--bs=4k",
        f"--size={SPAN}",
        "--verify_state_save=0",
        *options,
    ]


def iops(uri, job, seconds):
    report = run(
        *fio_command(uri, *job, "--time_based", f"--runtime={seconds}", "--output-format=json")
    )
    result = json.loads(report[report.index("{") :])["jobs"][0]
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
