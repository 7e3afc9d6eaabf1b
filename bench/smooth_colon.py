"""The smooth and GH models of the colon data, against Pohar-Perme and on patients whom they have not seen."""

import warnings

import numpy as np
import pandas as pd
from cohorts import cohort, shared

import fasthaz as fh

MODELS = {"smooth": {"formula": "age + sex + stage", "baseline": "smooth"}, "GH": {"formula": "agec + sex + stage"}}
TIMES, BY = [0.25, 1, 2, 5], ["stage", "band"]


def held_out(model, frame):
    """The log-likelihood of other patients."""
    rows = frame.groupby("time")
    hazard, survival = (
        pd.concat([model.predict(own, [time], kind=kind)["estimate"].set_axis(own.index) for time, own in rows])
        for kind in ("hazard", "survival")
    )
    return (frame["dead"] * np.log(frame["rate"] + hazard) + np.log(survival)).sum()


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    frame = pd.read_csv(shared("patients/colon_with_rates.csv"))
    frame["band"] = np.digitize(frame["age"], [60, 75])
    table = fh.LifeTable.read(shared("life_tables/popmort.dta"))
    joined = fh.Cohort(frame, time="time", event="dead", age="age", diagnosis="year", life_table=table)
    free = fh.pohar_perme(joined, TIMES, by=BY)
    for name, options in MODELS.items():
        model = fh.fit(cohort(frame), **options)
        missed = (
            (model.net_survival(TIMES, by=BY)["estimate"] - free["estimate"]).abs() > 1.96 * free["std_error"]
        ).sum()
        score, check = held_out(fh.fit(cohort(frame[::2]), **options), frame[1::2]), model.check()
        print(
            f"{name}: misses {missed} of {len(free)} cells, AIC {model.aic:.1f}, {score:.1f} on the odd rows; "
            f"check p = {check.p_value:.2g}, passed {check.passed}"
        )
