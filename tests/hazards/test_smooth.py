"""Smooth models, against survPen's results, SciPy's splines and integrals, and identities."""

import functools
import json
from dataclasses import replace

import numba
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from support import FORMULA, cohort_of, published_cohort, shared, simulated

import fasthaz as fh
from fasthaz._fitting.model_frame import with_columns
from fasthaz._fitting.shrinkage import refitted
from fasthaz._hazards import lazy_scores, operations, plain
from fasthaz._model.model import fitted_of
from fasthaz_kernels.blocks import pack
from fasthaz_kernels.smooth.basis import Basis

ROWS = pd.DataFrame({"agec": [-20.0, 0.0, 12.0], "sex": [0, 1, 1], "w": [1, 0, 1]})
KNOTS = {"knots": [0, 0.25, 1, 2.5, 5, 10], "time_scale": "linear"}
AGES = {"age": [35, 55, 68, 78, 90]}


def smooth(frame, formula=FORMULA, baseline="smooth", fit=None, **options):
    return fh.fit(cohort_of(frame, **options), formula, baseline=baseline, **fit or {})


@functools.cache
def automatic():
    return smooth(simulated(1500), cumhaz="cumhaz")


def hazards(model, times, rows=ROWS, kind="hazard"):
    return model.predict(rows, times, kind=kind)["estimate"].to_numpy().reshape(len(rows), -1)


def test_the_basis_is_natural_splines_with_their_roughness_on_the_diagonal():
    knots = np.array([1.0, 1.5, 4.0, 5.0, 9.0])
    basis, grid = Basis(knots), np.linspace(1, 9, 8001)
    twin = CubicSpline(knots, basis.curves(knots).T, bc_type="natural")
    assert basis.curves(grid) == pytest.approx(twin(grid).T, abs=1e-11)
    beyond = twin([1, 9]) + [[-31], [11]] * twin([1, 9], 1)
    assert np.transpose(basis.curves(np.array([-30.0, 20.0]))) == pytest.approx(beyond)
    bends = twin(grid, 2).T @ twin(grid, 2)
    assert bends / bends[0, 0] == pytest.approx(np.diag(basis.roughness[2:]), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "formula", "options", "tolerance"),
    [("unpenalised", "agec", {"penalised": False}, 0.02), ("penalised", "age", {"nonlinear": AGES}, 0.2)],
)
def test_it_matches_survpen(name, formula, options, tolerance):
    expected = json.loads(shared("reference/colon_smooth_and_random.json").read_text())[name]
    cohort = published_cohort("colon_with_rates.csv")
    model = fh.fit(cohort, f"{formula} + sex + stage", baseline=fh.Smooth(**KNOTS, **options))
    assert model.loglik == pytest.approx(expected["loglik"], abs=tolerance)
    assert model.edf == pytest.approx(expected["edf"], abs=0.2)
    stages = [f"stage[T.{level}]" for level in ("Localised", "Regional", "Unknown")]
    assert list(model.params["level"][stages]) == pytest.approx(expected["stage"], abs=0.002)
    assert list(model.summary().loc["level"].loc[stages, "estimate"]) == pytest.approx(expected["stage"], abs=0.002)
    assert list(model.net_survival([1, 5])["estimate"]) == pytest.approx(expected["net_survival"], abs=0.0005)


