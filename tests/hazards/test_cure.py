"""Cure models against their formulas, written plainly."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit
from support import (
    DATED_FLAGS,
    cohort_of,
    colon,
    command,
    gradient,
    plain_hazards,
    published_cohort,
    registry,
    simulated,
)

import fasthaz as fh
from fasthaz._cohort.timeline import Timeline
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._hazards import operations
from fasthaz._hazards.likelihood import Likelihood
from fasthaz._hazards.registry import specify
from fasthaz._model.model import fitted_of
from fasthaz._simulation.scenarios import papers_patients

KINDS = pytest.mark.parametrize("kind", ["mixture", "nonmixture"])
TRUTH = {
    "baseline": {"sigma": 0.3, "kappa": 0.7, "alpha": 4.0},
    "time": {"agec": 0.03, "sex": 0.3},
    "level": {"agec": 0.02, "sex": -0.2},
    "cure": {"Intercept": -0.2, "agec": -0.02, "w": -0.6},
}
FORMULAS = {"formula": "agec + sex", "cure_formula": "agec + w"}


@functools.cache
def patients(kind, size=3000, end=15):
    people = papers_patients(size, np.random.default_rng(3)).assign(year=1995.0)
    joining = {"life_table": fh.LifeTable.us(), "recode": {"sex": {0: "female", 1: "male"}}}
    frame = fh.simulate(TRUTH, data=people, cure=kind, max_time=end, dropout=0.03, seed=3, **joining, **FORMULAS)
    return frame.data.assign(rate=frame.rate, cumhaz=frame.cumhaz)


@functools.cache
def fitted(kind):
    return fh.fit(cohort_of(patients(kind)), cure=kind, **FORMULAS)


def curves(params, frame, time, kind):
    """Net survival, the excess hazard and the cure fraction."""
    hazard, cumulative = plain_hazards(params, frame, time)
    cured = expit(sum(v * (1 if term == "Intercept" else frame[term].to_numpy()) for term, v in params["cure"].items()))
    survival = np.exp(-cumulative)
    if kind == "mixture":
        net = cured + (1 - cured) * survival
        return net, (1 - cured) * hazard * survival / net, cured
    return cured ** (1 - survival), -np.log(cured) * hazard * survival, cured


def unlogged(model, logs):
    return pd.Series(np.concatenate([np.exp(logs[:3]), logs[3:]]), model.params.index)


def logged(model):
    return np.concatenate([np.log(model.params.iloc[:3]), model.params.iloc[3:]])


@KINDS
def test_fit_is_the_maximum_of_a_plain_likelihood(kind):
    frame = patients(kind).assign(entry=lambda d: d["time"] * (d.index % 4 == 0) / 3, count=lambda d: 1 + d.index % 3)
    model = fh.fit(cohort_of(frame, entry="entry", weights="count"), cure=kind, **FORMULAS)
    late = frame[frame["entry"] > 0]

    def loglik(logs):
        params = unlogged(model, logs)
        net, hazard, _ = curves(params, frame, frame["time"].to_numpy(), kind)
        entered = curves(params, late, late["entry"].to_numpy(), kind)[0]
        each = frame["dead"] * np.log(frame["rate"] + hazard) + np.log(net)
        return frame["count"] @ each - late["count"] @ np.log(entered)

    assert model.loglik == pytest.approx(loglik(logged(model)), abs=1e-7)
    # In units of the reported covariance, the slope is 0 and the curvature is −1.
    root = np.linalg.cholesky(model.covariance)
    for direction in np.random.default_rng(1).standard_normal((4, len(root))):
        move = 0.003 * root @ direction / np.linalg.norm(direction)
        above, below = loglik(logged(model) + move) - model.loglik, loglik(logged(model) - move) - model.loglik
        assert (above - below) / 0.006 == pytest.approx(0, abs=1e-3)
        assert (above + below) / 0.003**2 == pytest.approx(-1, abs=1e-3)


@KINDS
@pytest.mark.parametrize(
    ("baseline", "structure", "correction", "rates"),
    [
        ("ew", "GH", "frailty", 1),
        ("ew", "AH", "constant", 1),
        ("weibull", "PH", None, 0),
        ("lognormal", "AFT", None, 1),
    ],
)
def test_the_kernel_agrees_with_the_hazards(kind, baseline, structure, correction, rates):
    frame = patients(kind)[:300].assign(
        entry=lambda d: d["time"] * (d.index % 4 == 0) / 3, rate=lambda d: rates * d["rate"]
    )
    asked = specify(structure=structure, baseline=baseline, correction=correction, cure=kind, **FORMULAS)
    cohort = cohort_of(frame, entry="entry", **({"cumhaz": "cumhaz"} if rates else {"rate": None}))
    model = ModelFrame(cohort, asked)
    theta = np.random.default_rng(2).uniform(0.1, 0.5, model.hazard.size)
    fast, slow = model.likelihood, Likelihood(model.designed, model.hazard)
    at, expected = fast.function(model.hazard), slow.function(model.hazard)(theta)
    assert at(theta).value == pytest.approx(expected.value, rel=1e-12)
    np.testing.assert_allclose(at(theta).score, gradient(lambda t: at(t).value, theta), rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(at(theta).hessian, expected.hessian, rtol=1e-6, atol=1e-6)
    scores = [one.scores(model.hazard, theta).whole("")[1] for one in (fast, slow)]
    np.testing.assert_allclose(*scores, rtol=1e-9, atol=1e-10)


@KINDS
def test_the_truth_is_recovered_with_no_warning(kind):
    table, truth = fitted(kind).summary(), [v for part in TRUTH.values() for v in part.values()]
    assert fitted(kind).warnings == []
    assert (np.abs(table["estimate"] - truth) < 3 * table["std_error"]).all()


@KINDS
def test_measures_and_their_errors(kind):
    model, frame = fitted(kind), patients(kind)[:400].query("w == 1")

    def measures(logs):
        params = unlogged(model, logs)
        net, hazard, cured = curves(params, frame, 2.0, kind)
        halfway = (1 + cured.mean()) / 2
        median = optimize.brentq(lambda t: curves(params, frame, t, kind)[0].mean() - halfway, 0.1, 5, xtol=1e-13)
        return np.array([cured.mean(), median, net.mean(), hazard[0], net[0]])

    tables = [model.cure_fraction(data=frame), model.uncured_median(data=frame), model.net_survival(2, data=frame)]
    tables += [model.predict(frame[:1], 2, kind=what) for what in ("hazard", "survival")]
    table, root = pd.concat(tables), np.linalg.cholesky(model.covariance)
    slopes = [(measures(logged(model) + move) - measures(logged(model) - move)) / 2e-4 for move in 1e-4 * root.T]
    np.testing.assert_allclose(table["estimate"], measures(logged(model)), rtol=1e-8)
    np.testing.assert_allclose(table["std_error"], np.linalg.norm(slopes, axis=0), rtol=1e-5)
    for measure in (model.cure_fraction, model.uncured_median):
        drawn, delta = (
            measure(by="w", data=patients(kind)[:200], interval="simulation"),
            measure(by="w", data=patients(kind)[:200]),
        )
        assert list(delta) == ["w", "estimate", "std_error", "lower", "upper"]
        np.testing.assert_allclose(drawn["std_error"], delta["std_error"], rtol=0.12)


@KINDS
@pytest.mark.parametrize("spread", [1, 4])
def test_ranks_are_exact(kind, spread):
    frame, estimate = patients(kind), fitted_of(fitted(kind)).estimate
    theta = estimate.theta * np.where(np.arange(len(estimate.theta)) < 3, 1, spread)
    time, values = frame["time"].to_numpy(), estimate.values(frame)
    timeline = Timeline(time, frame["dead"].to_numpy(float), time * (frame.index % 5 == 0) / 2, None, None, "none")
    x, expected = estimate.x(frame), []
    for row in timeline.rows[::9]:
        scores = estimate.excess.hazard(theta, x, np.log(time[[row]])).value
        expected.append(np.sign(scores[row] - scores) @ ((time >= time[row]) & (timeline.entries < time[row])))
    np.testing.assert_array_equal(estimate.excess.ranks(theta, values, timeline, lambda _: None)[::9], expected)


@KINDS
def test_ranks_when_only_the_cure_fraction_varies(kind):
    frame = patients(kind)[:300]
    estimate = fitted_of(fh.fit(cohort_of(patients(kind)), cure=kind, cure_formula="w", baseline="weibull")).estimate
    timeline = Timeline(frame["time"].to_numpy(), frame["dead"].to_numpy(float), None, None, None, "none")
    about = estimate.theta, estimate.values(frame), timeline, lambda _: None
    np.testing.assert_array_equal(estimate.excess.ranks(*about), operations.plain_ranks(estimate.excess, *about))


def test_short_follow_up_is_warned_of():
    with pytest.warns(fh.FitWarning, match="Follow-up is too short to tell"):
        model = fh.fit(cohort_of(patients("mixture", end=1)), cure="mixture", cure_formula="w", baseline="weibull")
    with pytest.warns(fh.FitWarning, match="too short to tell who is cured where w is"):
        model.cure_fraction(by="w")


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
@pytest.mark.parametrize("cure_formula", [None, "sex"])
def test_no_one_cured_is_a_boundary_and_the_model_without_cure(cure_formula):
    cohort, options = fh.simulate("AFT", 2000, max_time=30, seed=2), {"baseline": "loglogistic", "structure": "AFT"}
    without = fh.fit(cohort, "agec", **options)
    model = fh.fit(cohort, "agec", cure="mixture", cure_formula=cure_formula, **options)
    assert model.loglik == pytest.approx(without.loglik, abs=1e-5)
    assert (model.converged, model.at_boundary, len(model.warnings)) == (True, True, 1)
    assert "no one cured" in model.warnings[0]
    np.testing.assert_allclose(model.net_survival([1, 5]), without.net_survival([1, 5]), atol=1e-5)
    with pytest.warns(fh.FitWarning, match="no limits"):
        table = model.cure_fraction()
    assert table["estimate"].item() < 1e-6
    assert table[["std_error", "lower", "upper"]].isna().all(axis=None)


def test_a_group_that_the_cure_formula_lacks_is_warned_of():
    with pytest.warns(fh.FitWarning, match="cure_formula does not use 'sex'"):
        fitted("mixture").cure_fraction(by="sex")


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
def test_comparison():
    cohort = cohort_of(patients("mixture")[:250])
    asked = [{}, {"cure": "mixture"}, {"cure": "mixture", "cure_formula": "w"}, {"cure": "non-mixture"}]
    table = fh.compare(
        [fh.fit(cohort, "sex", baseline="lognormal", structure="AFT", **one) for one in asked]
    ).sort_index()
    assert list(table["model"]) == ["AFT", "AFT mixture", "AFT mixture cure: w", "AFT nonmixture"]
    assert list(table["against"].fillna("")) == ["", "AFT", "AFT mixture", ""]
    # No one cured is a boundary, which halves the p-value.
    np.testing.assert_allclose(table["p_value"][1:3], stats.chi2.sf(table["statistic"][1:3], 1) * [0.5, 1])


def test_saving(tmp_path):
    model, new = fitted("nonmixture"), patients("nonmixture")[:50]
    model.save(tmp_path / "model.json")
    loaded = fh.load(tmp_path / "model.json")
    assert loaded.cure == "nonmixture"
    assert loaded.uncured_median(data=new).equals(model.uncured_median(data=new))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cure_formula": "w"}, "needs cure="),
        ({"cure": "mixed"}, "Did you mean 'mixture'"),
        ({"cure": True}, "Choose from"),
        ({"cure": "mixture", "baseline": "smooth"}, "does not work with a smooth baseline"),
        ({"cure": "mixture", "cure_formula": "w + I(1 - w)"}, "In the cure part"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(fh.DataError, match=message):
        fh.fit(cohort_of(patients("mixture")), **options)


def test_a_model_without_cure_has_no_cure_fraction():
    with pytest.raises(fh.DataError, match="needs a cure model"):
        fh.fit(cohort_of(patients("mixture")), baseline="weibull").cure_fraction()


def test_command_line_and_report(tmp_path):
    registry(600).to_csv(tmp_path / "patients.csv", index=False)
    flags = [tmp_path / "patients.csv", *DATED_FLAGS, "--baseline=weibull", "--cure-formula=stage", "--by=stage"]
    result = command("fit", *flags, "--cure=mixture,nonmixture")
    assert "Weibull baseline" in result.output
    assert "Cure fraction, with 95% limits" in result.output
    assert command("report", *flags, "--cure=mixture", "--output", tmp_path / "report.html").exit_code == 0
    assert "uncured median" in (tmp_path / "report.html").read_text("utf-8")


def test_on_the_colon_data_the_fraction_is_near_late_pohar_perme():
    cohort = colon()
    model = fh.fit(cohort, "stage", structure="PH", baseline="weibull", cure="nonmixture", cure_formula="stage")
    gap = fh.pohar_perme(cohort, 8)["estimate"].item() - model.cure_fraction()["estimate"].item()
    assert abs(gap) < 0.03


@pytest.mark.parametrize(
    ("spline", "loglik", "male", "survival"),
    [  # From rstpm2 1.6.9: stpm2(Surv(time, dead) ~ agec + sex + stage, bhazard=rate, cure=TRUE), with df and tvc.
        (fh.Spline(5), -18253.69569, (0.01074516, 0.0254709), [0.9007098, 0.7708988, 0.7498491]),
        (
            fh.Spline(4, time_varying={"agec": 2}),
            -18121.29991,
            (0.01546794, 0.0254942),
            [0.903572, 0.7817705, 0.7677705],
        ),
    ],
)
def test_a_spline_that_levels_off_matches_rstpm2(spline, loglik, male, survival):
    model = fh.fit(published_cohort("colon_with_rates.csv"), "agec + sex + stage", baseline=spline, cure="nonmixture")
    assert model.loglik == pytest.approx(loglik, abs=1e-4)
    np.testing.assert_allclose(model.summary().loc[("level", "sex[T.Male]")].iloc[:2].astype(float), male, atol=1e-6)
    woman = pd.DataFrame({"agec": [0.0], "sex": "Female", "stage": "Localised"})
    np.testing.assert_allclose(model.predict(woman, [1, 5, 10])["estimate"], survival, atol=1e-6)
    assert model.cure_fraction(data=woman)["estimate"].item() == pytest.approx(survival[-1], abs=1e-6)


def test_a_spline_that_levels_off_needs_the_population_to_explain_the_last_death():
    with pytest.raises(fh.DataError, match="boundary_knots"):
        fh.fit(cohort_of(simulated(300), rate=None), "sex", baseline=fh.Spline(2), cure="nonmixture")
    with pytest.raises(fh.DataError, match="no cure_formula"):
        fh.fit(cohort_of(simulated(300)), "sex", baseline="spline", cure="nonmixture", cure_formula="sex")
