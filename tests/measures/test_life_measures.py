"""Quantiles, the marginal hazard and the life-table measures, against plain sums and numerical derivatives."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from support import cohort_of, colon, dated_cohort, plain_cumhaz, plain_hazards, registry
from test_measures import ROWS, assert_measures, fitted, net, real_world

import fasthaz as fh
from fasthaz._errors import collecting_warnings
from fasthaz._measures import competing
from fasthaz._model.model import fitted_of

pytestmark = pytest.mark.filterwarnings("ignore:Over 25%")
GRID = np.unique([*np.geomspace(1e-9, 0.5, 300), *np.arange(0.5, 120, 1 / 128), 120])
MODELS = {
    "GH": {"baseline": "loglogistic"},
    "spline": {"baseline": fh.Spline(3, time_varying={"stage": 1})},
    "smooth": {"baseline": "smooth"},
    "cure": {"baseline": "weibull", "structure": "PH", "cure": "nonmixture", "cure_formula": "stage"},
    "random": {"baseline": "weibull", "structure": "PH", "random": "hospital"},
}


def people(size):
    frame = registry(size)
    return frame.assign(age=frame["age"] + frame.index % 7 / 7, agec=frame["age"] - 70.0, w=frame.index % 2)


@functools.cache
def expected_survival(size):
    """On the grid, from the rate in the middle of each stretch between birthdays and new years."""
    rates, result = fh.LifeTable.us().to_frame().pivot(index=["sex", "year"], columns="age", values="rate"), []
    for row in people(size).itertuples():
        year = row.dx.year + (row.dx.day_of_year - 1) / (365 + row.dx.is_leap_year)
        cuts = np.unique([0, *np.arange(1, 123) - row.age % 1, *np.arange(1, 123) - year % 1])
        middles, own = (cuts[1:] + cuts[:-1]) / 2, rates.loc[row.sex.lower()].to_numpy()
        cells = np.minimum(year + middles, 2014).astype(int) - 1940, np.minimum(row.age + middles, 109).astype(int)
        result.append(np.exp(-np.interp(GRID, cuts, np.append(0, np.cumsum(own[cells] * np.diff(cuts))))))
    return np.array(result)


def area(curves, start=0, end=120):
    within = (start <= GRID) & (end >= GRID)
    return integrate.simpson(curves.mean(axis=0)[within], x=GRID[within])


def test_quantiles_and_the_marginal_hazard():
    def quantiles(params):
        return np.array(
            [optimize.brentq(lambda t, s=s: net(params, ROWS, t) - s, 1e-6, 5, xtol=1e-14) for s in (0.6, 0.99)]
        )

    def hazards(params):
        hazard, cumulative = plain_hazards(params, ROWS, np.array([[0.01], [3.0]]))
        return np.average(hazard, axis=1, weights=np.exp(-cumulative))

    table = fitted().survival_quantile([0.4, 0.01], data=ROWS)
    assert list(table) == ["probability", "estimate", "std_error", "lower", "upper"]
    assert_measures(table, quantiles)
    np.testing.assert_allclose(
        net(fitted().params, ROWS, fitted().median_survival(data=ROWS, until=9).estimate[0]), 0.5
    )
    assert_measures(fitted().marginal_hazard([0.01, 3], data=ROWS), hazards)
    drawn = fitted().survival_quantile(0.4, data=ROWS, interval="simulation")
    np.testing.assert_allclose(drawn["std_error"], table["std_error"][0], rtol=0.1)


def test_a_standardised_median_is_that_of_the_standardised_curve():
    median = fitted().median_survival(data=ROWS, standard="ICSS1", age="age")["estimate"]
    assert fitted().net_survival(median, data=ROWS, standard="ICSS1", age="age")["estimate"].item() == pytest.approx(
        0.5
    )


@pytest.mark.parametrize("interval", ["delta", "simulation"])
def test_a_quantile_that_is_not_reached_is_said_to_be_so(interval):
    rows = ROWS.assign(old=ROWS["agec"] > -10)
    with pytest.warns(fh.FitWarning, match=r"Not reached.* by 5 years .* where old is 'False'"):
        table = fitted().median_survival(data=rows, by="old", interval=interval)
    assert table.isna().sum(axis=1).tolist() == [4, 0]
    later = fitted().median_survival(data=rows, by="old", until=500)["estimate"]
    assert later[0] > 5
    assert net(fitted().params, rows[~rows["old"]], later[0]) == pytest.approx(0.5)


def test_a_contrast_sets_several_variables():
    def difference(params):
        return net(params, ROWS.assign(sex=1, agec=-5), 2) - net(params, ROWS.assign(sex=0, agec=10), 2)

    assert_measures(fitted().contrast([2], ["sex", "agec"], [1, -5], [0, 10], data=ROWS), difference)


@pytest.mark.parametrize("correction", [None, "frailty"])
def test_all_cause_survival_and_avoidable_deaths(correction):
    model, frame = real_world(correction)
    frame = frame.assign(count=1 + frame.index % 3)
    cumhaz, cohort = plain_cumhaz(frame, [4.0])[:, 0], dated_cohort(frame, weights="count")

    def measures(params):
        mu, b = params["correction"] if correction else (1, 1e-12)
        alive = [
            np.exp(-plain_hazards(params, rows, 4)[1] - mu / b * np.log1p(b * cumhaz))
            for rows in (frame, frame.assign(w=0))
        ]
        return np.array([np.average(alive[0], weights=frame["count"]), frame["count"] @ (alive[1] - alive[0])])

    table = pd.concat([model.all_cause_survival(4, data=cohort), model.avoidable_deaths(4, "w", 0, data=cohort)])
    assert_measures(table, measures, model, rtol=1e-5)
    assert model.all_cause_survival([4, 0, 4], data=cohort)["estimate"].tolist() == [
        table["estimate"].iloc[0],
        1,
        table["estimate"].iloc[0],
    ]


@pytest.mark.parametrize("cured_after", [None, 2, 8])
def test_life_expectancy(cured_after):
    model, frame, expected = real_world(None)[0], people(12), expected_survival(12)

    def measures(params):
        def until(time):
            return expected * np.exp(-plain_hazards(params, frame, np.minimum(GRID, time)[:, None])[1]).T

        own, later_loss = until(cured_after or 120), until(min(cured_after or 5, 5)) - until(cured_after or 120)
        return np.array(
            [area(expected), area(own), area(expected - own), area(own, start=5), area(later_loss, start=5)]
        )

    table = model.life_expectancy(data=dated_cohort(frame), cured_after=cured_after)
    assert set(table["extrapolation"]) == {f"cured after {cured_after} years" if cured_after else "model after 5 years"}
    np.testing.assert_allclose(table["estimate"], measures(model.params), rtol=2e-5)
    if cured_after is None:
        assert_measures(table[1:], lambda params: measures(params)[1:], model, rtol=2e-5)
        assert table["std_error"][0] == 0


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_every_family(name):
    cohort = dated_cohort(registry(1500).assign(hospital=lambda d: (d["time"] > 3) * (d.index % 4 == 0) + d.index % 9))
    model, frame, expected = fh.fit(cohort, "stage", **MODELS[name]), people(12), expected_survival(12)
    new, early = dated_cohort(frame), GRID <= 6
    own = np.ones_like(expected)
    own[:, early] = model.predict(frame, GRID[early])["estimate"].to_numpy().reshape(12, -1)
    other = -integrate.trapezoid(own[:, early], expected[:, early]).mean()
    alive = (own * expected)[:, GRID == 6].mean()
    lost = [area(expected * (1 - own), end=end) for end in (6, 0.5)]
    np.testing.assert_allclose(model.life_years_lost([6, 0.5], data=new)["estimate"], lost, rtol=1e-5)
    np.testing.assert_allclose(model.crude_probability(6, data=new)["estimate"], [1 - alive - other, other], rtol=1e-5)
    np.testing.assert_allclose(model.all_cause_survival(6, data=new)["estimate"], alive)
    lifetime = model.life_expectancy(data=new, cured_after=6)["estimate"]
    later = area(expected * (1 - own[:, GRID == 6]), start=6)
    assert lifetime[2] == pytest.approx(lost[0] + later, rel=2e-5)
    quartile = model.survival_quantile(0.25, data=new)["estimate"].item()
    hazard, survival = (model.predict(frame, quartile, kind=kind)["estimate"] for kind in ("hazard", "survival"))
    assert survival.mean() == pytest.approx(0.75, abs=1e-7)
    assert model.marginal_hazard(quartile, data=new)["estimate"].item() == pytest.approx(
        np.average(hazard, weights=survival), rel=1e-5
    )


def test_a_steep_curve_is_followed():
    """Nearly everyone dies between 1.8 and 2.2 years."""
    held, frame = fitted_of(real_world(None)[0]), people(12)
    theta = held.estimate.excess.working(np.array([[np.log(2), np.log(20), 0, 0.01, 0.3]]))[0]
    model = fh.Model(replace(held, estimate=replace(held.estimate, theta=theta)))
    own = np.exp(-plain_hazards(model.params, frame, GRID[:, None])[1]).T
    lost = model.life_years_lost(5, data=dated_cohort(frame))["estimate"].item()
    assert lost == pytest.approx(area(expected_survival(12) * (1 - np.nan_to_num(own, nan=1)), end=5), rel=1e-6)


def test_batches_patterns_and_many_times_change_nothing(monkeypatch):
    model, frame = real_world(None)
    times = np.append(np.linspace(0, 5, 41), np.nextafter(5, 0))
    few = model.crude_probability([2.5, 5], data=dated_cohort(frame))
    monkeypatch.setattr(competing, "_ROWS_AT_ONCE", 128)
    for copies in (4, 12):  # Too few to share patterns, and enough.
        table = model.crude_probability(times, data=dated_cohort(pd.concat([frame] * copies)))
        np.testing.assert_allclose(table.query("time in (2.5, 5)").iloc[:, 1:], few.iloc[:, 1:], rtol=1e-5)
        np.testing.assert_allclose(table.iloc[-1, 1:].astype(float), table.iloc[-2, 1:].astype(float))


def test_doubts_about_a_lifetime_are_raised():
    model, frame = real_world(None)
    with pytest.warns(fh.FitWarning, match="Over 25% of the loss comes from excess deaths after"):
        model.life_expectancy(data=dated_cohort(frame.assign(age=30, agec=-40.0)))
    short = fh.LifeTable(pd.DataFrame({"age": [0, 79], "rate": [0.01, 0.02]}))
    young = fh.Cohort(frame.drop(columns="sex").assign(age=50), time="time", event="dead", age="age", life_table=short)
    with pytest.warns(fh.FitWarning, match="stops at age|over 120 more years") as caught:
        model.life_expectancy(data=young, cured_after=5)
    assert len(caught) == 2


@pytest.mark.parametrize(("age", "cured_after", "is_doubtful"), [(30, None, True), (30, 3, False), (100, None, False)])
def test_a_difference_that_rests_on_extrapolation_is_doubted(age, cured_after, is_doubtful):
    model, frame = real_world(None)
    options = {"scenarios": {"old": {"agec": -50.0}, "young": {"agec": -70.0}}, "contrasts": {"gap": "old - young"}}
    with collecting_warnings() as notes:
        table = model.life_expectancy(data=dated_cohort(frame.assign(age=age)), cured_after=cured_after, **options)
    gap = table.query("scenario == 'gap'").set_index("quantity")["estimate"]
    assert (abs(gap["lost_extrapolated"]) > abs(gap["lost"]) / 4) == is_doubtful
    assert ("difference_extrapolated" in [note.code for note in notes]) == is_doubtful


def test_the_mortality_ratio():
    frame = registry(200).assign(entry=lambda d: d["time"] * (d.index % 2) / 2, count=lambda d: 1 + d.index % 3)
    cohort = dated_cohort(frame, entry="entry", weights="count")
    table = fh.smr(cohort, [0, 1, 10], by="sex", level=0.9)
    for row in table.itertuples():
        those = frame[frame["sex"] == row.sex]
        ends = [np.clip([row.start, row.end], one.entry, one.time) for one in those.itertuples()]
        grid = np.unique(ends)
        each = [
            np.diff(np.interp(own, grid, curve))[0] for own, curve in zip(ends, plain_cumhaz(those, grid), strict=True)
        ]
        observed = those["count"] @ (those["dead"] * those["time"].between(row.start, row.end, "right"))
        assert (row.observed, row.expected) == pytest.approx((observed, those["count"] @ each))
        assert row.estimate == pytest.approx(observed / row.expected)
        assert stats.poisson.sf(observed - 1, row.lower * row.expected) == pytest.approx(0.05)
        assert stats.poisson.cdf(observed, row.upper * row.expected) == pytest.approx(0.05)
    counts = ["observed", "expected"]
    np.testing.assert_allclose(fh.smr(cohort, by="sex")[counts], table.groupby("sex")[counts].sum())
    with pytest.warns(fh.FitWarning, match="1 of the ratios are missing"):
        empty = fh.smr(cohort, [0, 1e-4, 20, 30])
    assert empty.loc[0, ["estimate", "lower"]].tolist() == [0, 0]
    assert empty["upper"][0] * empty["expected"][0] == pytest.approx(-np.log(0.025))


def test_on_the_colon_data_all_cause_survival_is_near_kaplan_meier():
    cohort = colon()
    model = fh.fit(cohort, "I(age - 70) + sex + stage", baseline=fh.Spline(4))
    np.testing.assert_allclose(
        model.all_cause_survival([1, 5])["estimate"], fh.kaplan_meier(cohort, [1, 5])["estimate"], atol=0.01
    )


def test_a_model_of_overall_survival_needs_no_life_table():
    model = fh.fit(cohort_of(ROWS, rate=None), "sex", structure="PH", baseline="weibull")
    assert model.all_cause_survival(2).equals(model.net_survival(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, c: m.survival_quantile([0.5, 1]), "between 0 and 1"),
        (lambda m, c: m.survival_quantile("half"), "between 0 and 1"),
        (lambda m, c: m.median_survival(until=0), "above 0"),
        (lambda m, c: m.marginal_hazard([0, 1]), "above 0"),
        (lambda m, c: m.life_expectancy(cured_after=-1), "above 0"),
        (lambda m, c: m.life_expectancy(data=c.data), "life_table="),
        (lambda m, c: m.contrast(1, ["w", "agec"], [1], [0, 0]), "for each of"),
        (lambda m, c: m.contrast(1, ["w", "W"], [1, 1], [0, 0]), "each once"),
        (lambda m, c: m.avoidable_deaths(1, "w", None), "one value for 'w'"),
        (lambda m, c: m.avoidable_deaths(1, "w", 0, standard="ICSS1"), "no standard="),
        (lambda m, c: fh.smr(cohort_of(ROWS)), "cumhaz="),
        (lambda m, c: fh.smr(c, [2, 1]), "increasing"),
    ],
)
def test_mistakes(call, message):
    model, frame = real_world(None)
    with pytest.raises(fh.DataError, match=message):
        call(model, dated_cohort(frame))
