"""The patients on which everything is timed."""

import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fasthaz as fh

FORMULA = "agec + sex + w"


def shared(relative):
    path = Path(__file__).resolve().parents[2] / "shared" / "data" / relative
    if not path.exists():
        pytest.skip(f"../shared/data/{relative} is absent")
    return path


def claim_memory(gigabytes):
    """Have another process use and free some memory, just before large work is timed.

    A virtual machine gives idle memory back to its host, and then takes seconds to get each gigabyte again.
    """
    subprocess.run([sys.executable, "-c", f"import numpy; numpy.ones({gigabytes} * 2**27)"], check=True)


@functools.lru_cache(maxsize=2)
def patients(size, continuous_w=False, clusters=0):
    """The papers' scenario GH, with Gompertz other-cause rates held constant for each patient.

    With `clusters`, each `hospital` adds an effect with an sd of 0.3 to the level part.
    """
    random = np.random.default_rng(size)
    band = random.choice(3, size, p=[0.25, 0.35, 0.4])
    age = random.uniform(np.array([30, 65, 75])[band], np.array([65, 75, 85])[band])
    frame = pd.DataFrame({"agec": age - 70, "sex": random.integers(2, size=size), "w": random.integers(2, size=size)})
    frame["w"] = random.normal(size=size) if continuous_w else frame["w"]
    a, b = frame.to_numpy() @ [0.1, 0.1, 0.1], frame.to_numpy() @ [0.05, 0.2, 0.25]
    if clusters:
        frame["hospital"] = random.integers(clusters, size=size)
        b = b + random.normal(0, 0.3, clusters)[frame["hospital"]]
    share = -np.expm1(-np.minimum(random.exponential(size=size) * np.exp(a - b), 30))
    rate = 0.02 * np.exp(0.1 * (age - 70))
    death = np.minimum(fh.ew.quantile(share, 1.75, 0.6, 2.5) * np.exp(-a), random.exponential(1 / rate))
    time = np.minimum(death, np.minimum(5, random.exponential(30, size)))
    return frame.assign(time=time, dead=1 * (death == time), rate=rate, cumhaz=rate * time)


def text(labels, codes):
    """A column of strings as pandas 3 holds it."""
    return pd.array(labels, "string[pyarrow]").take(codes)


def cohort(frame, **options):
    return fh.Cohort(frame, **({"time": "time", "event": "dead", "rate": "rate"} | options))


@functools.lru_cache(maxsize=2)
def registry(size, whole_days=True):
    """Ten years of diagnoses, followed for up to ten years."""
    random = np.random.default_rng(size)
    age, stage = random.normal(69, 11, size).clip(20, 95).round(), random.integers(4, size=size)
    death = random.exponential(1 / (0.04 * 2.0**stage + 0.02 * np.exp(0.1 * (age - 70))))
    time = np.minimum(death, random.uniform(4, 10, size))
    frame = pd.DataFrame({"age": age, "dead": 1 * (time == death), "stage": text(["I", "II", "III", "IV"], stage)})
    return frame.assign(
        sex=text(["male", "female"], random.integers(2, size=size)),
        dx=np.datetime64("1995-01-01") + random.integers(3650, size=size).astype("m8[D]"),
        time=np.ceil(time * 365.25) / 365.25 if whole_days else time,
    )


def joined(data):
    return fh.Cohort(data, time="time", event="dead", diagnosis="dx", age="age", life_table=fh.LifeTable.us())
