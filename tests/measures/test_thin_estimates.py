"""Estimates that rest on few patients or on round-off, and requests that are too large."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import colon, dated_cohort, registry, shared

import fasthaz as fh
from fasthaz._errors import collecting_warnings

ESTIMATORS = [fh.pohar_perme, fh.ederer2, fh.kaplan_meier, fh.crude_probability]
BANDS = {0: 0.42, 65: 0.29, 75: 0.29}


def colon_cohort(change=lambda frame: frame, **options):
    table = fh.LifeTable.read(shared("data/life_tables/popmort.dta"))
    frame = change(fh.read(shared("data/patients/colon.dta")))
    return dated_cohort(frame, event="status", dead=[1, 2], life_table=table, **options)


@pytest.mark.parametrize("sizes", [np.ones(15), np.geomspace(1, 200, 8)])
def test_the_log_rank_test_holds_its_level_with_few_deaths(sizes):
    frame, random = registry(300), np.random.default_rng(0)
    draws = {f"h{k}": random.choice(len(sizes), 300, p=sizes / sizes.sum()) for k in range(60)}
    cohort = dated_cohort(frame.join(pd.DataFrame(draws)), max_time=0.5)
    p = np.array([fh.log_rank(cohort, name).p_value for name in draws])
    assert np.mean(p < 0.05) <= 0.1
    assert p.min() > 0.001
    assert 0.3 < np.mean(p < 0.5) < 0.65


def test_one_lone_survivor_neither_makes_nor_hides_a_difference():
    frame = registry(1500).assign(coin=np.random.default_rng(0).integers(2, size=1500))
    frame.loc[frame.query("dead == 0 and age < 60").index[0], ["coin", "stage"]] = 2, "IV"
    cohort = dated_cohort(frame, max_time=3)
    assert fh.log_rank(cohort, "coin").p_value > 0.05
    result = fh.log_rank(cohort, "stage", strata="sex")
    assert result.p_value == pytest.approx(stats.chi2.sf(result.statistic, 3))
    assert result.p_value < 1e-6


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_times_within_round_off_are_equal(estimator):
    frame = registry().assign(time=lambda d: np.minimum(np.ceil(d["time"] * 12), 25) / 12)
    times = np.arange(1, 26) / 12
    exact, rounded = (
        dated_cohort(frame.astype({"time": kind}), exit=None, time="time") for kind in (np.float64, np.float32)
    )
    expected = estimator(exact, times).drop(columns="time")
    for cohort, asked in ((rounded, times), (exact, times.astype(np.float32))):
        pd.testing.assert_frame_equal(estimator(cohort, asked).drop(columns="time"), expected, atol=1e-5)
    given = [fh.pohar_perme(cohort, [2], given=1 / 12)["estimate"].item() for cohort in (exact, rounded)]
    assert given[0] == pytest.approx(given[1], abs=1e-5)


def test_colon_in_single_precision_months():
    frame = fh.read(shared("data/patients/colon.dta"))
    frame["years"] = ((np.floor(frame["surv_mm"]) + 1) / 12).astype(np.float32)
    cohort = fh.Cohort(frame, time="years", event="status", dead=[1, 2])
    assert fh.kaplan_meier(cohort, [1 / 12])["estimate"].item() == pytest.approx(0.9453, abs=5e-5)


@pytest.mark.parametrize("last", [0, 1])
def test_an_age_band_is_not_known_past_its_last_exit(last):
    frame = registry(600).query("age < 75 or time < 4").copy()
    frame.loc[frame.query("age >= 75")["time"].idxmax(), "dead"] = last
    with pytest.warns(fh.FitWarning, match=r"ages 75\+ ends at"):
        table = fh.pohar_perme(dated_cohort(frame), [1, 5], standard=BANDS)
    assert table["estimate"].isna().tolist() == [False, True]


def test_an_age_band_of_a_few_patients_warns():
    frame = registry(600)
    frame = pd.concat([frame.query("age >= 65"), frame.query("age < 65 and time > 3").head(3)])
    with pytest.warns(fh.FitWarning, match="ages 0-64 rests on only 3 patients"):
        fh.pohar_perme(dated_cohort(frame), [1], standard=BANDS)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_step_before_most_have_entered_warns(estimator):
    frame = registry().query("time > 0.5").assign(entry=0.4).reset_index(drop=True)
    frame.loc[:5, "entry"] = 0.0
    frame.loc[:1, ["time", "dead"]] = 0.25, 1
    cohort = dated_cohort(frame, exit=None, time="time", entry="entry")
    with pytest.warns(fh.FitWarning, match="2 deaths among 6 patients at risk"):
        estimator(cohort, [1])
    assert fh.pohar_perme(cohort, [1], given=0.4)["estimate"].item() > 0.8


@pytest.mark.filterwarnings("ignore:1 row left out. under 15")
def test_colon_warns_where_it_is_thin_and_nowhere_else():
    with pytest.warns(fh.FitWarning, match="2 deaths among 6 patients"):
        fh.pohar_perme(colon_cohort(period=(1995, 1995)), [1])
    some = colon_cohort(lambda frame: frame.query("yydx >= 1985").sample(300, random_state=12))
    with pytest.warns(fh.FitWarning) as raised:
        assert fh.pohar_perme(some, [10], standard=BANDS)["estimate"].isna().all()
    assert any("ages 75+ ends at" in str(note.message) for note in raised)
    for cohort in (colon(), colon_cohort(period=(1990, 1994))):
        for by in ("stage", "sex", "subsite"):
            for estimator in ESTIMATORS[:3]:
                assert estimator(cohort, [1, 5, 10], by=by)["estimate"].notna().all()
    for by in (None, "stage", "sex"):
        assert fh.pohar_perme(colon(), [1, 5, 10], by=by, standard="ICSS1")["estimate"].notna().all()


def test_oversized_requests_are_refused():
    cohort = dated_cohort(registry(1000).assign(id=range(1000), ward=lambda d: d.index % 200))
    for estimator in ESTIMATORS:
        with pytest.raises(fh.DataError, match="the limit"):
            estimator(cohort, np.linspace(0, 1, 10_000), by="id")
    with pytest.raises(fh.DataError, match="the limit"):
        fh.crude_probability(cohort, np.linspace(0, 1, 200_000))
    wide = dated_cohort(registry(1200).assign(id=range(1200), ward=lambda d: d.index % 200))
    with pytest.raises(fh.DataError, match="the limit"):
        fh.log_rank(wide, "ward", strata="id")


def test_piecewise_breaks_tie_with_the_data_and_are_limited():
    frame = registry().assign(time=lambda d: (np.ceil(d["time"] * 12) / 12).astype(np.float32))
    cohort = dated_cohort(frame, exit=None, time="time")
    months = np.round(frame.query("dead == 1")["time"] * 12)
    deaths = fh.piecewise_hazard(cohort, np.arange(13) / 12)["deaths"]
    assert deaths.tolist() == [(months == k).sum() for k in range(1, 13)]
    with pytest.raises(fh.DataError, match="the limit"):
        fh.piecewise_hazard(cohort, np.linspace(0, 5, 1_000_000))


def every_curve(cohort, times, **options):
    """Yield a call of each estimator of a cumulative quantity. A life table starts where the others are given."""
    bands = {"standard": {0: 0.5, 70: 0.5}}
    for estimator in (fh.pohar_perme, fh.ederer2):
        for more in ({}, bands, bands | {"weighting": "brenner"}):
            yield lambda estimator=estimator, more=more: estimator(cohort, times, **more, **options)
    yield lambda: fh.kaplan_meier(cohort, times, **options)
    yield lambda: fh.crude_probability(cohort, times, **options)
    yield lambda: fh.cumulative_incidence(cohort, times, cause="dead", **options)
    for method in ("ederer2", "pohar_perme"):
        yield lambda method=method: fh.actuarial(cohort, [options.get("given", 0), *times], method=method)


@pytest.mark.filterwarnings("ignore:Net survival by Pohar-Perme is biased when the intervals are long")
def test_a_period_with_no_diagnoses_gives_no_survival_from_diagnosis():
    with collecting_warnings():
        cohort = dated_cohort(registry(6000), period=(2007, 2009))
    for curve in every_curve(cohort, [5]):
        with pytest.warns(fh.FitWarning, match=r"is at risk for 2\S* years, so survival through that time cannot"):
            assert curve()[["estimate", "std_error", "lower", "upper"]].isna().all(axis=None)
    for curve in every_curve(cohort, [5], given=3):
        assert curve()["estimate"].between(0, 1).all()


def test_estimates_stop_at_a_later_gap_and_where_the_risk_set_dies_out():
    frame = registry(600).query("time < 1 or time > 2").assign(entry=lambda d: 2.0 * (d["time"] > 2))
    for last, message in ((0, "Nobody.* is at risk for 1"), (1, "Everyone at risk.* dies at")):
        frame.loc[frame["time"].between(0.8, 1), "dead"] = last
        cohort = dated_cohort(frame, exit=None, time="time", entry="entry")
        for curve in every_curve(cohort, [0.5, 1, 3]):
            with collecting_warnings() as notes:
                table = curve()
            estimates = table.groupby("time" if "time" in table else "end")["estimate"].count()
            assert (estimates[0.5] > 0, estimates[3]) == (True, 0)
            assert "end" in table or any(re.match(message, note) for note in notes)


def test_breast_in_a_period_after_the_last_diagnosis():
    frame = fh.read(shared("data/patients/ew_breast.dta"))
    frame["dep"] = frame["dep"].astype(str).replace({"leastdep": "1", "mostdep": "5"})
    regions = {"region": {"N West": "n & west", "W Mids": "w mid", "S West": "s & west"}}
    columns = {"diagnosis": "datediag", "date_format": "stata", "time": "survtime", "event": "dead", "age": "agediag"}
    with collecting_warnings() as notes:
        table = fh.LifeTable.read(shared("data/life_tables/popmort_uk.dta"))
        cohort = fh.Cohort(frame, life_table=table, recode=regions, period=(1994, 1995), **columns)
        assert fh.pohar_perme(cohort, [1, 5])["estimate"].isna().all()
    assert "Start at 3 or later with given=" in notes[-1]
    assert fh.pohar_perme(cohort, [5], given=3)["estimate"].item() == pytest.approx(0.886, abs=5e-4)
