"""How often the log-rank-type test rejects a true null hypothesis: `python bench/log_rank_level.py [draws]`.

Hospitals are given out at random to colon cancer patients. The last design has groups that differ in age, and so in
their other-cause deaths, with one excess hazard for all.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import fasthaz as fh

DATA = Path(__file__).parents[2] / "shared" / "data"
Design = Callable[[np.random.Generator], fh.Cohort]


def hospitals(
    patients: pd.DataFrame, table: fh.LifeTable, years: float, sizes: np.ndarray, random: np.random.Generator
) -> fh.Cohort:
    frame = patients.assign(group=random.choice(len(sizes), len(patients), p=sizes / sizes.sum()))
    columns = {"diagnosis": "dx", "exit": "exit", "age": "age", "event": "status"}
    return fh.Cohort(frame, **columns, dead=[1, 2], life_table=table, max_time=years)


def by_age(random: np.random.Generator) -> fh.Cohort:
    table = fh.LifeTable(pd.DataFrame({"age": [0, 60, 110], "rate": [0.005, 0.15, 0.15]}))
    group = np.repeat(np.arange(10), 25)
    death = random.exponential(1 / (0.04 + np.where(group < 5, 0.005, 0.15)))
    death = np.minimum(death, 6)
    frame = pd.DataFrame({"group": group, "age": np.where(group < 5, 40, 80), "time": death, "dead": 1})
    return fh.Cohort(frame, time="time", event="dead", age="age", life_table=table, max_time=5)


def designs() -> Iterator[tuple[str, Design]]:
    colon = fh.read(DATA / "patients/colon.dta")[["dx", "exit", "age", "sex", "status", "stage"]]
    table = fh.LifeTable.read(DATA / "life_tables/popmort.dta")
    young = colon.query("stage == 'Localised' and age < 70")
    yield "40 equal, 1 year", partial(hospitals, young, table, 1, np.ones(40))
    yield "20 from 1 to 300 in size, 1 year", partial(hospitals, young, table, 1, np.geomspace(1, 300, 20))
    yield "2, one with 3% of patients, 1 year", partial(hospitals, young, table, 1, np.array([3, 97]))
    yield "5 equal, 1 year", partial(hospitals, young, table, 1, np.ones(5))
    yield (
        "10 equal, 200 of any age, 10 years",
        partial(hospitals, colon.sample(200, random_state=1), table, 10, np.ones(10)),
    )
    yield "10 that differ in age", by_age


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    draws = int(sys.argv[1]) if sys.argv[1:] else 1000
    for name, design in designs():
        random = np.random.default_rng(1)
        p = np.array([fh.log_rank(design(random), "group").p_value for _ in range(draws)])
        print(f"{name:<40} p < 0.05: {np.mean(p < 0.05):.1%}   p < 0.001: {np.mean(p < 0.001):.1%}", flush=True)