def test_it_fits_the_colon_data():
    tensor = json.loads(shared("reference/colon_smooth_and_random.json").read_text())["tensor"]
    frame, formula = pd.read_csv(shared("data/patients/colon_with_rates.csv")), "age + sex + stage"
    named = smooth(frame, formula, fh.Smooth(**KNOTS, nonlinear=AGES, time_varying="age"))
    assert named.aic < 2 * (tensor["edf"] - tensor["loglik"]) + 5

    frame["band"], by = np.searchsorted([60, 75], frame["age"], "right"), ["stage", "band"]
    model, table = smooth(frame, formula), fh.LifeTable.read(shared("data/life_tables/popmort.dta"))
    assert model.aic < 35600 and not model.warnings and model.check().passed
    joined = fh.Cohort(frame, time="time", event="dead", age="age", diagnosis="year", life_table=table)
    free, fitted = fh.pohar_perme(joined, [0.25, 1, 2, 5], by=by), model.net_survival([0.25, 1, 2, 5], by=by)
    assert len(free) == 48 and ((fitted["estimate"] - free["estimate"]).abs() > 1.96 * free["std_error"]).sum() <= 3

    estimate, odd = fitted_of(smooth(frame[::2], formula)).estimate, frame[1::2]
    at = estimate.theta, estimate.x(odd), np.log(odd["time"].to_numpy())
    hazard, cumulative = estimate.excess.hazard(*at).unlogged, estimate.excess.cumulative(*at).unlogged
    assert np.sum(odd["dead"] * np.log(odd["rate"] + hazard) - cumulative) > -8965


@pytest.mark.filterwarnings("ignore:.*extrapolation", "ignore::scipy.integrate.IntegrationWarning")
def test_curves_and_draws_follow_from_the_hazard():
    estimate = fitted_of(automatic()).estimate
    family, theta, x, times = estimate.excess, estimate.theta, estimate.x(ROWS), np.array([1e-4, 1.3, 9.0])

    def hazard(time, row):
        return family.hazard(theta, x[:, [row]], np.log([time])).unlogged[0]

    breaks = [[knot for knot in family.knots if knot < time] or None for time in times]
    integrals = [quad(hazard, 0, times[k], (k,), points=breaks[k], epsrel=1e-9)[0] for k in range(3)]
    assert family.cumulative(theta, x, np.log(times)).unlogged == pytest.approx(integrals, rel=1e-7)
    assert family.time_at(theta, x, np.log(integrals), np.inf) == pytest.approx(times, rel=1e-7)
    blocks, log_times = (
        pack([(np.array([1.0, 2, 3]), 0, 1), *((row, 0, 1) for row in x[1:])], 3),
        np.log([2, 0.1, 9, 2]),
    )
    for thetas, gradient in ((theta[None], True), (np.array([theta, 0.9 * theta]), False)):
        twin = plain.survival_sums(family.cumulative, thetas, blocks, log_times, gradient)
        assert family.survival_sums(thetas, blocks, log_times, gradient) == pytest.approx(twin, abs=1e-9)


@pytest.mark.parametrize("baseline", ["smooth", fh.Smooth(3, nonlinear=["agec"])])
def test_ranks_are_exact(baseline, monkeypatch):
    frame = simulated(400)
    model = smooth(frame.assign(agec=frame["agec"].round(), time=np.ceil(frame["time"] * 50) / 50), baseline=baseline)
    fast, family = model.explained_variation().estimate, type(fitted_of(model).estimate.excess)
    monkeypatch.setattr(family, "ranks", operations.plain_ranks)
    assert fast == pytest.approx(model.explained_variation().estimate, abs=1e-12)


def test_it_finds_what_is_there_and_shrinks_the_rest():
    random, size = np.random.default_rng(3), 20_000
    frame = pd.DataFrame({"agec": random.integers(-20, 21, size), "sex": random.integers(2, size=size)})
    frame["w"] = random.integers(2, size=size)
    shape, level = 0.7 + 0.7 * frame["w"], np.exp(0.002 * frame["agec"] ** 2 + 0.3 * frame["sex"])
    time = 4 * (random.exponential(size=size) / level) ** (1 / shape)
    model = smooth(frame.assign(time=time.clip(0, 5), dead=1 * (time < 5)), rate=None)
    table = model.summary()
    assert table["edf"].sum() == pytest.approx(model.edf) and model.aic == 2 * model.edf - 2 * model.loglik
    assert table.loc[("nonlinear", "agec"), "edf"] > 1.5 and table.loc[("time_varying", "w"), "edf"] > 1
    assert model.edf < 25 < 90 < len(model.params) and len(table) < 15 and "effective degrees" in repr(model)
    assert table.loc[("level", "sex"), "estimate"] == pytest.approx(0.3, abs=0.05)
    shape, level = 0.7 + 0.7 * ROWS[["w"]].to_numpy(), np.exp(0.002 * ROWS["agec"] ** 2 + 0.3 * ROWS["sex"])
    truth = np.exp(-level.to_numpy()[:, None] * (np.array([0.5, 2, 4]) / 4) ** shape)
    assert hazards(model, [0.5, 2, 4], kind="survival") == pytest.approx(truth, abs=0.025)


