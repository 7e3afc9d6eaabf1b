"""Rerun the papers' simulations: ./run bench papers.py -s

Each check prints our figures beside the published ones, then asserts what should hold with a different life table.
"""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from cohorts import FORMULA, shared
from loky import get_reusable_executor
from scipy.optimize import brentq

import fasthaz as fh
from fasthaz._fitting.given_values import parameter_values, working_point
from fasthaz._fitting.maximum import maximise
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.samples import Sample
from fasthaz._hazards.registry import specify
from fasthaz._simulation.scenarios import SCENARIOS

REPLICATES = 1000
STRUCTURES = ["PH", "AH", "AFT", "GH"]
CORRECTIONS = {"M1": {}, "M2": {"correction": "constant"}, "M3": {"correction": "frailty"}}
pytestmark = pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")

# Rubio, Remontet, Jewell and Belot (2019), Tables 1 and 2, by the share censored.
THEIR_SD = {
    0.3: [0.405, 0.063, 0.461, 0.013, 0.233, 0.230, 0.003, 0.041, 0.043],
    0.5: [0.457, 0.074, 0.556, 0.016, 0.267, 0.269, 0.004, 0.045, 0.049],
}
THEIR_COVERAGE = {
    0.3: [0.950, 0.946, 0.947, 0.961, 0.949, 0.956, 0.958, 0.951, 0.943],
    0.5: [0.957, 0.948, 0.963, 0.959, 0.957, 0.948, 0.945, 0.956, 0.949],
}
THEIR_GH_SHARE = {
    (1000, 0.3): 0.419,
    (1000, 0.5): 0.328,
    (5000, 0.3): 0.968,
    (5000, 0.5): 0.9,
    (10000, 0.3): 1,
    (10000, 0.5): 0.995,
}
# Rubio, Rachet, Giorgi, Maringe and Belot (2021), Table 1: M1, M2 and M3, with mu before b.
THEIR_MEDIANS = [
    *(1.214, 0.593, 2.315, 0.118, 0.405, -0.030, 0.065, 0.296, 0.159),
    *(1.308, 0.635, 2.106, 0.118, 0.406, -0.001, 0.067, 0.309, 0.152, 0.001),
    *(1.323, 0.546, 2.992, 0.099, 0.134, 0.103, 0.049, 0.198, 0.251, 7.134, 9.072),
]
THEIR_MISMATCH_COVERAGE = [
    *(0.464, 0.934, 0.887, 0.700, 0.711, 0.902, 0.000, 0.449, 0.484),
    *(0.741, 0.845, 0.689, 0.715, 0.717, 0.928, 0.004, 0.352, 0.412, 0.846),
    *(0.978, 0.966, 0.970, 0.913, 0.959, 0.950, 0.948, 0.954, 0.949, 0.853, 0.847),
]


@functools.cache
def design(censored, mismatch=None):
    """England's national rates, and the drop-out that censors this share of patients."""
    options = {
        "life_table": fh.LifeTable.read(shared("life_tables/england_deprivation_region.txt")).select(dep=9, gor=10),
        "mismatch": mismatch,
    }

    def gap(dropout):
        return 1 - fh.simulate("GH", 200_000, dropout=dropout, seed=0, **options).event.mean() - censored

    return options | {"dropout": brentq(gap, 1e-9, 1, xtol=1e-4) if gap(1e-9) < 0 else 0.0}


@functools.cache
def first_study(size, censored):
    return fh.simulation_study("GH", size, replicates=REPLICATES, models=STRUCTURES, progress=False, **design(censored))


def show(title, table):
    print(f"\n{title}\n{table.to_string(index=False, float_format=lambda x: f'{x:.4f}')}")


def in_parallel(function, *arguments):
    pool = get_reusable_executor(2)
    with ThreadPoolExecutor(2) as threads:
        return np.array(
            list(threads.map(lambda seed: pool.submit(function, seed, *arguments).result(), range(REPLICATES)))
        )


