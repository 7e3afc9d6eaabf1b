"""Every cell against the single call for it, and what is done when a cell is thin."""

import itertools
import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import colon, dated_cohort, registry

import fasthaz as fh
from fasthaz._errors import collecting_warnings
from fasthaz._tables import curves

NUMBERS = ["estimate", "std_error", "lower", "upper"]
NO_RULES = {"min_at_risk": 0, "min_deaths": 0, "max_std_error": None, "max_merges": 0, "min_count": 0}
AGES = {50: 0.2, 60: 0.3, 70: 0.1, 80: 0.4}
FRAME = registry(900).assign(n=lambda d: 1 + d.index % 3, late=lambda d: d["time"] * (d.index % 4 == 0) / 2)


def single(frame, times, cohort=None, **options):
    with collecting_warnings():
        return fh.pohar_perme(dated_cohort(frame, **(cohort or {})), times, **options)[NUMBERS].to_numpy()


def cells(table, frame, by):
    for key, rows in table.groupby(by, sort=False):
        inside = [(frame[name] == level) | (level == "Total") for name, level in zip(by, key, strict=True)]
        yield rows, frame[np.logical_and.reduce(inside)]


@pytest.mark.parametrize(
    ("cohort", "options"),
    [
        ({}, {}),
        ({"weights": "n", "entry": "late", "time_unit": "years"}, {"standard": AGES}),
        ({"period": (1998, 2003)}, {"standard": AGES, "weighting": "brenner", "given": 0.25}),
        ({}, {"standard": AGES, "sampling_weights": "n", "given": 0.25}),
    ],
)
def test_each_cell_and_total_equals_the_single_call(cohort, options, monkeypatch):
    monkeypatch.setattr(curves, "LARGE", 200)  # Both ways of working out a curve are used.
    by, times = ["sex", "stage"], [1.5, 0.5]
    table = fh.survival_table(dated_cohort(FRAME, **cohort), times, by=by, totals=True, **NO_RULES, **options)
    assert list(table.columns) == [*by, "time", *NUMBERS, "patients", "deaths", "note"]
    assert (len(table), table["estimate"].count()) == (24, 24)
    for rows, patients in cells(table, FRAME, by):
        np.testing.assert_allclose(rows[NUMBERS], single(patients, times, cohort, **options), rtol=1e-10)
        own, start = dated_cohort(patients, **cohort), options.get("given", 0)
        assert set(rows["patients"]) == {own.weights @ (own.time > start)}
        assert list(rows["deaths"]) == [own.weights @ (own.event * (own.time > start) * (own.time <= t)) for t in times]


def test_periods_of_diagnosis_and_of_follow_up():
    cohort, years = dated_cohort(FRAME), FRAME["dx"].dt.year
    table = fh.survival_table(cohort, [2], periods=4, **NO_RULES)
    assert list(table["period"]) == ["1995-1996", "1997-2000", "2001-2004"]
    np.testing.assert_allclose(table[NUMBERS][1:2], single(FRAME[years.between(1997, 2000)], [2]), rtol=1e-10)
    table = fh.survival_table(
        cohort, [2], periods=[(1999, 2001), (1980, 1980)], approach="period", sampling_weights="n"
    )
    np.testing.assert_allclose(table[NUMBERS][:1], single(FRAME, [2], {"period": (1999, 2001)}, sampling_weights="n"))
    assert table.loc[1, ["period", "patients", "note"]].tolist() == ["1980", 0, "Withheld: no patients."]
    assert "period analysis" in table.attrs["methods"]


def test_standards_differ_by_level_and_the_young_are_counted():
    own = {"II": {55: 0.5, 75: 0.5}, "III": None}
    young = ((FRAME["stage"] == "II") & (FRAME["age"] < 55)).sum()
    with pytest.warns(fh.FitWarning, match=f"^{young} rows left out"):
        table = fh.survival_table(
            dated_cohort(FRAME), [2], by="stage", totals="stage", standard=AGES, standard_for={"Stage": own}
        )
    for rows, patients in cells(table, FRAME, ["stage"]):
        np.testing.assert_allclose(rows[NUMBERS], single(patients, [2], standard=own.get(rows["stage"].item(), AGES)))
    assert "(55-74: 0.5, 75+: 0.5) for stage II; no standard for stage III" in table.attrs["methods"]


def thin_cells():
    times = {
        "one": [3.0],
        "no deaths": [6.0] * 12,
        "all gone": np.linspace(4.1, 4.9, 30),
        "few": [1, 2, 3] * 5 + [6] * 9,
    }
    frame = pd.concat([pd.DataFrame({"area": area, "time": own}) for area, own in times.items()], ignore_index=True)
    frame = frame.assign(dead=1 * (frame["time"] < 4.5), sex="Male", age=60, dx=2000.0)
    frame = pd.concat([frame, frame[-1:].assign(sex="Female", area=None)], ignore_index=True)
    return frame, {"exit": None, "time": "time"}


