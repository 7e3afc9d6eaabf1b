"""Pooled results, against Rubin's rules by hand and against the plain results."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from holed import PLAIN, imputed, imputed_from, patients
from scipy import stats
from support import dated_cohort, registry

import fasthaz as fh
from fasthaz._imputation.rules import pooled_test
from fasthaz._measures.estimators.log_rank import LogRank

SCALES = {
    "linear": (lambda v: v, np.ones_like, lambda u: u),
    "log": (np.log, lambda v: 1 / v, np.exp),
    "survival": (lambda s: np.log(-np.log(s)), lambda s: -1 / (s * np.log(s)), lambda u: np.exp(-np.exp(u))),
}


def assert_rubin(pooled, frames, scale, level=0.95):
    """Returns the p-values."""
    (there, slope, back), m = SCALES[scale], len(frames)
    found, errors = (np.array([frame[name] for frame in frames]) for name in ("estimate", "std_error"))
    mean, b, w = (
        there(found).mean(axis=0),
        there(found).var(axis=0, ddof=1),
        ((errors * slope(found)) ** 2).mean(axis=0),
    )
    total, r = w + (1 + 1 / m) * b, (1 + 1 / m) * b / w
    t = stats.t((m - 1) * (1 + 1 / r) ** 2)
    lower, upper = np.sort([back(mean + sign * t.ppf(0.5 + level / 2) * np.sqrt(total)) for sign in (-1, 1)], axis=0)
    expected = {"estimate": back(mean), "std_error": np.sqrt(total) / slope(back(mean)), "lower": lower, "upper": upper}
    expected["missing_information"] = (r + 2 / (t.args[0] + 3)) / (1 + r)
    expected["monte_carlo_error"] = np.sqrt(b / m) / slope(back(mean))
    for name, column in expected.items():
        np.testing.assert_allclose(pooled[name], column, rtol=1e-3, atol=1e-7, err_msg=name)
    return 2 * t.sf(np.abs(mean) / np.sqrt(total))


@pytest.mark.parametrize(
    ("name", "scale", "options"),
    [
        ("pohar_perme", "log", {"standard": {0: 0.4, 70: 0.6}}),
        ("ederer2", "log", {}),
        ("kaplan_meier", "survival", {"level": 0.8}),
        ("crude_probability", "linear", {}),
    ],
)
def test_estimators_by_the_imputed_variable(name, scale, options):
    frames = [getattr(fh, name)(cohort, [1, 3], by="stage", **options) for cohort in imputed().cohorts]
    assert_rubin(getattr(imputed(), name)([1, 3], by="stage", **options), frames, scale, options.get("level", 0.95))


def test_life_tables_and_cumulative_incidence_pool():
    frames = [fh.actuarial(cohort, [0, 1, 3], by="stage") for cohort in imputed().cohorts]
    pooled = imputed().actuarial([0, 1, 3], by="stage")
    assert_rubin(pooled, frames, "log")
    assert list(pooled.columns) == [*frames[0].columns, "missing_information", "monte_carlo_error"]
    np.testing.assert_allclose(pooled["deaths"], np.mean([frame["deaths"] for frame in frames], axis=0))
    dying = imputed().cumulative_incidence([1, 3], cause="dead", by="stage")
    surviving = imputed().kaplan_meier([1, 3], by="stage")
    np.testing.assert_allclose(dying[["estimate", "lower"]], 1 - surviving[["estimate", "upper"]])
    assert list(imputed().pohar_perme([1]).columns[-3:]) == ["missing_information", "monte_carlo_error", "at_risk"]


def test_a_model_and_any_analysis():
    pooled, fits = imputed().fit(**PLAIN), [fh.fit(cohort, "age + stage", **PLAIN) for cohort in imputed().cohorts]
    table, tables = pooled.summary(), [one.summary() for one in fits]
    chances = assert_rubin(table.loc["level"], [one.loc["level"] for one in tables], "linear")
    np.testing.assert_allclose(table.loc["level", "p_value"], chances, rtol=1e-3)
    assert_rubin(table.loc["baseline"], [one.loc["baseline"] for one in tables], "log")
    np.testing.assert_allclose(pooled.params, table["estimate"])
    assert_rubin(
        pooled.net_survival([1, 3], by="stage"), [one.net_survival([1, 3], by="stage") for one in fits], "survival"
    )
    ranks, each = pooled.explained_variation(), [one.explained_variation() for one in fits]
    assert ranks.estimate == pytest.approx(np.mean([one.estimate for one in each]), abs=1e-5)
    assert ranks.upper - ranks.lower > np.mean([one.upper - one.lower for one in each])

    def share(cohort):
        p = (cohort.data["stage"] == "I").mean()
        return pd.DataFrame({"estimate": [p], "std_error": np.sqrt(p * (1 - p) / len(cohort))})

    assert_rubin(imputed().pool(share), [*map(share, imputed().cohorts)], "linear")


def test_smooth_refits_reach_each_imputations_own_fit():
    pooled = imputed().fit(baseline="smooth")
    own = fh.fit(imputed().cohorts[2], "age + stage", baseline="smooth").net_survival([1, 3], by="stage")
    held, first = (pooled.models[k].net_survival([1, 3], by="stage") for k in (2, 0))
    assert (held["estimate"] - own["estimate"]).abs().max() < (first["estimate"] - own["estimate"]).abs().max() / 2
    np.testing.assert_allclose(held["std_error"], own["std_error"], rtol=0.15)


def test_chi_squares_by_hand():
    # The roots are 2, 3 and 4, so r = 4/3, and D2 = (29/6 − 2·r) / (1 + r) = 13/14 on 2 and 49/16 degrees of freedom.
    found = pooled_test([LogRank(statistic, 2, 0.0) for statistic in (4.0, 9.0, 16.0)])
    assert (found.statistic, found.p_value) == pytest.approx((13 / 7, stats.f.sf(13 / 14, 2, 49 / 16)))
    assert imputed().log_rank("stage") == pooled_test([fh.log_rank(one, "stage") for one in imputed().cohorts])


QUESTIONS = [
    lambda m: m.summary(),
    lambda m: m.net_survival([1, 3], by="stage", standard={0: 0.4, 70: 0.6}),
    lambda m: m.predict(registry().head(2), [2]),
    lambda m: m.restricted_mean(3),
    lambda m: m.survival_quantile(0.2),
    lambda m: m.contrast(3, "stage", "III", "I"),
    lambda m: m.hazard_ratio(3, "stage", "III", "I"),
    lambda m: m.marginal_hazard(3),
    lambda m: m.all_cause_survival(3),
    lambda m: m.crude_probability(3),
    lambda m: m.life_years_lost(3),
    lambda m: m.life_expectancy(cured_after=5),
    lambda m: m.avoidable_deaths(3, "stage", "I"),
    lambda m: m.explained_variation().summary(),
    lambda m: m.explained_by_variable("age"),
]


def test_with_nothing_missing_the_results_are_the_plain_ones():
    cohort = dated_cohort(registry())
    nothing = fh.impute(cohort, "age + stage", draws=2)
    pooled, plain = nothing.fit(**PLAIN), fh.fit(cohort, "age + stage", **PLAIN)
    pairs = [(ask(pooled), ask(plain)) for ask in QUESTIONS]
    for name in ("pohar_perme", "ederer2", "kaplan_meier", "crude_probability", "piecewise_hazard"):
        pairs.append([one([1, 3], by="stage") for one in (getattr(nothing, name), partial(getattr(fh, name), cohort))])
    for ours, theirs in pairs:
        pd.testing.assert_frame_equal(ours[theirs.columns], theirs, check_exact=True)
        assert not ours[["missing_information", "monte_carlo_error"]].fillna(0).any(axis=None)
    assert nothing.log_rank("stage") == fh.log_rank(cohort, "stage")


def test_every_measure_pools():
    pooled = imputed_from(patients().head(400), draws=2).fit(**PLAIN)
    for ask in QUESTIONS:
        table, (low, high) = ask(pooled), np.sort([ask(one)["estimate"] for one in pooled.models], axis=0)
        assert table["estimate"].between(low - 1e-9, high + 1e-9).all()
        assert table["missing_information"].max() > 0


def test_a_cell_that_any_imputation_withholds_says_why():
    sizes = np.array([fh.survival_table(one, [3], by="stage")["deaths"] for one in imputed().cohorts])
    row = (sizes[0] - sizes.min(axis=0)).argmax()
    assert sizes[0, row] > sizes[:, row].min()
    table = imputed().pool(
        partial(fh.survival_table, times=[3], by="stage", min_deaths=int(sizes[0, row])), scale="log"
    )
    assert np.isnan(table["estimate"][row])
    assert table["note"][row].startswith("Withheld")