@pytest.mark.parametrize("censored", [0.3, 0.5])
def bench_first_paper_table_1(censored):
    study = first_study(5000, censored)
    table = (
        study.summary()
        .query("model == 'GH'")
        .assign(their_sd=THEIR_SD[censored], their_coverage=THEIR_COVERAGE[censored])
    )
    show(f"First paper, Table 1: {study.censored:.1%} censored", table)
    assert table["coverage"].between(0.93, 0.98).all()
    assert (abs(table["empirical_se"] - table["their_sd"]) <= 0.2 * table["their_sd"]).all()
    assert study.choices()["failed"].max() < 0.005 * REPLICATES


@pytest.mark.parametrize(("size", "censored"), THEIR_GH_SHARE)
def bench_first_paper_table_2(size, censored):
    choices = first_study(size, censored).choices()
    show(
        f"First paper, Table 2: n = {size}, {censored:.0%} censored; they chose GH in {THEIR_GH_SHARE[size, censored]}",
        choices,
    )
    if size == 5000:
        assert choices["chosen"].iloc[-1] >= (0.95 if censored == 0.3 else 0.86)


def bench_second_paper_table_1():
    study = fh.simulation_study(
        "GH", 5000, replicates=REPLICATES, models=CORRECTIONS, progress=False, **design(0.3, "wide")
    )
    table = study.summary()[["model", "part", "term", "truth", "median", "coverage"]]
    show(
        f"Second paper, Table 1: {study.censored:.1%} censored",
        table.assign(their_median=THEIR_MEDIANS, their_coverage=THEIR_MISMATCH_COVERAGE),
    )
    show("M4's choices", study.choices())
    chosen = study.estimates.merge(study.fits.query("chosen")[["replicate", "model"]]).query("part != 'correction'")
    chosen["coverage"] = chosen["truth"].between(chosen["lower"], chosen["upper"])
    show(
        "M4", chosen.groupby(["part", "term"], sort=False).agg({"estimate": "median", "coverage": "mean"}).reset_index()
    )
    wald = study.estimates.query("model == 'M3' and part == 'correction'")
    covered = np.abs(np.log(wald["estimate"] / wald["truth"])) <= 1.96 * wald["std_error"] / wald["estimate"]
    show("Coverage of Wald limits on the logarithm", covered.groupby(wald["term"]).mean().reset_index())
    table = table.set_index(["model", "part", "term"]).sort_index()
    assert table.loc[("M1", "level", "agec"), "median"] > 0.055
    assert table.loc[("M1", "level", "agec"), "coverage"] < 0.1
    assert table.loc[("M3", "level", "agec"), "median"] == pytest.approx(0.05, abs=0.003)
    assert (table.loc[("M3", "correction"), "coverage"] > 0.85).all()
    assert study.choices()["failed"].max() < 0.005 * REPLICATES


def shortfall(seed, options, correction):
    """How far the default fit ends below a plain climb from the true values."""
    problem = ModelFrame(
        fh.simulate("GH", 5000, seed=seed, **options), specify(FORMULA, "GH", "ew", correction=correction)
    )
    truth = SCENARIOS["GH"]["params"] | ({"correction": {"mu": 6.5, "b": 10.0}} if correction else {})
    start = working_point(problem.hazard, parameter_values(problem.hazard, truth, "start"))
    return Sample(problem.likelihood).objective(problem.hazard).maximum(start, 1e-6).value - maximise(problem).loglik


@pytest.mark.parametrize(("censored", "mismatch"), [(0.3, None), (0.5, None), (0.3, "wide")])
def bench_default_start(censored, mismatch):
    reached = np.mean(in_parallel(shortfall, design(censored, mismatch), mismatch and "frailty") < 0.005)
    print(
        f"\n{censored:.0%} censored, mismatch {mismatch}: the default start reaches the true start's likelihood in "
        f"{reached:.1%}"
    )
    assert reached >= 0.995


def explained(seed, size):
    warnings.filterwarnings("ignore", ".*recommended from")  # In a worker. The share is about 90%.
    cohort = fh.simulate("GH", size, dropout=0.03, seed=seed)
    model = fh.fit(cohort, FORMULA)
    weighted, specific = model.explained_variation(), model.explained_variation(cause="disease_death")
    return (
        weighted.estimate,
        weighted.lower,
        weighted.upper,
        specific.estimate,
        weighted.disease_deaths,
        specific.disease_deaths,
        weighted.std_error,
    )


