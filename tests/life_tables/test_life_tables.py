import numpy as np
import pandas as pd
import pytest
from support import SHARED, colon, command, dated_cohort, plain_cumhaz, registry, shared

import fasthaz as fh

SMALL = pd.DataFrame({"age": [69, 70, 69, 70], "year": [2000, 2000, 2001, 2001], "rate": [0.020, 0.024, 0.018, 0.022]})


def us():
    return fh.LifeTable.us().to_frame()


@pytest.mark.parametrize(
    ("time", "rate", "cumhaz"),
    [
        (1.0, 0.022, 0.25 * 0.020 + 0.25 * 0.018 + 0.5 * 0.022),  # The manual's example: a new year, then a birthday.
        (0.5, 0.018, 0.25 * 0.020 + 0.25 * 0.018),  # Exit on the birthday itself: the last cell lived in.
        (0.25, 0.020, 0.25 * 0.020),
    ],
)
def test_the_example_worked_by_hand(time, rate, cumhaz):
    patient = pd.DataFrame({"age": [69.5], "dx": [2000.75], "time": [time], "dead": [1]})
    cohort = dated_cohort(patient, exit=None, time="time", life_table=fh.LifeTable(SMALL))
    assert (cohort.rate[0], cohort.cumhaz[0]) == pytest.approx((rate, cumhaz), rel=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_the_join_matches_a_sum_over_cells(seed):
    frame = registry(150, seed)
    frame["age"] += np.random.default_rng(seed).random(150) * (frame.index % 2)
    frame["entry"] = frame["time"] * (frame.index % 3) / 4
    cohort = dated_cohort(frame, entry="entry")
    exit, just_before, entry = (
        np.diag(plain_cumhaz(frame, t)) for t in (frame["time"], frame["time"] - 1e-6, frame["entry"])
    )
    np.testing.assert_allclose(cohort.cumhaz, exit - entry, rtol=1e-10)
    np.testing.assert_allclose(cohort.rate, (exit - just_before) / 1e-6, rtol=1e-6)


def test_every_way_to_give_follow_up_agrees():
    frame = registry()
    frame["born"] = frame["dx"] - pd.to_timedelta(np.round(frame["age"] * 365.25), unit="D")
    frame = frame.assign(
        days=(frame["exit"] - frame["dx"]).dt.days, months=frame["time"] * 12, lapse=frame["exit"] - frame["dx"]
    )
    expected = dated_cohort(frame)
    for options in (
        {"time": "days", "time_unit": "days"},
        {"time": "months", "time_unit": "months"},
        {"time": "lapse"},
    ):
        np.testing.assert_allclose(dated_cohort(frame, exit=None, **options).cumhaz, expected.cumhaz)
    np.testing.assert_allclose(dated_cohort(frame, age=None, birth="born").cumhaz, expected.cumhaz, rtol=2e-3)
    older = dated_cohort(frame.assign(age=frame["age"] + 0.5))
    np.testing.assert_allclose(dated_cohort(frame, age_is="completed").cumhaz, older.cumhaz)


def test_periods_share_out_the_follow_up():
    frame = registry(1000)
    frame.loc[0, ["dx", "exit", "dead"]] = pd.Timestamp("1999-12-31"), pd.Timestamp("1999-12-31"), 1
    with pytest.warns(fh.FitWarning, match="time zero"):
        whole, *pieces = (
            dated_cohort(frame, period=p)
            for p in (None, (1990, 1999), ("2000-01-01", "2003-06-30"), ("2003-07-01", 2020))
        )
    for total in (lambda c: c.event.sum(), lambda c: c.cumhaz.sum(), lambda c: (c.time - c.entry).sum()):
        assert sum(map(total, pieces)) == pytest.approx(total(whole))
    assert "left out: no follow-up in the period" in repr(pieces[1])
    assert pieces[0].event.sum() == frame["dead"][frame["exit"] <= "1999-12-31"].sum()


@pytest.mark.parametrize("codes", [(1, 2), ("M", "F"), (" male", "FEMALE "), ("1", "2")])
def test_sex_matches_where_its_meaning_is_certain(codes):
    frame, table = registry(), us()
    spelt = frame.assign(gender=frame["sex"].map(dict(zip(("Male", "Female"), codes, strict=True)))).drop(columns="sex")
    numbered = fh.LifeTable(table.assign(sex=table["sex"].map({"male": 1, "female": 2})))
    np.testing.assert_array_equal(dated_cohort(spelt, life_table=numbered).rate, dated_cohort(frame).rate)


def test_zero_and_one_need_a_mapping():
    frame = registry()
    coded = frame.assign(man=1 * (frame["sex"] == "Male")).drop(columns="sex")
    with pytest.raises(fh.DataError, match=r"0/1.*recode="):
        dated_cohort(coded, match={"sex": "man"})
    cohort = dated_cohort(coded, match={"sex": "man"}, recode={"sex": {0: "F", 1: "male"}})
    np.testing.assert_array_equal(cohort.rate, dated_cohort(frame).rate)
    with pytest.warns(fh.FitWarning, match="Every patient has sex 1"):
        dated_cohort(frame.assign(sex=1))


def test_probabilities_groups_and_gaps():
    table = us().query("age % 5 == 0 and year % 10 == 0")
    expected = us().assign(rate=lambda d: d.groupby(["sex", d["year"] // 10, d["age"] // 5])["rate"].transform("first"))
    keys = table.drop(columns="rate")
    labelled = keys.assign(age=[f"{age}-{age + 4}" for age in keys["age"]])
    for frame, options in [
        (table.assign(deaths=np.arange(len(table))), {}),
        (keys.assign(qx=-np.expm1(-5 * table["rate"])).sample(frac=1, random_state=1), {}),
        (labelled.assign(PROB=np.exp(-5 * table["rate"])), {}),
        (labelled.assign(v=-np.expm1(-5 * table["rate"])), {"value": "v", "kind": "death_probability"}),
    ]:
        both = fh.LifeTable(frame, **options).to_frame().merge(expected, on=["sex", "year", "age"])
        assert len(both) == 2 * 71 * 106
        np.testing.assert_allclose(both["rate_x"], both["rate_y"])


def test_rows_outside_the_table_are_counted():
    frame = registry()
    past, far_past = ((frame["exit"] > day).sum() for day in ("2010-01-01", "2006-01-01"))
    assert f"{past} rows followed past the life table's last year" in repr(
        dated_cohort(frame, life_table=us().query("year <= 2009"))
    )
    with pytest.warns(fh.FitWarning, match=f"{far_past} rows followed past the life table's last year"):
        dated_cohort(frame, life_table=us().query("year <= 2005"))
    with pytest.warns(fh.FitWarning, match="past the life table's last age"):
        dated_cohort(frame, life_table=us().query("age <= 84"))
    with pytest.warns(fh.FitWarning, match="400 rows given the same rates whatever their sex"):
        dated_cohort(frame, life_table=fh.LifeTable.us().select(sex=1))
    with pytest.warns(fh.FitWarning, match=f"{(frame['dx'] < '1997').sum()} rows diagnosed before"):
        dated_cohort(frame, life_table=us().query("year >= 1997"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: pd.concat([t, t.iloc[[5]]]), "duplicate cells in 2 rows: index 5"),
        (lambda t: t.assign(rate=t["rate"] / 365.25), "per day"),
        (lambda t: t.assign(rate=t["rate"] * 1e5), "100,000"),
        (lambda t: t.assign(rate=t["rate"] * 1e3), "per 1,000"),
        (lambda t: t.assign(age=t["age"] * 365), "look like days"),
        (lambda t: t.assign(rate=-t["rate"]), "negative"),
        (lambda t: t.drop(index=60), "no usable value in 1 cell.*'age': 60"),
        (lambda t: t[t["age"] != 60], "no usable value"),
        (lambda t: t.assign(rate=t["rate"].mask(t.index == 60)), "no usable value"),
        (lambda t: t.rename(columns={"rate": "v"}), "value="),
        (lambda t: t[t["sex"] == "male"], "not in the life table, in .* rows.*Female"),
        (lambda t: pd.concat([t.assign(region=1), t.assign(region=2)]), "by 'region'.*no such column"),
        (
            lambda t: pd.concat([t.assign(stage=s) for s in ("I", "II", "III")]).query("stage != 'I' or sex == 'male'"),
            "lacks the combination",
        ),
    ],
)
def test_bad_tables_are_refused(change, message):
    with pytest.raises(fh.DataError, match=message):
        dated_cohort(registry(), life_table=fh.LifeTable(change(us())))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"exit": lambda d: d["exit"].mask(d.index == 3, pd.Timestamp("1980-01-01"))},
            {},
            "before the diagnosis 'dx' in 1 row: index 3",
        ),
        ({"age": lambda d: d["age"] * 365.25}, {}, "look like days"),
        ({"time": lambda d: d["time"] * 365.25}, {"exit": None, "time": "time"}, "time_unit="),
        ({}, {"exit": None, "time": "time", "time_unit": "days"}, "look like years"),
        (
            {"time": lambda d: np.ceil(d["time"])},
            {"exit": None, "time": "time", "time_unit": "days"},
            "look like years",
        ),
        ({"dx": 14_000}, {}, "neither a date nor a calendar year.*date_format="),
        ({"dead": lambda d: d["dead"] + 1}, {}, "dead="),
        ({}, {"age": None}, "age= or birth="),
        ({}, {"period": 2000}, "first and last year"),
        ({}, {"match": {"sx": "sex"}}, "Did you mean 'sex'"),
    ],
)
def test_bad_patients_are_refused(change, options, message):
    with pytest.raises(fh.DataError, match=message):
        dated_cohort(registry().assign(**change), **options)


