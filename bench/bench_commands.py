"""Whole processes, as a user waits for them."""

import os
import subprocess
import sys

from cohorts import shared


def command(*arguments, **environment):
    subprocess.run(
        [sys.executable, "-m", "fasthaz", *arguments], check=True, capture_output=True, env=os.environ | environment
    )
    return ""


def bench_help(measure):
    measure("fasthaz --help", "fasthaz", 1, lambda: command("--help"))


def bench_fit_command(measure):
    flags = [
        shared("patients/colon_with_rates.csv"),
        "--time=time",
        "--event=dead",
        "--rate=rate",
        "--formula=agec+sex+stage",
    ]
    measure("fasthaz fit, colon", "fasthaz", 15564, lambda: command("fit", *flags), rounds=3)


def bench_report_command(measure, tmp_path):
    files = [shared("patients/colon.dta"), "--life-table", shared("life_tables/popmort.dta"), "-o", tmp_path / "a.html"]
    flags = (
        "--diagnosis dx --exit exit --age age --event status --dead 1,2 --max-time 10 --by stage --formula "
        "I(age-70)+sex+stage"
    )
    measure("fasthaz report, colon", "fasthaz", 15564, lambda: command("report", *files, *flags.split()), rounds=1)
