"""Data and slow, obvious twins that the tests share."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fasthaz as fh

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
FORMULA = "agec + sex + w"
DATED_FLAGS = ["--diagnosis=dx", "--exit=exit", "--age=age", "--event=dead", "--life-table=us"]


def shared(relative):
    """A file of the public data and reference results, which lie beside the project and may be absent."""
    if not (SHARED / relative).exists():
        pytest.skip(f"../shared/{relative} is absent; its licence does not let the project hold a copy")
    return SHARED / relative


def published_cohort(name, **options):
    path = shared(f"data/patients/{name}")
    if name == "dataFGH.txt":
        frame = fh.read(path, names=["agec", "sex", "TTT", "rate", "cumhaz", "status", "time"])
        return fh.Cohort(frame, time="time", event="status", rate="rate", cumhaz="cumhaz")
    if name.startswith("data"):
        return fh.Cohort(path, time="surv.time", event="status", rate="rate")
    return fh.Cohort(path, **({"time": "time", "event": "dead", "rate": "rate", "cumhaz": "cumhaz"} | options))


def simulated(size=3000, seed=1, shape=(1.0, 0.4, 5.0), time=(0.06, 0.3, -0.4), level=(0.04, 0.2, 0.5), end=5.0):
    """A general hazard cohort, drawn without the library. Each patient has a constant population rate."""
    random = np.random.default_rng(seed)
    x = np.column_stack([random.uniform(-30, 15, size), random.integers(2, size=(size, 2))])
    a, b, (sigma, kappa, alpha) = x @ time, x @ level, shape
    cumulative = np.minimum(random.exponential(size=size) * np.exp(a - b), 30)
    disease = sigma * (-np.log(-np.expm1(np.log1p(-np.exp(-cumulative)) / alpha))) ** (1 / kappa) * np.exp(-a)
    rate = 0.03 * np.exp(0.08 * x[:, 0])
    other, censoring = random.exponential(1 / rate), np.minimum(end, random.exponential(4 * end, size))
    exit = np.minimum.reduce([disease, other, censoring])
    frame = pd.DataFrame(x, columns=["agec", "sex", "w"])
    frame["stage"] = random.choice(["I", "II", "III"], size)
    return frame.assign(
        time=exit, dead=1 * (exit < censoring), cause=1 * (exit == disease), rate=rate, cumhaz=rate * exit
    )


def cohort_of(frame, **options):
    return fh.Cohort(frame, **({"time": "time", "event": "dead", "rate": "rate"} | options))


@functools.cache
def fitted():
    return fh.fit(cohort_of(simulated(), cumhaz="cumhaz"), FORMULA)


def plain_hazards(params, frame, time, structure="GH"):
    """The excess hazard and its integral under an EW baseline, straight from the formulas."""
    values = dict(params.items())

    def part(name):
        return sum(
            v * (1 if term == "Intercept" else frame[term].to_numpy()) for (p, term), v in values.items() if p == name
        )

    a = part("time")
    b = part("level") + (a if structure == "AFT" else 0)
    sigma, kappa, alpha = (values.get(("baseline", name), 1.0) for name in ("sigma", "kappa", "alpha"))
    u = time * np.exp(a)
    whole_z = (u / sigma) ** kappa
    z = np.minimum(whole_z, 500)  # Past this the tail is a Weibull's.
    log_weibull = np.where(z < 1, np.log(-np.expm1(-z)), np.log1p(-np.exp(-np.maximum(z, 1))))
    survival = -np.expm1(alpha * log_weibull)
    density = alpha * kappa * whole_z / u * np.exp((alpha - 1) * log_weibull - z)
    return density / survival * np.exp(b), (whole_z - z - np.log(survival)) * np.exp(b - a)


def plain_loglik(params, frame, structure="GH"):
    hazard, cumulative = plain_hazards(params, frame, frame["time"].to_numpy(), structure)
    return float((frame["dead"] * np.log(frame["rate"] + hazard) - cumulative).sum())


def gradient(function, point, step=1e-4):
    """Fourth-order central differences, one row for each coordinate."""

    def along(move):
        near, far = (
            function(point + move) - function(point - move),
            function(point + 2 * move) - function(point - 2 * move),
        )
        return (8 * near - far) / (12 * step)

    return np.array([along(move) for move in step * np.eye(len(point))])


def python(code, cwd=None, **environment):
    """The output of `code` in a new process."""
    prelude = f"import sys; sys.path.insert(0, {str(ROOT / 'tests')!r})\n"
    done = subprocess.run(
        [sys.executable, "-c", prelude + code],
        env=os.environ | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def command(*arguments):
    from typer.testing import CliRunner

    from fasthaz._cli import app

    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def registry(size=400, seed=1, whole_days=True):
    """Patients as a registry holds them: dates, age, sex and a status."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"sex": random.choice(["Male", "Female"], size), "age": random.integers(50, 96, size)})
    frame["stage"] = random.choice(["I", "II", "III"], size)
    frame["dx"] = pd.Timestamp("1995-01-01") + pd.to_timedelta(random.integers(3650, size=size), unit="D")
    death = random.exponential(1 / (0.1 * frame["stage"].str.len() + 0.02 * np.exp(0.09 * (frame["age"] - 70))))
    time = np.minimum(death, random.uniform(2, 9, size))
    days = np.ceil(time * 365.25)
    frame["exit"] = frame["dx"] + pd.to_timedelta(days, unit="D")
    return frame.assign(time=days / 365.25 if whole_days else time, dead=1 * (time == death))


def dated_cohort(data, **options):
    columns = {"diagnosis": "dx", "exit": "exit", "age": "age", "event": "dead", "life_table": fh.LifeTable.us()}
    return fh.Cohort(data, **(columns | options))


def colon():
    table = fh.LifeTable.read(shared("data/life_tables/popmort.dta"))
    return dated_cohort(shared("data/patients/colon.dta"), event="status", dead=[1, 2], life_table=table, max_time=10)


def plain_cumhaz(frame, times):
    """Each patient's US population hazard up to each time, by summing the overlap with every cell."""
    rates = fh.LifeTable.us().to_frame().set_index(["sex", "year", "age"])["rate"]
    result = []
    for row in frame.itertuples():
        year = row.dx.year + (row.dx.day_of_year - 1) / (365 + row.dx.is_leap_year)
        cuts = np.unique(np.concatenate([[0], np.arange(1, 16) - row.age % 1, np.arange(1, 16) - year % 1]))
        middles = (cuts[1:] + cuts[:-1]) / 2
        cells = [(row.sex.lower(), min(int(year + t), 2014), min(int(row.age + t), 109)) for t in middles]
        result.append(np.interp(times, cuts, np.concatenate([[0], np.cumsum(rates[cells] * np.diff(cuts))])))
    return np.array(result)
