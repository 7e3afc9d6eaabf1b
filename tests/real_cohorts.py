"""The three public cohorts, whole and by subgroup, with times as given or rounded."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd

import fasthaz as fh

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
UNITS = {"given": None, "months": 1 / 12, "quarters": 1 / 4, "years": 1.0}
# For each cohort: the covariates besides age, the age to centre at, the clusters, and the subgroups.
DESIGNS = {
    "colon": ("sex + stage", 70, "yydx", {"localised": "stage == 'Localised'", "distant": "stage == 'Distant'"}),
    "melanoma": ("sex + stage", 56, "yydx", {"localised": "stage == 'Localised'", "under 50": "age < 50"}),
    "breast": ("dep", 60, "region", {"over 80": "age >= 80", "under 40": "age < 40"}),
}


@functools.cache
def patients(name):
    """Return one row for each patient, with `time`, `dead`, `age` and the population's `rate` at exit."""
    if name == "breast":
        frame = fh.read(DATA / "patients/ew_breast.dta")
        frame["dep"] = frame["dep"].astype(str).replace({"leastdep": "1", "mostdep": "5"}).astype(float).astype(int)
        regions = {"N West": "n & west", "W Mids": "w mid", "S West": "s & west"}
        options = {"diagnosis": "datediag", "date_format": "stata", "time": "survtime", "event": "dead"}
        options |= {"age": "agediag", "recode": {"region": regions}, "life_table": DATA / "life_tables/popmort_uk.dta"}
    else:
        frame = fh.read(DATA / f"patients/{name}.dta")
        options = {"diagnosis": "dx", "exit": "exit", "age": "age", "event": "status", "dead": [1, 2], "max_time": 10}
        options["life_table"] = DATA / "life_tables/popmort.dta"
    cohort = fh.Cohort(frame, **options)
    data = cohort.data.assign(age=cohort.data[options["age"]].astype(float))
    kept = data[[column for column in ("age", "sex", "stage", "dep", "region", "yydx") if column in data]]
    return pd.DataFrame(kept).assign(time=cohort.time, dead=cohort.event, rate=cohort.rate, cumhaz=cohort.cumhaz)


def cohort(name, subgroup=None, times="given", **options):
    """Return a cohort. Rounded times are put at the middle of their unit, as time_is="completed" would put them."""
    frame = patients(name)
    if subgroup is not None:
        frame = frame.query(DESIGNS[name][3][subgroup])
    unit = UNITS[times]
    if unit is not None:
        frame = frame.assign(time=(np.floor(frame["time"] / unit - 1e-9) + 0.5) * unit)
    return fh.Cohort(frame, time="time", event="dead", rate="rate", cumhaz="cumhaz", **options)


def formula(name, subgroup=None, centred=True):
    others, centre, _, subgroups = DESIGNS[name]
    if subgroup is not None and subgroups[subgroup].startswith("stage"):
        others = "sex"
    return f"I(age - {centre}) + {others}" if centred else f"age + {others}"