# A cell of each file, as it is printed there.
@pytest.mark.parametrize(
    ("pattern", "cell", "rate"),
    [
        ("england*", {"sex": "female", "dep": "5", "gor": "9", "year": 2015, "age": 70}, 0.0183564),
        ("hmd_ESP*", {"sex": "male", "year": 2018, "age": 70}, 0.018641),
        ("hmd_SVN*", {"sex": "female", "year": 1983, "age": 3}, 0.00085),
        ("hmd_USA*", {"sex": "male", "year": 2021, "age": 70}, 0.02728),
        ("ons*", {"sex": "female", "year": 2018, "age": 70}, 0.012967),
        ("popmort.dta", {"sex": "female", "year": 2000, "age": 70}, 0.0160278),
        ("popmort.sas*", {"sex": "female", "year": 2000, "age": 70}, 0.0160278),
        ("seer*", {"sex": "male", "race": "1", "year": 1970, "age": 0}, -np.log(0.979940)),
        ("ssa*", {"sex": "female", "year": 1900, "age": 0}, -np.log(1 - 0.119694)),
        ("us_*", {"sex": "male", "year": 1940, "age": 1}, 0.00554535),
    ],
)
def test_publishers_files_are_read_with_no_options(pattern, cell, rate):
    table = fh.LifeTable.read(*shared("data/life_tables").glob(pattern))
    frame = table.to_frame()
    assert set(frame) == {*cell, "rate"}
    assert frame.set_index(list(cell)).loc[[tuple(cell.values())], "rate"].item() == pytest.approx(rate, rel=1e-5)
    assert np.isfinite(frame["rate"]).all()
    at_seventy = frame[frame["age"] == 70].groupby("sex")["rate"].mean()
    assert at_seventy["male"] > 1.1 * at_seventy["female"]
    assert "By sex" in repr(table)


