"""The measures of a piecewise model against their closed forms, on a hazard that jumps up to 75-fold."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize
from scipy.special import expit
from support import gradient

import fasthaz as fh

BREAKS = np.array([0.1, 0.7, 1.0, 3.0])
EDGES = np.array([0, *BREAKS, np.inf])
TRUE_RATES = np.array([2, 0.05, 1.5, 0.02, 0.2])
POPULATION_RATE = 0.2  # It is the same at every age, and so high that nobody outlives the life table.
TIMES = [0.05, 0.1, 0.4, 0.7, 0.701, 1, 1.01, 3, 7]


def years_in_intervals(time):
    return np.clip(np.asarray(time)[..., None], EDGES[:-1], EDGES[1:]) - EDGES[:-1]


@functools.cache
def patients(size=8000):
    random = np.random.default_rng(1)
    x = random.integers(2, size=size)
    knots = np.array([0, *BREAKS, 1000])
    disease = np.interp(random.exponential(size=size) / np.exp(0.5 * x), years_in_intervals(knots) @ TRUE_RATES, knots)
    other = random.exponential(1 / POPULATION_RATE, size)
    time = np.minimum(np.minimum(disease, other), 8)
    cause = np.select([time == disease, time == other], ["cancer", "other"], "")
    return pd.DataFrame({"x": x, "time": time, "dead": 1 * (time < 8), "cause": cause, "age": 88.0, "dx": 2000.5})


def cohort(frame, **options):
    table = fh.LifeTable(pd.DataFrame({"age": range(111), "rate": POPULATION_RATE}))
    return fh.Cohort(frame, time="time", event="dead", age="age", diagnosis="dx", life_table=table, **options)


@functools.cache
def fitted():
    return fh.fit(cohort(patients()), "x", baseline=fh.Piecewise(BREAKS, time_varying={"x": [1]}))


def rates(params):
    """Return the excess hazard in each interval, with a row for x = 0 and a row for x = 1."""
    return np.exp(params[:5] + np.outer([0, 1], params[5] + params[6] * (EDGES[:-1] >= 1)))


def mean(by_x):
    return np.bincount(patients()["x"]) @ by_x / len(patients())


def survival(hazards, time):
    return np.exp(-hazards @ years_in_intervals(time))


def years_alive(hazards, time):
    """Return the area under the survival curve within each interval, up to `time`."""
    steps = hazards * years_in_intervals(time)
    return np.exp(steps - np.cumsum(steps, axis=-1)) * -np.expm1(-steps) / hazards


def quantile(hazards, probability):
    return brentq(lambda time: mean(survival(hazards, time)) - 1 + probability, 0, 100, xtol=1e-14)


def at(hazards, time):
    return hazards[:, np.searchsorted(BREAKS, time)]


def assert_matches(result, closed_form):
    """Compare estimates with a function of the hazards, and standard errors with its numerical delta method."""
    params = fitted().params.to_numpy()
    slopes = gradient(lambda moved: np.array(closed_form(rates(moved))), params, step=1e-6)
    errors = np.sqrt(np.einsum("pi,pq,qi->i", slopes, fitted().covariance, slopes))
    np.testing.assert_allclose(result["estimate"], closed_form(rates(params)), rtol=1e-5)
    np.testing.assert_allclose(result["std_error"], errors, rtol=1e-4, atol=1e-8)


CLOSED_FORMS = {
    "net_survival": lambda h, t: mean(survival(h, t)),
    "restricted_mean": lambda h, t: mean(years_alive(h, t)).sum(),
    "marginal_hazard": lambda h, t: mean(survival(h, t) * at(h, t)) / mean(survival(h, t)),
    "all_cause_survival": lambda h, t: mean(survival(h + POPULATION_RATE, t)),
    "life_years_lost": lambda h, t: (
        -np.expm1(-POPULATION_RATE * t) / POPULATION_RATE - mean(years_alive(h + POPULATION_RATE, t)).sum()
    ),
}


@pytest.mark.parametrize("measure", CLOSED_FORMS)
def test_a_measure_on_and_between_the_breaks(measure):
    assert_matches(getattr(fitted(), measure)(TIMES), lambda h: [CLOSED_FORMS[measure](h, t) for t in TIMES])


def test_the_hazard_ratio_changes_just_after_its_break():
    assert_matches(fitted().hazard_ratio(TIMES, "x", 1, 0), lambda h: at(h, TIMES)[1] / at(h, TIMES)[0])


def test_crude_probabilities():
    def closed_form(h):
        causes = (h, POPULATION_RATE)
        return [mean(years_alive(h + POPULATION_RATE, t) * own).sum() for own in causes for t in TIMES]

    assert_matches(fitted().crude_probability(TIMES), closed_form)


@pytest.mark.parametrize("cured_after", [None, 2])
def test_life_expectancy(cured_after):
    def closed_form(h):
        end = cured_after or 1000
        total = h + POPULATION_RATE
        return [1 / POPULATION_RATE, mean(years_alive(total, end).sum(axis=1) + survival(total, end) / POPULATION_RATE)]

    assert_matches(fitted().life_expectancy(cured_after=cured_after)[:2], closed_form)


@pytest.mark.parametrize("until", [None, BREAKS[-1] * 2])
def test_quantiles_on_either_side_of_each_break(until):
    times = np.outer(BREAKS, [0.9, 0.99, 0.999, 1.001, 1.01, 1.1]).ravel()
    shares = [1 - mean(survival(rates(fitted().params.to_numpy()), time)) for time in times]
    assert_matches(fitted().survival_quantile(shares, until=until), lambda h: [quantile(h, p) for p in shares])


def test_a_quantile_of_one_patient_up_to_a_break():
    hazards = rates(fitted().params.to_numpy())
    times = [0.0999, 0.1001, 0.699, 0.701, 0.999]
    shares = [1 - survival(hazards, time)[1] for time in times]
    found = fitted().predict(pd.DataFrame({"x": [1]}), shares, kind="survival_quantile", until=1)
    np.testing.assert_allclose(found["estimate"], times, rtol=1e-6)


def test_simulated_limits_of_a_quantile_that_may_lie_on_either_side_of_a_break():
    """A quantile is below t just when survival at t is below its height, so the two sets of limits correspond."""
    height = fitted().net_survival([0.701])["estimate"].item()
    options = {"interval": "simulation", "draws": 2001, "seed": 1}
    limits = fitted().survival_quantile([1 - height], **options)[["lower", "upper"]].iloc[0]
    curve = fitted().net_survival(limits.to_numpy(), **options)
    assert limits["lower"] < 0.7 < limits["upper"]
    assert [curve["lower"].iloc[0], curve["upper"].iloc[1]] == pytest.approx([height, height], abs=1e-4)


def test_scenarios_and_a_saved_model(tmp_path):
    fitted().save(tmp_path / "model.json")
    options = {"scenarios": {"none": {"x": 0}, "all": {"x": 1}}, "contrasts": {"loss": "none - all"}}
    result = fh.load(tmp_path / "model.json").restricted_mean([2], data=patients(), **options)

    def closed_form(h):
        unexposed, exposed = years_alive(h, 2).sum(axis=1)
        return [unexposed, exposed, unexposed - exposed]

    assert_matches(result, closed_form)


def test_cumulative_incidence_when_the_causes_have_different_breaks():
    by_cause = {"other": {"formula": "1", "baseline": fh.Piecewise([0.7, 3])}}
    baseline = fh.Piecewise(BREAKS, time_varying={"x": [1]})
    fits = fh.fit_causes(cohort(patients()), "x", cause="cause", baseline=baseline, by_cause=by_cause)
    cancer = rates(fits["cancer"].params.to_numpy())
    other = np.exp(fits["other"].params.to_numpy())[[0, 0, 1, 1, 2]]
    expected = [mean(years_alive(cancer + other, t) * own).sum() for own in (cancer, other) for t in TIMES]
    np.testing.assert_allclose(fits.cumulative_incidence(TIMES)["estimate"], expected, rtol=1e-6)


def test_a_correction_with_delayed_entry_maximises_the_plain_likelihood():
    random = np.random.default_rng(2)
    frame = patients().assign(start=random.uniform(-2, 2, len(patients())).clip(0)).query("start < time")
    frame["rate"] = random.uniform(0.02, 0.3, len(frame))
    # Further deaths at each patient's own rate identify the correction.
    other = frame["start"] + random.exponential(1 / (1.5 * frame["rate"]))
    frame = frame.assign(dead=frame["dead"] | (other < frame["time"]), time=np.minimum(frame["time"], other))
    frame["cumhaz"] = frame["rate"] * (frame["time"] - frame["start"])
    late = fh.Cohort(frame, time="time", event="dead", entry="start", rate="rate", cumhaz="cumhaz")
    model = fh.fit(late, "x", baseline=fh.Piecewise(BREAKS, time_varying={"x": [1]}), correction="constant")
    x, start, time, dead, rate, cumhaz = (frame[c].to_numpy() for c in ("x", "start", "time", "dead", "rate", "cumhaz"))
    years = years_in_intervals(time) - years_in_intervals(start)

    def loss(params):
        hazards = rates(params)[x]
        at_exit = hazards[np.arange(len(x)), np.searchsorted(BREAKS, time)]
        return (hazards * years).sum() + params[7] * cumhaz.sum() - dead @ np.log(params[7] * rate + at_exit)

    best = minimize(loss, [0, -1, 0, -1, -1, 0, 0, 1], method="L-BFGS-B", options={"ftol": 1e-14})
    assert model.params.to_numpy() == pytest.approx(best.x, abs=1e-3)


def test_rounded_deaths_with_delayed_entry_maximise_the_plain_likelihood():
    frame = patients().assign(start=np.resize([0, 0, 0.5], len(patients())))
    frame = frame.assign(time=np.where(frame["dead"], frame["time"] // 0.1 * 0.1 + 0.05, 8)).query("time > start")
    baseline = fh.Piecewise(BREAKS, time_varying={"x": [1]})
    model = fh.fit(cohort(frame, entry="start", resolution=0.1), "x", baseline=baseline)
    x, start, time, dead = (frame[name].to_numpy() for name in ("x", "start", "time", "dead"))
    years = np.array([years_in_intervals(t) for t in (start, time - 0.05, time, time + 0.05)])

    def loss(params):
        at_entry, before, at_exit, after = np.exp(-(years * (rates(params)[x] + POPULATION_RATE)).sum(axis=2))
        return -np.log(np.where(dead, before - after, at_exit) / at_entry).sum()

    best = minimize(loss, [0, -1, 0, -1, -1, 0, 0], method="L-BFGS-B", options={"ftol": 1e-14})
    assert model.params.to_numpy() == pytest.approx(best.x, abs=1e-3)


def test_imputation_approaches_the_likelihood_that_sums_over_the_missing_value():
    """Early deaths lack x more often, so the complete cases would understate the early hazard."""
    frame = patients()[:3000]
    is_missing = np.random.default_rng(3).random(len(frame)) < np.where(frame["time"] < 1, 0.5, 0.1)
    baseline = fh.Piecewise(BREAKS, time_varying={"x": [1]})
    imputed = fh.impute(cohort(frame.assign(x=frame["x"].mask(is_missing))), "x", baseline=baseline, draws=30, seed=1)
    pooled = imputed.fit(baseline=baseline).summary()
    x, time, dead = (frame[name].to_numpy() for name in ("x", "time", "dead"))
    is_possible = is_missing | (x == np.array([[0], [1]]))

    def loss(params):
        hazards = rates(params)
        by_x = (at(hazards, time) + POPULATION_RATE) ** dead * np.exp(-hazards @ years_in_intervals(time).T)
        return -np.log(expit([-params[7], params[7]]) @ (by_x * is_possible)).sum()

    best = minimize(loss, [0, -1, 0, -1, -1, 0, 0, 0], method="L-BFGS-B", options={"ftol": 1e-14})
    # With 30 imputations, the Monte Carlo error is about an eighth of a standard error.
    np.testing.assert_array_less(np.abs(pooled["estimate"] - best.x[:7]) / pooled["std_error"], 0.4)