def test_a_thin_cell_gets_a_reason_and_stops_nothing():
    frame, columns = thin_cells()
    table = fh.survival_table(dated_cohort(frame, **columns), [5], by=["sex", "area"]).set_index(["sex", "area"])
    assert (len(table), table[NUMBERS].count().sum()) == (10, 0)
    assert table.loc["Male", "note"].dropna().to_list() == [
        "Withheld: nobody left at risk.",
        "Withheld: fewer than 10 at risk.",
        "Withheld: fewer than 2 deaths.",
        "Withheld: fewer than 5 patients.",
        "Withheld: no patients.",
    ]
    assert table.loc["Male", "patients"].to_list() == [30, 24, 12, pd.NA, 0]
    assert table.loc["Male", "deaths"].to_list() == [15, 15, 0, pd.NA, 0]


def test_without_rules_a_thin_cell_is_as_the_single_call_gives_it():
    frame, columns = thin_cells()
    with collecting_warnings():
        cohort = dated_cohort(frame, **columns)
        table, alone = (
            fh.survival_table(cohort, [0, 2], by="area", **NO_RULES),
            fh.pohar_perme(cohort, [0, 2], by="area"),
        )
    alone = alone.drop(columns="at_risk")
    pd.testing.assert_frame_equal(table[alone.columns], alone)
    assert table.query("area == 'no deaths'")["note"].to_list() == ["", "No deaths, so the limits have no width."]


def test_a_break_in_the_risk_set_is_not_passed_over():
    frame = pd.DataFrame({"entry": [0] * 12 + [0.5] * 12, "time": [0.2] * 12 + [2] * 12, "dead": [1, 0] * 12})
    with collecting_warnings():
        cohort = dated_cohort(frame.assign(sex="Male", age=60, dx=2000.0), exit=None, time="time", entry="entry")
    assert fh.survival_table(cohort, [1])["note"].item() == "Withheld: a time with nobody at risk."


