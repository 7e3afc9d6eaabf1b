"""Time and peak memory of each public operation as the cohort grows: ./run bench scaling.py -s"""

import time
import tracemalloc

import pandas as pd
import pytest
from cohorts import joined, registry

import fasthaz as fh

FORMULA = "I(age - 70) + sex + stage"


def operations(size):
    frame, results = registry(size), {}
    yield "Cohort", lambda: results.update(cohort=joined(frame))
    cohort = results["cohort"]
    yield "fit", lambda: results.update(model=fh.fit(cohort, FORMULA, structure="AFT"))
    model = results["model"]
    yield "fit, spline", lambda: fh.fit(cohort, FORMULA, baseline=fh.Spline(4))
    yield (
        "fit, frailty and sandwich",
        lambda: fh.fit(cohort, FORMULA, structure="AFT", correction="frailty", robust=True),
    )
    yield "compare", lambda: fh.compare([model])
    yield "predict, one time", lambda: model.predict(frame, [5])
    yield "net_survival, standardised", lambda: model.net_survival([1, 5], by="sex", standard="ICSS1")
    yield "restricted_mean", lambda: model.restricted_mean([5])
    yield "contrast", lambda: model.contrast([5], "stage", "IV", "I")
    yield "hazard_ratio", lambda: model.hazard_ratio([5], "stage", "IV", "I")
    yield "life_years_lost", lambda: model.life_years_lost([5])
    yield "explained_variation", model.explained_variation
    yield "ranks_explained", lambda: fh.ranks_explained(cohort.time, cohort.event, cohort.rate)
    for estimator in (fh.pohar_perme, fh.ederer2, fh.kaplan_meier, fh.crude_probability):
        yield estimator.__name__, lambda estimator=estimator: estimator(cohort, [5])
    yield "log_rank", lambda: fh.log_rank(cohort, "sex")
    yield "piecewise_hazard", lambda: fh.piecewise_hazard(cohort)
    yield "simulate", lambda: fh.simulate("GH", size, seed=1)


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
def bench_scaling():
    rows = []
    for size in (20_000, 10**5, 10**6, 10**7):  # The first compiles.
        for name, operation in operations(size):
            tracemalloc.start()
            start = time.perf_counter()
            operation()
            rows.append((name, size, time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 2**20))
            tracemalloc.stop()
    table = pd.DataFrame(rows, columns=["operation", "rows", "seconds", "MB"]).query("rows > 20_000")
    table = table.pivot_table(["seconds", "MB"], "operation", "rows", sort=False)
    print("\n" + table.round(2).to_string())
    assert (table["MB", 10**7] < 12 * table["MB", 10**6]).all()