def test_no_origin_unit_reference_level_or_order_matters():
    frame, formula = simulated(800), "agec * sex + stage"
    moved = frame.assign(agec=12 * frame["agec"] + 2000, stage=frame["stage"].replace("I", "X"))
    first, second = smooth(frame, formula), smooth(moved[::-1], formula)
    assert first.aic == pytest.approx(second.aic, abs=1e-3)
    assert hazards(first, [1], frame[:9]) == pytest.approx(hazards(second, [1], moved[:9]), rel=1e-4)


def test_weights_are_repeated_rows_and_threads_change_no_bit():
    frame = simulated(1500).assign(n=np.resize([1, 2, 3], 1500))
    repeated = frame.loc[frame.index.repeat(frame["n"])].reset_index()
    weighted, many = smooth(frame, weights="n"), smooth(repeated)
    assert weighted.params.to_numpy() == pytest.approx(many.params.to_numpy(), abs=1e-4)
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert smooth(repeated).covariance.equals(many.covariance)
    finally:
        numba.set_num_threads(threads)


@pytest.mark.parametrize("unit", [1 / 12, 1 / 2])
def test_rounded_times_give_no_spikes(unit):
    time = np.random.default_rng(0).exponential(2, 30_000)
    frame = pd.DataFrame({"time": ((np.floor(time / unit) + 0.5) * unit).clip(0, 5), "dead": 1 * (time < 5)})
    curve = hazards(smooth(frame, "1", rate=None), np.linspace(0, 5, 481), ROWS[:1])
    assert curve.min() > 0.4 and curve.max() < 0.6


def test_it_extrapolates_tamely_and_says_so():
    model = automatic()
    with pytest.warns(fh.FitWarning, match="Time 500 is past the longest follow-up.*holds its hazard constant"):
        curves = hazards(model, [5, 6, 500])
    assert curves == pytest.approx(curves[:, [0, 0, 0]], rel=1e-12)
    with pytest.warns(fh.FitWarning, match="'agec' lies outside the range"):
        old = hazards(model, [0.5, 4], ROWS.assign(agec=[19, 23, 27], sex=1, w=1))
    assert old[1:] / old[:-1] == pytest.approx(np.full((2, 2), np.exp(4 * model.params["level"]["agec"])))
    with pytest.warns(fh.FitWarning, match="'agec' lies outside the range"):
        model.contrast([1], "agec", 25, 0)


def test_small_cohorts_with_many_covariates_and_a_deathless_level():
    for seed in range(4):
        frame, random = simulated(200, seed), np.random.default_rng(seed)
        frame[["a", "b", "c"]], frame["psa"] = random.normal(size=(200, 3)), random.lognormal(0, 2, 200)
        frame["grade"], frame["year"] = random.integers(1, 4, 200), random.integers(2000, 2010, 200)
        frame.loc[frame.index[frame["dead"] == 0][:6], "stage"] = "0"
        with pytest.warns(fh.FitWarning, match="no deaths where 'stage = 0'"):
            model = smooth(frame, f"{FORMULA} + stage + a + b + c + psa + grade + year")
        curves = model.net_survival([1, 4], by="stage")
        assert model.converged and model.edf < 35 and curves["estimate"].between(0.01, 1).all()
        assert curves["estimate"][:2].min() > 0.8