def plainly_merged(patients, time, rules):
    """The rules as the manual states them, one age group at a time."""
    groups = [[start] for start in AGES]

    def of(group):
        return patients[np.isin(np.minimum(patients["age"].to_numpy() // 10 * 10, 80), group)]

    def is_sparse(own):
        deaths = own["dead"][own["time"] <= time].sum()
        at_risk = (own["time"] > np.ceil(time) - 1).sum()
        return not (own["time"] >= time).any() or at_risk < rules["min_at_risk"] or deaths < 2

    for _ in range(rules["max_merges"] + 1):
        failing = [is_sparse(of(group)) for group in groups]
        if not any(failing):
            failing = [single(of(group), [time])[0, 1] > rules["max_std_error"] for group in groups]
        if not any(failing):
            return {group[0]: sum(AGES[start] for start in group) for group in groups}
        k = failing.index(True)
        upward = k == 0 or (k + 1 < len(groups) and (failing[k + 1] or len(of(groups[k + 1])) < len(of(groups[k - 1]))))
        groups[k - 1 + upward : k + 1 + upward] = [groups[k - 1 + upward] + groups[k + upward]]
    return None


@pytest.mark.parametrize(("merges", "times"), [(1, [1, 5]), (2, [3, 6])])
def test_merges_follow_the_stated_rules(merges, times):
    by, rules = ["sex", "stage"], {"min_at_risk": 12, "max_std_error": 0.1, "max_merges": merges}
    table = fh.survival_table(dated_cohort(FRAME), times, by=by, standard=AGES, min_count=0, **rules)
    assert table["note"].str.contains("merged").any() and table["note"].str.contains("Withheld").any()
    for rows, patients in cells(table, FRAME, by):
        for _, row in rows.iterrows():
            standard = plainly_merged(patients, row["time"], rules)
            expected = np.full(4, np.nan) if standard is None else single(patients, [row["time"]], standard=standard)[0]
            np.testing.assert_allclose(row[NUMBERS].to_numpy(float), expected, rtol=1e-10)
            assert standard is None or row["note"].endswith("merged.") == (len(standard) < len(AGES))


@pytest.mark.parametrize(
    ("fallback", "options", "note"),
    [
        ("unstandardised", {}, "Not standardised: no patients at ages 50-69."),
        ("brenner", {"standard": {50: 0.6, 80: 0.4}, "weighting": "brenner"}, None),
    ],
)
def test_fallbacks(fallback, options, note):
    frame = FRAME[FRAME["age"] >= 70] if note else pd.concat([FRAME.query("age >= 80"), FRAME.query("age < 60")[:5]])
    rules = {"standard": AGES, "max_merges": 1 if note else 2}
    assert fh.survival_table(dated_cohort(frame), [1], **rules)["estimate"].isna().all()
    table = fh.survival_table(dated_cohort(frame), [1], fallback=fallback, **rules)
    np.testing.assert_allclose(table[NUMBERS], single(frame, [1], **options), rtol=1e-10)
    assert table["note"].item() == (
        note or "Brenner's weights: fewer than 10 at risk at ages 50-79. Ages 50-79 merged."
    )


@pytest.mark.parametrize("seed", range(2))
def test_no_small_count_is_shown_or_follows_from_one_subtraction(seed):
    frame = registry(150, seed).assign(area=np.random.default_rng(seed).geometric(0.4, 150))
    by, cohort = ["area", "stage"], dated_cohort(frame)
    table, truth = (fh.survival_table(cohort, [1, 2], by=by, totals=True, min_count=least) for least in (5, 0))
    steps = table.groupby(by, sort=False)["deaths"].diff()
    for counts in (table["patients"], table["deaths"], table["patients"] - table["deaths"], steps):
        assert not counts.between(1, 4).any()
    assert table["estimate"][truth["deaths"].between(1, 4)].isna().all()
    assert (table["note"][table["deaths"].isna()] != "").all()
    for name, other in itertools.product(["patients", "deaths"], by):
        assert table[name].count() > 20 and (table[name] == truth[name]).all()
        for _, line in table.groupby([other, "time"], sort=False)[name]:
            if line.hasnans and line.notna().iloc[-1]:
                assert line.iloc[-1] - line.iloc[:-1].sum() >= 5 or line.iloc[-1] == 0
                assert line.isna().sum() > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "sex", "totals": "stage"}, "totals= names 'stage', which is not in by="),
        ({"by": "sex", "standard_for": {"sex": {"Mael": "ICSS1"}}}, "Did you mean 'Male'"),
        ({"by": "sex", "standard_for": {"Male": "ICSS1"}}, "levels of one column"),
        ({"by": "time"}, "also a column of the result"),
        ({"by": "total", "totals": True}, "has a level 'Total'"),
        ({"by": ["dx", "exit"]}, "cells, over the limit"),
        ({"periods": [(2000, 1999)]}, "pairs of a first and a last year"),
        ({"periods": (1995, 1999)}, "pairs of a first and a last year"),
        ({"approach": "period"}, "needs periods="),
        ({"weighting": "brenner"}, "needs standard="),
        ({"formula": "age"}, "need fallback='model'"),
        ({"max_std_error": 20}, "not a percentage"),
        ({"min_deaths": -1}, "min_deaths=-1"),
        ({"times": [365]}, "Give years"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(fh.DataError, match=re.escape(message)):
        fh.survival_table(dated_cohort(FRAME.assign(total="Total")), **({"times": [1]} | options))


def test_the_colon_data_against_popepi():
    """popEpi 0.4.10 in intervals of a month, from bench/table_against_popepi.py."""
    cohort, options = colon(), {"standard": "ICSS1", "max_merges": 0, "min_at_risk": 0}
    with pytest.warns(fh.FitWarning, match="1 row left out"):
        table = pd.concat([fh.survival_table(cohort, [1, 5], by=by, **options) for by in ("sex", "stage")])
    table = table.set_index(table["sex"].fillna(table["stage"]))
    theirs = {
        "Female": [[0.69671, 0.00512], [0.48487, 0.00670]],
        "Male": [[0.69218, 0.00623], [0.48378, 0.00892]],
        "Localised": [[0.92655, 0.00395], [0.78244, 0.00848]],
        "Regional": [[0.82108, 0.00983], [0.49670, 0.01575]],
        "Distant": [[0.36320, 0.00708], [0.09999, 0.00523]],
        "Unknown": [[0.71961, 0.00949], [0.52698, 0.01395]],
    }
    for group, values in theirs.items():
        np.testing.assert_allclose(table.loc[group, ["estimate", "std_error"]], values, atol=0.002, rtol=0)


@pytest.mark.parametrize("tied", [True, False], ids=["sums", "rows"])
def test_a_dask_cohort_gives_the_same(tied, monkeypatch):
    monkeypatch.setattr(curves, "LARGE", 200)
    monkeypatch.setattr(curves, "_BATCH", 500)
    # Partitions lack levels, spell one in two ways, and have no late entry.
    frame = FRAME.sort_values("stage", ignore_index=True).drop(columns="exit")
    frame = frame.assign(late=0.5 * (frame.index > 700) * (frame["time"] > 1), stage=[*frame["stage"][:-1], "iii"])
    frame["time"] = np.ceil(frame["time"] * 2) / 2 if tied else frame["time"]
    columns = {"exit": None, "time": "time", "entry": "late"}
    with dask.config.set(scheduler="sync"), collecting_warnings():
        here, spread = dated_cohort(frame, **columns), dated_cohort(dd.from_pandas(frame, chunksize=449), **columns)
        for function, options in [
            (fh.pohar_perme, {"standard": AGES, "given": 0.25, "sampling_weights": "n"}),
            (fh.pohar_perme, {"standard": AGES, "weighting": "brenner"}),
            (fh.survival_table, {"standard": AGES, "totals": True, "min_at_risk": 50, "fallback": "brenner"}),
        ]:
            ours, theirs = (function(cohort, [1.25, 3], by="stage", **options) for cohort in (spread, here))
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-10)
            assert ours["estimate"].notna().all()


def test_nordcans_rules_and_weights():
    """The thresholds and weights are those of extract_define_survival_data.ado in nordcansurvival 1.4."""
    frame = FRAME.assign(age=FRAME["age"] - 5 * (FRAME.index % 5), area="large")
    frame.loc[:28, "area"] = "29 patients"
    frame.loc[[*frame[29:].query("50 <= age < 90").index[:60], *frame[29:].query("age < 50").index[:2]], "area"] = "old"
    with pytest.warns(fh.FitWarning, match=f"^{(frame['age'] >= 90).sum()} rows left out: outside"):
        table = fh.survival_table(dated_cohort(frame), [3], by="area", rules="nordcan", min_count=0)
    weights = {0: 0.12, 50: 0.17, 60: 0.27, 70: 0.29, 80: 0.15}
    expected = single(frame.query("area == 'large' and age < 90"), [3], standard=weights, weighting="brenner")
    np.testing.assert_allclose(table[NUMBERS][1:2], expected, rtol=1e-10)
    named = single(frame.query("area == 'large'"), [3], standard="NORDCAN1", weighting="brenner")
    np.testing.assert_allclose(named, expected, rtol=1e-10)
    assert table["note"].tolist() == [
        "Withheld: fewer than 30 patients.",
        "",
        "Withheld: fewer than 3 patients at the start at ages 0-49.",
    ]
    assert "NORDCAN1 (0-49: 0.12," in table.attrs["methods"] and "80-89: 0.15" in table.attrs["methods"]
    with pytest.raises(fh.DataError, match="sets min_deaths= itself"):
        fh.survival_table(dated_cohort(frame), [3], rules="NORDCAN", min_deaths=5)


def test_the_icss_weights_for_prostate_cancer():
    """They are sums of ICSS1's weights for five-year age groups, as popEpi's table `ICSS` has them."""
    weights = {15: 19_000, 55: 9641 + 13_359, 65: 14_234 + 14_766, 75: 14_131 + 9347, 85: 5522}
    np.testing.assert_allclose(single(FRAME, [2], standard="ICSS prostate"), single(FRAME, [2], standard=weights))


def test_hybrid_analysis_fills_the_first_years_of_a_window_after_registration():
    cohort = dated_cohort(FRAME)
    assert fh.survival_table(cohort, [3], periods=[(2005, 2006)], approach="period")["estimate"].isna().all()
    table = fh.survival_table(cohort, [3], periods=[(2005, 2006)], approach="hybrid")
    # By hand: those diagnosed in the last two years of registration count from diagnosis, and the others from 2005.
    window = [(pd.Timestamp(day) - FRAME["dx"]).dt.days / 365.25 for day in ("2004-12-31", "2006-12-31")]
    rows = FRAME.assign(entry=window[0] * (FRAME["dx"].dt.year < 2003), time=np.minimum(FRAME["time"], window[1]))
    rows = rows.assign(dead=FRAME["dead"] * (FRAME["time"] <= window[1])).query("time > entry")
    by_hand = single(rows, [3], {"exit": None, "time": "time", "entry": "entry"})
    np.testing.assert_allclose(table[NUMBERS], by_hand, rtol=1e-9)
    assert "hybrid analysis" in table.attrs["methods"]
    last_period = fh.survival_table(cohort, [1], periods=2, approach="hybrid")["period"].iloc[-1]
    assert last_period.endswith(str(FRAME["exit"].dt.year.max()))


def test_the_internal_standard_is_that_of_the_whole_cohort():
    cohort = dated_cohort(FRAME)
    table = fh.survival_table(cohort, [2], by="sex", standard="internal", **NO_RULES)
    np.testing.assert_allclose(table[NUMBERS], single(FRAME, [2], by="sex", standard="internal"), rtol=1e-10)
