"""Models of each recorded cause, against adaptive integration, numerical derivatives and Aalen-Johansen."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import block_diag
from support import cohort_of, colon, gradient, plain_hazards

import fasthaz as fh

WEIBULL = {"structure": "PH", "baseline": "weibull"}
SHAPES = {"cancer": (3.0, 0.6, 0.8), "heart": (9.0, 1.5, -0.3), "other": (6.0, 4.0, 0.0)}  # σ, κ, and z's effect.


@functools.cache
def patients(size=1500):
    random = np.random.default_rng(3)
    frame = pd.DataFrame({"z": random.integers(2, size=size), "x": random.integers(3, size=size) - 1.0})
    frame["ward"] = np.arange(size) % 40
    frailty = random.normal(0, 0.5, 40)[frame["ward"]]
    times = [
        sigma * (random.exponential(size=size) / np.exp(beta * frame["z"] + 0.3 * frame["x"] + frailty)) ** (1 / kappa)
        for sigma, kappa, beta in SHAPES.values()
    ]
    frame["time"] = np.min([*times, random.uniform(2, 9, size)], axis=0)
    frame["why"] = np.select([frame["time"] == own for own in times], list(SHAPES), None)
    return frame.assign(dead=1 * frame["why"].notna(), rate=0.01)


@functools.cache
def fits():
    return fh.fit_causes(cohort_of(patients()), "z + x", cause="why", **WEIBULL)


def in_logs(params):
    return np.where(params.index.get_level_values("part") == "baseline", np.log(params.abs()), params)


def as_params(models, values):
    """Each cause's parameters, from all of them in a row with the baselines' as logarithms."""
    for model, own in zip(models.values(), np.split(values, len(models)), strict=True):
        yield pd.Series([*np.exp(own[:2]), *own[2:]], model.params.index)


def plain_risks(models, values, rows, horizon):
    """The mean cumulative incidence of each cause, then the mean years lost to each."""
    patterns = rows[["z", "x"]].value_counts(normalize=True)
    x = patterns.index.to_frame().to_numpy()
    log_sigma, log_kappa, *_ = by_cause = values.reshape(len(models), -1).T
    kappa, risk = np.exp(log_kappa)[:, None], np.exp(by_cause[2:].T @ x.T)

    def integrand(log_time):
        cumulative = np.exp(kappa * (log_time - log_sigma[:, None])) * risk
        density = (kappa * cumulative * np.exp(-cumulative.sum(axis=0))) @ patterns.to_numpy()
        return np.concatenate([density, (horizon - np.exp(log_time)) * density])

    return quad_vec(integrand, -70, np.log(horizon), epsabs=1e-12, points=[-20, -5, 0])[0]


def assert_matches(table, function, models, covariance=None):
    values = np.concatenate([in_logs(model.params) for model in models.values()])
    covariance = block_diag(*(model.covariance for model in models.values())) if covariance is None else covariance
    steps = 1e-5 * np.eye(len(values))
    slopes = np.array([function(values + step) - function(values - step) for step in steps]) / 2e-5
    np.testing.assert_allclose(table["estimate"], function(values), rtol=2e-6)
    np.testing.assert_allclose(table["std_error"], np.sqrt(np.diag(slopes.T @ covariance @ slopes)), rtol=1e-4)


def test_each_cause_is_fitted_with_the_others_censored():
    for cause, model in fits().items():
        alone = cohort_of(patients().assign(dead=1 * (patients()["why"] == cause)), rate=None)
        pd.testing.assert_frame_equal(model.summary(), fh.fit(alone, "z + x", **WEIBULL).summary())


def test_incidence_and_years_lost_match_adaptive_integration():
    table = pd.concat([fits().cumulative_incidence(7), fits().life_years_lost(7)])
    assert list(table["cause"]) == 2 * list(SHAPES)
    assert_matches(table, lambda values: plain_risks(fits(), values, patients(), 7), fits())


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
@pytest.mark.parametrize(("x", "horizon"), [(0.0, 60), (-12.0, 60), (25.0, 10), (50.0, 10)])
def test_steep_and_very_high_hazards_are_integrated_as_well(x, horizon):
    rows = pd.DataFrame({"z": [1], "x": x})
    table = pd.concat([fits().cumulative_incidence(horizon, data=rows), fits().life_years_lost(horizon, data=rows)])
    values = np.concatenate([in_logs(model.params) for model in fits().values()])
    scale = np.repeat([1, horizon], len(SHAPES))
    np.testing.assert_allclose(table["estimate"] / scale, plain_risks(fits(), values, rows, horizon) / scale, atol=1e-6)


def test_a_hazard_that_leaps_at_a_break_gives_the_closed_form():
    random = np.random.default_rng(0)
    late = np.where(random.random(600) < 0.1, random.uniform(0, 5, 600), 5 + random.exponential(0.02, 600))
    times = np.array([late, random.exponential(1.0, 600) * np.where(random.random(600) < 0.5, 1, 30)])
    frame = pd.DataFrame({"time": times.min(axis=0), "why": times.argmin(axis=0), "dead": 1, "rate": 0.0})
    by_cause = {1: {"baseline": fh.Piecewise([1])}}
    models = fh.fit_causes(cohort_of(frame), cause="why", baseline=fh.Piecewise([5]), by_cause=by_cause)
    first, second = (np.exp(model.params.to_numpy()) for model in models.values())
    rates = np.array([first[[0, 0, 1]], second[[0, 1, 1]]])  # In (0,1], (1,5] and (5,10].
    survival = np.exp(-np.cumsum([0, *rates.sum(axis=0) * [1, 4, 5]]))
    expected = rates / rates.sum(axis=0) @ -np.diff(survival)
    np.testing.assert_allclose(models.cumulative_incidence(10)["estimate"], expected, rtol=1e-7)


def test_contrasts_match_adaptive_integration():
    scenarios = {"a": {"z": 0}, "b": fh.Scenario(set={"z": 1}, where="x > 0")}
    table = fits().cumulative_incidence(2, scenarios=scenarios, contrasts={"ratio": "a / b"})

    def ratio(values):
        first = plain_risks(fits(), values, patients().assign(z=0), 2)
        return (first / plain_risks(fits(), values, patients().query("x > 0").assign(z=1), 2))[:3]

    assert_matches(table.query("scenario == 'ratio'"), ratio, fits())


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"baseline": "smooth"},
        {"baseline": fh.Spline(3)},
        {"baseline": "loglogistic", "structure": "AFT"},
        {"random": "ward", **WEIBULL},
        {"by_cause": {"cancer": {"cure": "mixture"}, "heart": {"formula": "1"}}, **WEIBULL},
    ],
)
def test_the_causes_and_survival_add_up_to_one(options):
    models = fh.fit_causes(cohort_of(patients()), "z + x", cause="why", **options)
    times = [3, 0, 0.01, 6]
    incidence = models.cumulative_incidence(times, by="z")
    survival = models.all_cause_survival(times, by="z")
    total = incidence.groupby(["z", "time"], sort=False)["estimate"].sum()
    np.testing.assert_allclose(total.to_numpy() + survival["estimate"], 1, rtol=1e-12)
    each = [model.predict(patients(), 6)["estimate"] for model in models.values()]
    assert survival["estimate"].iloc[-1] == pytest.approx(np.prod(each, axis=0)[patients()["z"] == 1].mean())

    # F_k' = h_k·S, for one patient.
    row = patients().head(1)
    slopes = np.diff(models.predict(row, [1.999, 2.001])["estimate"].to_numpy().reshape(3, 2)).ravel() / 0.002
    alive = models.predict(row, 2, kind="all_cause_survival")["estimate"].item()
    np.testing.assert_allclose(slopes, models.predict(row, 2, kind="hazard")["estimate"] * alive, rtol=1e-5)


def test_predictions_are_means_over_one_patient():
    rows = patients().iloc[[4, 9]]
    for kind in ("cumulative_incidence", "life_years_lost", "all_cause_survival"):
        each = [getattr(fits(), kind)([0, 1, 4], data=rows.loc[[label]]) for label in rows.index]
        predicted = fits().predict(rows, [0, 1, 4], kind=kind)
        pd.testing.assert_frame_equal(predicted.drop(columns="row"), pd.concat(each, ignore_index=True))
    assert list(predicted["row"]) == [4, 4, 4, 9, 9, 9]


def test_simulated_intervals_agree_with_the_delta_method():
    simulated = fits().cumulative_incidence(4, interval="simulation", draws=100, data=patients().head(1))
    delta = fits().cumulative_incidence(4, data=patients().head(1))
    np.testing.assert_allclose(simulated["estimate"], delta["estimate"])
    np.testing.assert_allclose(simulated["std_error"], delta["std_error"], rtol=0.2)


def test_clusters_correlate_the_causes(tmp_path):
    frame = patients()
    models = fh.fit_causes(cohort_of(frame), "z + x", cause="why", cluster="ward", **WEIBULL)

    def by_ward(values):
        total = 0
        for cause, params in zip(models, as_params(models, values), strict=True):
            hazard, cumulative = plain_hazards(params, frame, frame["time"].to_numpy(), "PH")
            total = total + (frame["why"] == cause) * np.log(hazard) - cumulative
        return np.bincount(frame["ward"], total)

    scores = gradient(by_ward, np.concatenate([in_logs(model.params) for model in models.values()]))
    bread = block_diag(*(model.covariance for model in fits().values()))
    covariance = 40 / 39 * bread @ scores @ scores.T @ bread
    models.save(tmp_path / "m.json")
    for model in (models, fh.load(tmp_path / "m.json")):
        table = model.cumulative_incidence(3, data=frame)
        assert_matches(table, lambda values: plain_risks(models, values, frame, 3)[:3], models, covariance)
    assert repr(model) == repr(models)


def test_weights_and_split_rows_change_nothing():
    frame = patients().assign(id=lambda rows: rows.index, start=0.0)
    early = frame.assign(time=frame["time"] / 2, dead=0, why=None)
    split = cohort_of(pd.concat([early, frame.assign(start=early["time"])]), entry="start", id="id")
    expected = fits().cumulative_incidence(3)
    pd.testing.assert_frame_equal(
        fh.fit_causes(split, "z + x", cause="why", **WEIBULL).cumulative_incidence(3), expected, rtol=1e-4
    )
    twice, weighted = (
        fh.fit_causes(cohort, "z + x", cause="why", robust=True, **WEIBULL).cumulative_incidence(3)
        for cohort in (cohort_of(pd.concat([frame, frame])), cohort_of(frame.assign(n=2), weights="n"))
    )
    pd.testing.assert_frame_equal(weighted, twice, rtol=1e-4)


def test_an_unknown_cause_is_a_cause_and_missing_values_leave_every_model():
    frame = patients().copy()
    frame.loc[frame.index[frame["dead"] == 1][:3], "why"] = None
    frame.loc[frame.index[-20:], "x"] = np.nan
    with pytest.warns(fh.FitWarning) as raised:
        models = fh.fit_causes(cohort_of(frame), "z + x", cause="why", **WEIBULL)
    text = " ".join(str(warning.message) for warning in raised)
    assert "blank for 3 deaths" in text and "20 rows" in text and "'unknown' has only 3 deaths" in text
    assert [str(warning.message) for warning in raised] == models.warnings
    assert models["unknown"].formula == "1" and repr(models).count("1,480 patients") == 4
    assert models.cumulative_incidence(9)["estimate"].iloc[-1] == pytest.approx(3 / 1480, rel=0.3)


def test_each_cause_is_validated_on_its_own_deaths():
    np.testing.assert_allclose(
        fits().check(data=cohort_of(patients())).summary()["p_value"], fits().check().summary()["p_value"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correction": "constant"}, "uses none"),
        ({"formula": "z + why"}, "cannot be a covariate"),
        ({"by_cause": {"hart": {"formula": "z"}}}, "Did you mean 'heart'"),
        ({"by_cause": {"heart": {"cluster": "ward"}}}, "cannot give cluster="),
        ({"by_cause": {"heart": "z"}}, "takes arguments of fit"),
        ({"by_cause": {"heart": {"formula": "z + I(2 * z)"}}}, "For the cause heart: .*collinear"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(fh.DataError, match=message):
        fh.fit_causes(cohort_of(patients()), cause="why", **WEIBULL, **options)


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
def test_smooth_hazards_follow_the_aalen_johansen_estimate_on_the_colon_data():
    cohort = colon()
    modelled = fh.fit_causes(cohort, "stage", cause="status", baseline="smooth").cumulative_incidence(
        [1, 5], by="stage"
    )
    observed = fh.cumulative_incidence(cohort, [1, 5], cause="status", by="stage")
    pd.testing.assert_frame_equal(modelled[["stage", "cause", "time"]], observed[["stage", "cause", "time"]])
    assert ((modelled["estimate"] - observed["estimate"]).abs() < 2.5 * observed["std_error"]).all()