def bench_third_paper_weights_and_coverage():
    estimate, lower, upper, specific, weights, deaths, error = in_parallel(explained, 5000).T
    truth = explained(REPLICATES, 2_000_000)[3]
    figures = {
        "sum of weights / disease deaths": weights.sum() / deaths.sum(),
        "mean RE_w": estimate.mean(),
        "mean cause-specific RE": specific.mean(),
        "cause-specific RE of 2 million": truth,
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
        "coverage of ± 1.96 std_error": np.mean(abs(estimate - truth) <= 1.96 * error),
    }
    show("Third paper: n = 5,000", pd.Series(figures).reset_index())
    assert weights.sum() == pytest.approx(deaths.sum(), rel=0.02)
    assert estimate.mean() == pytest.approx(specific.mean(), abs=0.01)
    assert 0.93 <= figures["coverage"] <= 0.97


def bench_third_paper_censoring_on_one_date():
    """Most patients are censored at once, on a day on which others die."""
    frame = fh.simulate("GH", 200_000, seed=1).data
    frame["time"] = np.ceil(frame["time"] * 12) / 12
    cut = (frame["time"] > 1) & (np.random.default_rng(2).random(len(frame)) < 0.9)
    results = []
    for data in (frame, frame.assign(time=frame["time"].mask(cut, 1.0), dead=frame["dead"].mask(cut, 0))):
        cohort = fh.Cohort(
            data,
            time="time",
            event="dead",
            age="age",
            diagnosis="year",
            life_table=fh.LifeTable.us(),
            recode={"sex": {0: "F", 1: "M"}},
        )
        results.append(fh.fit(cohort, FORMULA).explained_variation().estimate)
    print(f"\nRE_w is {results[0]:.4f}, and {results[1]:.4f} with 90% of survivors censored at 1 year")
    assert results[1] == pytest.approx(results[0], abs=0.02)


def bench_third_paper_omitted_stage_and_wrong_forms():
    """The truth is a spline model with non-linear, non-proportional age and non-proportional stage."""
    random = np.random.default_rng(0)
    pool = (
        fh.simulate("GH", 50_000, seed=0)
        .data[["age", "agec", "sex", "year"]]
        .assign(stage=random.choice(list("1234"), 50_000))
    )
    pool["stage"] = "stage " + pool["stage"]
    formula, stages = "agec + I(agec**2) + stage", [f"stage[T.stage {k}]" for k in (2, 3, 4)]
    params = {
        "baseline": {"gamma0": -3.2, "gamma1": 1.0, "gamma2": 0.01},
        "level": {"agec": 0.03, "I(agec ** 2)": 0.0004} | dict(zip(stages, (0.9, 1.9, 3.2), strict=True)),
        "time_varying": {"agec:s1": -0.005}
        | dict(zip([f"{stage}:s1" for stage in stages], (0, -0.05, -0.1), strict=True)),
    }
    truth = fh.Spline(knots=[1], boundary_knots=[0.01, 5], time_varying={"agec": 1, "stage": 1})
    design = {
        "formula": formula,
        "baseline": truth,
        "data": pool,
        "life_table": fh.LifeTable.us(),
        "recode": {"sex": {0: "F", 1: "M"}},
    }
    models = {
        "true form": (formula, {"agec": 1, "stage": 1}),
        "linear age": ("agec + stage", {"agec": 1, "stage": 1}),
        "linear, proportional age": ("agec + stage", {"stage": 1}),
        "no stage": ("agec + I(agec**2)", {"agec": 1}),
    }
    cohorts = [fh.simulate(params, 5000, seed=seed, **design) for seed in range(100)]
    means = pd.Series(
        {
            name: np.mean(
                [
                    fh.fit(c, terms, baseline=fh.Spline(3, time_varying=varying)).explained_variation().estimate
                    for c in cohorts
                ]
            )
            for name, (terms, varying) in models.items()
        }
    )
    show("Third paper: mean RE_w of spline models, 100 cohorts of 5,000", means.reset_index())
    assert means["no stage"] < means["true form"] / 2
    assert (abs(means.iloc[1:3] - means["true form"]) <= 0.02).all()
