"""The kernels of log-linear hazards, against a plainly written likelihood."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, cohort_of, shared, simulated

import fasthaz as fh
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._hazards.likelihood import Likelihood
from fasthaz._hazards.log_linear import packing, strata
from fasthaz._hazards.registry import specify
from fasthaz._model.model import fitted_of
from fasthaz_kernels.blocks import pack
from fasthaz_kernels.smooth import arranging
from fasthaz_kernels.smooth.basis import Basis

SMOOTH = fh.Smooth(4, nonlinear={"agec": 2}, time_varying={"agec": 2, "w": None}, interactions="agec:sex")
POINTS, MASSES = np.polynomial.legendre.leggauss(12)


def awkward_cohort(size, units):
    """Weights, delayed entry, and a mixture of resolutions, of which 0 is exact."""
    frame, random = simulated(size), np.random.default_rng(0)
    frame = frame.assign(agec=frame["agec"].round(), n=random.integers(1, 4, size), unit=random.choice(units, size))
    unit = frame["unit"].replace(0, np.nan)
    frame["time"] = ((frame["time"] // unit + 0.5) * unit).fillna(frame["time"])
    frame["start"] = frame["time"] * random.uniform(-2, 1, size).clip(0)
    frame["dx"], frame["age"], frame["gender"] = 2000.0, frame["agec"] + 70, frame["sex"] + 1
    options = {"entry": "start", "weights": "n", "age": "age", "diagnosis": "dx", "match": {"sex": "gender"}}
    resolution = "unit" if any(units) else None
    return fh.Cohort(frame, time="time", event="dead", life_table=fh.LifeTable.us(), resolution=resolution, **options)


def plain_rows(hazard, theta, designed):
    """Each row's log-likelihood, from nothing but the log hazard at given times."""
    patients, values = designed
    family, x = hazard.excess, hazard.columns.x(values, np.arange(len(patients)))
    loadings, axis = family.predictor.loadings(theta[: family.size], x), family.predictor.axis

    def excess(times):
        return np.exp((loadings * family.predictor.functions(times)).sum(axis=0))

    def integral(start, end):
        total, cuts = 0.0, np.unique([0.01, 0.1, 10, *axis.time(axis.panels.edges[:-1])])
        for low, high in pairwise(cuts):
            low, high = np.clip(start, low, high), np.clip(end, low, high)
            for point, mass in zip(POINTS, MASSES, strict=True):
                total += (high - low) / 2 * mass * excess(low + (high - low) * (point + 1) / 2)
        return total

    mean, b = hazard.frailty(theta, x)

    def corrected(cumhaz):
        return mean / b * np.log(1 + b * cumhaz) if b else mean * cumhaz

    time, entry, dead, rate, before = (
        patients.time,
        patients.entry,
        patients.event,
        patients.rate,
        patients.cumhaz_before,
    )
    half = 0.0 if patients.resolution is None else dead * patients.resolution / 2
    first, last = np.maximum(time - half, entry), time + half
    cumhaz = np.maximum(before + patients.cumhaz - rate * (time - first), before)
    alive = -integral(entry, first) - (corrected(cumhaz) - corrected(before)) + (cumhaz - before)
    in_interval = corrected(cumhaz + rate * (last - first)) - corrected(cumhaz) + integral(first, last)
    with np.errstate(invalid="ignore"):
        density = np.where(
            half > 0, (1 - np.exp(-in_interval)) / (last - first), mean * rate / (1 + b * cumhaz) + excess(time)
        )
    return patients.weights * (alive + dead * np.log(density))


