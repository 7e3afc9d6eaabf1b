"""No fit ends below a model nested in it, and rounding is no maximum."""

import numpy as np
import pandas as pd
import pytest
from nested_pairs import nested_pair
from support import cohort_of, published_cohort, shared, simulated

import fasthaz as fh

pytestmark = pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")


@pytest.mark.parametrize("seed", [*range(1, 5), *range(6, 12), 15, 33, 87, 170, 1044, 1113])
def test_no_fit_ends_below_a_nested_model(seed):
    large, small, allowed, about = nested_pair(seed)
    assert large.converged, about
    assert large.loglik > small.loglik - allowed, about


def test_a_step_before_deaths_that_were_moved_from_zero_is_no_maximum():
    large, small, allowed, _ = nested_pair(2789)
    assert large.loglik > small.loglik - allowed
    assert small.loglik < -965 or not small.converged  # The step reaches −961.8, and the best smooth hazard −965.6.


def test_a_spline_keeps_to_its_maximum_where_delayed_entry_leaves_the_likelihood_unbounded():
    large, small, _, _ = nested_pair(1815)
    assert large.converged and not large.warnings
    assert 0 < large.loglik - small.loglik < 1


@pytest.mark.parametrize(
    ("formula", "structure", "least"),
    [
        ("agec + sex + stage + year", "PH", -18232.68),
        ("agec + sex + stage + year", "AH", -18572.23),
        ("year + agec", "PH", -20952.96),
        ("year + agec", "AH", -21075.39),
    ],
)
def test_calendar_year_does_not_lower_the_colon_fit(formula, structure, least):
    model = fh.fit(published_cohort("colon_with_rates.csv"), formula, structure=structure)
    assert model.converged
    assert least < model.loglik < least + 100  # A leap at the first death would gain 480.


def test_a_leap_at_tied_times_is_not_kept():
    cohort = published_cohort("colon_with_rates.csv")
    for age in ("agec", "age"):
        model = fh.fit(cohort, f"{age} + sex + stage", structure="PH", intercept=True)
        assert model.loglik == pytest.approx(-18230.45, abs=0.01)
    at_the_leap = {"sigma": 0.04, "kappa": 30.0, "alpha": 1e6, "Intercept": -5.0}
    started = fh.fit(cohort, "agec + sex + stage", structure="PH", intercept=True, start=at_the_leap)
    assert started.loglik == pytest.approx(-18230.45, abs=0.01)


def test_splines_on_the_age_scale_gain_with_flexibility():
    cohort = fh.Cohort(shared("cases/age_scale.csv"), entry="entry", time="exit", event="dead")
    logliks = [fh.fit(cohort, baseline=fh.Spline(df)).loglik for df in range(1, 6)]
    assert min(logliks) == logliks[0]
    assert logliks[2] > -526.25
    assert logliks[3] >= logliks[1]


def test_a_far_covariate_with_a_strong_effect_is_named():
    cohort = cohort_of(simulated(time=(0, 0, 0), shape=(3.0, 0.8, 1.0)).eval("born = 1930 - agec"))
    weibull, model = (fh.fit(cohort, "born", structure="PH", baseline=name) for name in ("weibull", "ew"))
    assert model.loglik > weibull.loglik - 1e-6
    assert model.at_boundary
    assert "'born' from 0" in model.warnings[-1]


def test_whole_years_get_knots_among_their_distinct_times():
    frame = simulated()
    model = fh.fit(cohort_of(frame.assign(time=np.floor(frame["time"] * 0.999) + 0.5)), "agec", baseline=fh.Spline())
    assert model.knots == pytest.approx([0.5, 2.5, 4.5])
    assert "df=2 in place of 5" in model.warnings[0]
    with pytest.raises(fh.DataError, match="too few distinct"):
        fh.fit(cohort_of(pd.DataFrame({"time": [1.0] * 9, "dead": 1}), rate=None), baseline=fh.Spline())


def test_a_spline_has_a_limit():
    for options in ({"df": 600}, {"knots": np.arange(1, 600)}, {"time_varying": {"age": 600}}):
        with pytest.raises(fh.DataError, match="the limit"):
            fh.Spline(**options)