def test_age_as_the_time_scale():
    random, size = np.random.default_rng(1), 8000
    start = random.uniform(50, 85, size)
    death = 10 * np.log(np.exp(start / 10) + random.exponential(size=size) * 0.1 / 3e-5)  # A Gompertz hazard.
    frame = pd.DataFrame({"start": start, "time": np.minimum(death, start + 8), "dead": 1 * (death < start + 8)})
    ages = np.array([58, 70, 88])
    assert hazards(smooth(frame, "1", entry="start", rate=None), ages)[0] == pytest.approx(
        3e-5 * np.exp(ages / 10), rel=0.12
    )


def test_the_sandwich_is_near_the_model_and_stretches_of_scores_add_up(monkeypatch):
    frame = simulated(1500).assign(clinic=np.arange(1500) % 300)
    robust, clustered = (smooth(frame, fit=fit) for fit in ({"robust": True}, {"cluster": "clinic"}))
    errors = [one.net_survival([1, 4], by="w")["std_error"].to_numpy() for one in (automatic(), robust, clustered)]
    assert errors[1] == pytest.approx(errors[0], rel=0.05) and errors[2] == pytest.approx(errors[0], rel=0.15)
    monkeypatch.setattr(lazy_scores, "_VALUES_AT_ONCE", 40_000)
    assert smooth(frame, fit={"cluster": "clinic"}).covariance.to_numpy() == pytest.approx(
        clustered.covariance.to_numpy()
    )


def test_a_refit_with_the_penalties_held():
    fitted = fitted_of(automatic())
    estimate, designed = fitted.estimate, fitted.parts.derive(with_columns, fitted.estimate.design)
    again = refitted(replace(estimate, theta=0.8 * estimate.theta), designed)
    assert again.theta == pytest.approx(estimate.theta, abs=1e-4)
    assert again.loglik == pytest.approx(estimate.loglik, abs=1e-3)
    added = np.linalg.eigvalsh(estimate.covariance - again.covariance)
    assert added.min() > -1e-6 and added.max() > 1e-3  # The uncertainty of the penalties only widens.


def test_only_unpenalised_models_are_tested_against_each_other():
    frame = simulated(1500)
    plain_one, varying = (fh.Smooth(3, time_varying=own, penalised=False) for own in (None, {"w": 2}))
    models = {"small": smooth(frame, baseline=plain_one), "large": smooth(frame, baseline=varying)}
    models |= {"shrunk": smooth(frame, baseline=fh.Smooth(3, time_varying=["w", "agec"])), "automatic": automatic()}
    table = fh.compare(models).set_index("model")
    assert table["against"].dropna().to_dict() == {"large": "small"} and table.loc["large", "df"] == 2
    assert table.loc["automatic", "parameters"] == automatic().edf and models["large"].edf == 9


def test_a_smaller_model_keeps_only_its_own_terms():
    baseline = fh.Smooth(3, nonlinear="agec", time_varying="agec + w", interactions=[("agec", "sex"), "sex:w"])
    asked = fitted_of(smooth(simulated(600), baseline=baseline)).estimate.specification
    assert asked.keeping(frozenset(["sex", "w"])).baseline == fh.Smooth(3, time_varying="w", interactions="sex:w")
    assert asked.keeping(frozenset()).baseline == fh.Smooth(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"df": 31}, "df=31"),
        ({"df": 4, "knots": [0, 1]}, "either df= or knots="),
        ({"knots": [1, 0.5]}, "increasing times"),
        ({"knots": [-1, 1]}, "none negative"),
        ({"time_scale": "root"}, "time_scale"),
        ({"nonlinear": 3}, "Name terms of the formula"),
        ({"nonlinear": ["age"]}, "not a term of the formula"),
        ({"nonlinear": ["sex"]}, "cannot curve"),
        ({"interactions": ["sex"]}, "pairs of terms"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fh.DataError, match=message):
        smooth(simulated(200), baseline=fh.Smooth(**options))
