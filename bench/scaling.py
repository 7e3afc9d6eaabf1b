"""Time and peak memory of each public operation as the cohort grows: ./run bench scaling.py -s"""

import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from cohorts import claim_memory, joined, registry

import fasthaz as fh

FORMULA, PLAIN, PH = "I(age - 70) + sex + stage", "age + sex + stage", {"structure": "PH", "baseline": "weibull"}


def operations(size, folder):
    """Each one's name and work. A later one may use what an earlier one has `made`."""
    random, made = np.random.default_rng(0), {}
    frame = registry(size).assign(area=random.integers(100, size=size))
    frame["grade"] = pd.Series(random.integers(3, size=size)).mask(random.random(size) < 0.15)

    def keeping(name, work):
        return name, lambda: made.update({name: work()})

    frame.to_parquet(folder / "patients.parquet")
    yield "read", lambda: fh.read(folder / "patients.parquet")
    yield keeping("Cohort", lambda: joined(frame))
    cohort = made["Cohort"]
    yield keeping("fit, AFT", lambda: fh.fit(cohort, FORMULA, structure="AFT"))
    yield "fit, spline", lambda: fh.fit(cohort, FORMULA, baseline=fh.Spline(4))
    yield keeping("fit, smooth", lambda: fh.fit(cohort, PLAIN, baseline="smooth"))
    yield (
        "fit, frailty and sandwich",
        lambda: fh.fit(cohort, FORMULA, structure="AFT", correction="frailty", robust=True),
    )
    yield keeping("fit, random", lambda: fh.fit(cohort, FORMULA, random="area", **PH))
    yield keeping("fit, cure", lambda: fh.fit(cohort, FORMULA, cure="mixture", **PH))
    yield "fit_by_group", lambda: fh.fit_by_group(cohort, "I(age - 70) + stage", by="sex", workers=1, **PH)
    yield "select", lambda: fh.select(cohort, FORMULA, baseline="loglogistic")
    model = made["fit, AFT"]
    yield "check", model.check
    yield "compare", lambda: fh.compare([model])
    yield "save and load", lambda: (model.save(folder / "model.json"), fh.load(folder / "model.json"))
    yield "predict, one time", lambda: model.predict(frame, [5])
    yield "net_survival, standardised", lambda: model.net_survival([1, 5], by="sex", standard="ICSS1")
    yield "net_survival, smooth", lambda: made["fit, smooth"].net_survival([1, 5], by="sex")
    for name in ("restricted_mean", "marginal_hazard", "all_cause_survival", "crude_probability", "life_years_lost"):
        yield f"model.{name}", partial(getattr(model, name), [5])
    yield "survival_quantile", lambda: model.survival_quantile([0.25])
    yield "life_expectancy", lambda: model.life_expectancy(cured_after=10)
    yield "contrast", lambda: model.contrast([5], "stage", "IV", "I")
    yield "hazard_ratio", lambda: model.hazard_ratio([5], "stage", "IV", "I")
    yield "avoidable_deaths", lambda: model.avoidable_deaths([5], "stage", "I")
    yield "cure_fraction", made["fit, cure"].cure_fraction
    yield "uncured_median", made["fit, cure"].uncured_median
    yield "random_effects", made["fit, random"].random_effects
    yield "explained_variation", model.explained_variation
    yield "explained_by_variable", lambda: model.explained_by_variable(["age"])
    yield "ranks_explained", lambda: fh.ranks_explained(cohort.time, cohort.event, cohort.rate)
    for estimator in (fh.pohar_perme, fh.ederer2, fh.kaplan_meier, fh.crude_probability):
        yield estimator.__name__, partial(estimator, cohort, [5])
    yield "log_rank", lambda: fh.log_rank(cohort, "sex")
    yield "piecewise_hazard", lambda: fh.piecewise_hazard(cohort)
    yield "smr", lambda: fh.smr(cohort, by="sex")
    yield "survival_table", lambda: fh.survival_table(cohort, [1, 5], by=["area", "stage"], standard="ICSS1")
    yield "impute, 2 draws", lambda: fh.impute(cohort, f"{PLAIN} + grade", draws=2, seed=1)
    yield "plot.survival_check", lambda: fh.plot.survival_check(model)
    yield "report", lambda: fh.report(model, folder / "report.html")
    yield "simulate", lambda: fh.simulate("GH", size, seed=1)


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
def bench_scaling(tmp_path):
    rows = []
    for size in (20_000, 10**5, 10**6, 10**7):  # The first compiles.
        for name, operation in operations(size, tmp_path):
            if size >= 10**6:
                claim_memory(1 + 3 * size // 10**7)
            tracemalloc.start()
            start = time.perf_counter()
            operation()
            rows.append((name, size, time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 2**20))
            tracemalloc.stop()
    table = pd.DataFrame(rows, columns=["operation", "rows", "seconds", "MB"]).query("rows > 20_000")
    table = table.pivot_table(["seconds", "MB"], "operation", "rows", sort=False)
    print("\n" + table.round(2).to_string())
    assert (table["MB", 10**7] < 12 * table["MB", 10**6]).all()