@pytest.mark.parametrize(
    ("baseline", "size", "correction", "units"),
    [
        (SMOOTH, 2500, None, [0]),
        (SMOOTH, 600, "constant", [0]),
        (SMOOTH, 2500, "frailty", [0, 1 / 12, 1]),
        (SMOOTH, 2500, None, [1]),
        (SMOOTH, 600, None, [0, 1 / 365, 0.25]),
        (fh.Piecewise([0.5, 1, 3], time_varying={"w": None, "agec": [1]}), 600, "frailty", [0, 0.25, 1 / 3]),
        (fh.Piecewise([1, 3], time_varying="w"), 2500, None, [0, 1]),
        ("smooth", 1200, "frailty", [0, 0.5]),
    ],
)
def test_a_pass_is_the_plain_likelihood_and_its_derivatives_are_exact(baseline, size, correction, units):
    """The cohorts of 2,500 have few enough patterns to be pooled, and the automatic model is split into strata."""
    asked = specify(FORMULA, baseline=baseline, correction=correction, correction_formula=correction and "sex")
    frame, random = ModelFrame(awkward_cohort(size, units), asked), np.random.default_rng(1)
    hazard, designed, function = frame.hazard, frame.designed.whole(""), frame.likelihood.function(frame.hazard)
    theta = random.normal(0, 0.05, hazard.size)
    theta[0], theta[hazard.excess.size :] = -1.0, 0.6
    point, scores = function(theta), frame.likelihood.scores(hazard, theta).whole("")[1]
    assert point.value == pytest.approx(plain_rows(hazard, theta, designed).sum(), rel=1e-8)
    assert point.score == pytest.approx(scores.sum(axis=1), abs=1e-4, rel=1e-7)
    step = random.normal(0, 1e-5, hazard.size)
    by_row = (plain_rows(hazard, theta + step, designed) - plain_rows(hazard, theta - step, designed)) / 2
    assert step @ scores == pytest.approx(by_row, rel=1e-6, abs=1e-10)
    for step in random.normal(0, 1e-5, (3, hazard.size)):
        above, below = function(theta + step), function(theta - step)
        assert (above.value - below.value) / 2 == pytest.approx(point.score @ step, rel=1e-6)
        assert (above.score - below.score) / 2 == pytest.approx(point.hessian @ step, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("decimals", [0, 6])
def test_strata_change_nothing(decimals, monkeypatch):
    frame = simulated(4000)
    cohort = cohort_of(frame.assign(agec=frame["agec"].round(decimals)))
    points, counts = [], []
    for least_size in (30, 10**6):
        monkeypatch.setattr(strata, "_LEAST_MEAN_SIZE", least_size)
        model = ModelFrame(cohort, specify("agec * stage + sex + w", baseline="smooth"))
        points.append(model.likelihood.function(model.hazard)(0.03 * np.cos(np.arange(model.hazard.size))))
        counts.append(len(model.likelihood._packed.whole("").strata.factors))
    assert counts == [12, 1]
    assert points[0].value == pytest.approx(points[1].value, rel=1e-13)
    assert points[0].score == pytest.approx(points[1].score, abs=1e-8)
    assert points[0].hessian == pytest.approx(points[1].hessian, abs=1e-8)


def test_the_orderings_of_a_large_cohort(monkeypatch):
    keys = np.random.default_rng(0).integers(100_000, size=300_000)
    assert (packing._stable_order(keys, 100_000) == np.argsort(keys, kind="stable")).all()
    cohort, points = cohort_of(simulated(9000)), []
    for window in (1, 10**6):
        monkeypatch.setattr(arranging, "_SMALLEST_WINDOW", window)
        model = ModelFrame(cohort, specify(FORMULA, baseline=SMOOTH))
        points.append(model.likelihood.function(model.hazard)(np.full(model.hazard.size, 0.02)))
    assert points[0].value == pytest.approx(points[1].value) and points[0].hessian == pytest.approx(points[1].hessian)


def test_sums_over_patients_match_the_rows():
    frame = simulated(300)
    estimate = fitted_of(fh.fit(cohort_of(frame), FORMULA, baseline=SMOOTH)).estimate
    family, theta, x, log_times = estimate.excess, estimate.theta, estimate.x(frame), np.log([0.2, 1, 1, 7])
    weights = np.zeros((4, 384))
    weights[:, :300] = np.random.default_rng(0).normal(size=(4, 300))
    blocks = pack([(row, 0, 1) for row in x], 300)
    survival = family.survival_sums_by_time(theta[None], blocks, log_times, True, weights)
    log_hazard = family.mean_log_hazard(theta, x, weights[0, :300], log_times)
    for k in range(4):
        logs = family.cumulative(theta, x, log_times[[k]])
        rows = np.exp(-logs.unlogged) * np.vstack([np.ones(300), -logs.unlogged * logs.gradient()])
        assert survival[:, k] == pytest.approx(rows @ weights[k, :300], abs=1e-7)
        logs = family.hazard(theta, x, log_times[[k]])
        assert log_hazard[:, k] == pytest.approx(np.vstack([logs.value, logs.gradient()]) @ weights[0, :300])


def test_deaths_in_whole_years_give_the_survival_of_the_exact_dates():
    frame = pd.read_csv(shared("data/patients/colon_with_rates.csv"))
    in_years = frame.assign(time=frame["time"].where(frame["dead"] == 0, np.ceil(frame["time"]) - 0.5))
    exact, rounded = (
        fh.fit(cohort, "age + sex + stage", baseline="smooth").net_survival([1, 2, 5], by="stage")["estimate"]
        for cohort in (cohort_of(frame), cohort_of(in_years, resolution="year"))
    )
    assert list(rounded) == pytest.approx(list(exact), abs=0.012)


@pytest.mark.parametrize("baseline", [fh.Smooth(4, nonlinear={"agec": 3}), fh.Piecewise([0.5, 1, 3])])
@pytest.mark.parametrize("last_entry", [0.0, 0.4])
def test_whole_panels_under_proportional_hazards_are_the_plain_likelihood(baseline, last_entry):
    """Ages are distinct, so rows are not pooled, and most blocks pass through the early panels together."""
    frame, random = simulated(3000), np.random.default_rng(2)
    frame["start"] = np.minimum(frame["time"], last_entry) * random.random(len(frame))
    frame["n"] = random.integers(1, 4, len(frame))
    model = ModelFrame(cohort_of(frame, entry="start", weights="n"), specify(FORMULA, baseline=baseline))
    assert model.likelihood._packed.whole("").plan.is_proportional
    theta = random.normal(0, 0.2, model.hazard.size)
    ours = model.likelihood.function(model.hazard)(theta)
    plain = Likelihood(model.designed, model.hazard).function(model.hazard)(theta)
    assert ours.value == pytest.approx(plain.value, rel=1e-10)
    assert ours.score == pytest.approx(plain.score, rel=1e-8, abs=1e-6)
    assert ours.hessian == pytest.approx(plain.hessian, rel=1e-6, abs=1e-4)


@pytest.mark.parametrize("size", [0, 1, 129, 5000])
def test_margins_are_those_that_the_layout_defines_even_beyond_the_data(size):
    estimate = fitted_of(fh.fit(cohort_of(simulated(1500)), "agec + sex + stage", baseline="smooth")).estimate
    predictor, theta = estimate.excess.predictor, estimate.theta
    layout = predictor.layout
    x = np.vstack([np.ones(size), np.random.default_rng(size).normal(0, 1, (len(estimate.centre), size))])
    values = x[1:] * estimate.scale[:, None] + estimate.centre[:, None]
    held = np.clip(values, *layout.bounds[:, :, None])
    mixed = [layout.mixing.T @ (columns - layout.means[:, None]) for columns in (values, held)]
    margins = np.vstack([x[:1], *mixed, Basis(np.array(layout.knots[0])).curves(held[0])])
    assert predictor.margin_values(x) == pytest.approx(margins, abs=1e-11)
    features = margins[predictor.pairs[:, 0]] * margins[predictor.pairs[:, 1]]
    assert predictor.loadings(theta, x) == pytest.approx(predictor.tables(theta).T @ features, abs=1e-11)


@pytest.mark.parametrize("size", [1, 31, 32, 1000])
def test_a_position_on_an_edge_lies_in_the_panel_before_it(size):
    edges = np.array([0.0, 0.5, 1.0, 3.0, 6.0])
    positions = np.random.default_rng(size).integers(0, 12, size) / 2
    assert (arranging.panels_of(positions, edges) == np.maximum(np.searchsorted(edges, positions) - 1, 0)).all()


@pytest.mark.parametrize("is_sorted", [False, True])
def test_the_margins_of_a_wide_factor_are_its_mixed_indicators(is_sorted):
    """In random order a block has few rows of each level, and in sorted order it has many of a few."""
    frame = simulated(3000).assign(area=[f"a{k % 40}" for k in range(3000)])
    frame = frame.sort_values("area") if is_sorted else frame
    model = ModelFrame(cohort_of(frame), specify("area + agec", baseline=fh.Smooth(3)))
    predictor, values = model.hazard.excess.predictor, model.designed.whole("")[1]
    mixed = predictor.layout.mixing.T @ (np.array(values, float) - predictor.layout.means[:, None])
    margins = predictor.margin_values(predictor.columns.x(values, np.arange(3000)))
    np.testing.assert_allclose(margins[1:], np.vstack([mixed, mixed]), atol=1e-12)