def test_select_keeps_one_level():
    table = fh.LifeTable(pd.concat([us().assign(region=1), us().assign(region=2, rate=lambda d: 2 * d["rate"])]))
    doubled = dated_cohort(registry(), life_table=table.select(region=2))
    np.testing.assert_allclose(doubled.cumhaz, 2 * dated_cohort(registry()).cumhaz)


def test_the_colon_files_give_the_reference_rates_and_fit():
    cohort, reference = colon(), pd.read_csv(shared("data/patients/colon_with_rates.csv"))
    np.testing.assert_allclose([cohort.rate, cohort.cumhaz], reference[["rate", "cumhaz"]].T, rtol=1e-5)
    flags = "--diagnosis dx --exit exit --age age --event status --dead 1,2 --max-time 10 --formula I(age-70)+sex+stage"
    table = SHARED / "data/life_tables/popmort.dta"
    assert (
        "AIC 36114.58"
        in command("fit", SHARED / "data/patients/colon.dta", "--life-table", table, *flags.split()).stdout
    )


def abridged():
    """Rates in five-year groups, from 0 to 89."""
    single = us().query("age < 90 and year == 2000").drop(columns="year")
    return single.assign(age=single["age"] // 5 * 5).groupby(["sex", "age"], as_index=False)["rate"].mean()


@pytest.mark.parametrize("last", [4, 5])
def test_a_groups_label_may_end_where_the_next_starts(last):
    table = abridged().assign(
        qx=lambda d: -np.expm1(-5 * d["rate"]), age=lambda d: [f"{a}-{a + last}" for a in d["age"]]
    )
    pd.testing.assert_frame_equal(
        fh.LifeTable(table.drop(columns="rate")).to_frame(), fh.LifeTable(abridged()).to_frame()
    )
    with pytest.raises(fh.DataError, match="starts at 70"):
        fh.LifeTable(table[~table["age"].str.startswith("70")])


def test_doubtful_hand_made_tables_warn():
    table = abridged()
    with pytest.warns(fh.FitWarning, match="over whole age groups"):
        fh.LifeTable(table.assign(prob=np.exp(-table["rate"])).drop(columns="rate"))
    with pytest.warns(fh.FitWarning, match="rate of 0 in 4 cells"):
        fh.LifeTable(table.assign(rate=table["rate"] * (table["age"] < 80)))
    closed = table.assign(qx=np.where(table["age"] == 85, 1, -np.expm1(-5 * table["rate"]))).drop(columns="rate")
    with pytest.warns(fh.FitWarning, match="past the life table's last age"):
        dated_cohort(registry(), life_table=closed)
    with pytest.raises(fh.DataError, match="several columns named 'rate'"):
        fh.LifeTable(pd.concat([table, table[["rate"]]], axis=1))
