"""Follow-up as registries code it: rounded times, codes, labels, age groups and coarse dates."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import DATED_FLAGS, FORMULA, cohort_of, command, dated_cohort, fitted, registry, shared, simulated

import fasthaz as fh
from fasthaz._errors import collecting_warnings


def labelled(path, frame, **labels):
    frame.to_stata(path / "a.dta", value_labels=labels, write_index=False)
    return path / "a.dta"


def test_completed_months_give_the_survival_of_exact_dates():
    frame = fh.read(shared("data/patients/colon.dta")).assign(months=lambda d: np.floor(d["surv_mm"]))
    table = fh.LifeTable.read(shared("data/life_tables/popmort.dta"))
    options = {"exit": None, "time": "months", "time_unit": "months", "event": "status", "dead": [1, 2]}
    cohort = dated_cohort(frame, life_table=table, time_is="completed", **options)
    np.testing.assert_allclose(fh.pohar_perme(cohort, [0.25, 1, 5])["estimate"], [0.8472, 0.6770, 0.4745], atol=1e-4)
    with pytest.warns(fh.FitWarning, match="time zero.*time_is='completed'"):
        dated_cohort(frame, life_table=table, **options)


def test_completed_time_takes_whole_units_and_has_a_flag(tmp_path):
    frame = pd.DataFrame({"time": [0, 3, 7], "entry": [0, 0, 2], "dead": [1, 0, 1]})
    cohort = cohort_of(frame, rate=None, entry="entry", time_unit="months", time_is="completed")
    np.testing.assert_allclose([cohort.time * 12, cohort.entry * 12], [[0.5, 3.5, 7.5], [0, 0, 2.5]])
    with pytest.raises(fh.DataError, match="not a whole number"):
        cohort_of(frame.assign(time=frame["time"] / 12), rate=None, time_is="completed")
    with pytest.raises(fh.DataError, match="is for time="):
        dated_cohort(registry(), time_is="completed")
    registry().to_csv(tmp_path / "a.csv")
    assert (
        "--time-is 'completed' is for --time"
        in command("netsurv", tmp_path / "a.csv", *DATED_FLAGS, "--time-is=completed").stderr
    )


@pytest.mark.parametrize(
    ("unit", "per_year", "code", "every"),
    [
        ("months", 12, 9999, 50),
        ("months", 12, 999, 50),
        ("days", 365.25, 9999, 50),
        ("days", 365.25, 999, 20),
        (None, 1, 9999, 5000),
        ("months", 12, 8888, 50),
        ("months", 12, 999.9, 50),
    ],
)
def test_a_code_for_unknown_time_is_refused(unit, per_year, code, every):
    frame = simulated().assign(time=lambda d: np.ceil(d["time"] * per_year).mask(d.index % every == 7, code))
    frame = frame[(frame["time"] == code) | ~frame["time"].between(960, 1040)]
    with pytest.raises(fh.DataError, match=f"is {code}, which looks like a code for unknown.*index 7"):
        cohort_of(frame, time_unit=unit, max_time=3)


def test_99_and_placeholder_dates_warn_only_where_they_pile_up():
    frame = registry(1000)
    some = frame.index % 20 == 0
    with pytest.warns(fh.FitWarning, match="50 rows had age 99"):
        dated_cohort(frame.assign(age=frame["age"].clip(upper=90).mask(some, 99)))
    with pytest.warns(fh.FitWarning, match="50 rows had exit 2099-12-31"):
        dated_cohort(frame.assign(exit=frame["exit"].mask(some, pd.Timestamp("2099-12-31"))), life_table=None)
    for unit, per_year, end in [("days", 365.25, 999), ("months", 12, 99)]:  # A study may close at such a time.
        days = np.ceil(frame["time"] * per_year)
        closed = frame.assign(time=days.clip(upper=end), dead=frame["dead"] * (days < end))
        assert len(cohort_of(closed, rate=None, time_unit=unit)) == 1000


def test_repeated_rows_are_no_heap():
    frame = pd.DataFrame({"time": [30, 200, 777, 999, 1500, 2000] * 5, "dead": 1})
    assert len(cohort_of(frame, rate=None, time_unit="days")) == 30


def test_weights_that_are_not_counts_warn():
    with pytest.warns(fh.FitWarning, match="not whole in 200 rows.*sampling_weights="):
        cohort_of(simulated(200).assign(n=0.37), weights="n")
    assert cohort_of(simulated(200).assign(n=0.1 * 3 * 10), weights="n").weights.sum() == pytest.approx(600)


def test_no_hint_guesses_what_a_code_means():
    frame = pd.DataFrame({"time": [1, 2, 3], "dead": [1, 2, 2]})
    with pytest.raises(fh.DataError, match=r"1 \(1 row\), 2 \(2 rows\)\. Which of them mean death\? .* dead=\.$"):
        cohort_of(frame, rate=None)
    with pytest.raises(fh.DataError, match="Which of them mean death"):
        cohort_of(frame.assign(dead=["Event 0", "Event 1", "Event 1"]), rate=None)
    women, rates = registry().assign(sex=1), fh.LifeTable.us().to_frame()
    table = fh.LifeTable(rates.assign(sex=1 * (rates["sex"] == "female")))
    with pytest.raises(fh.DataError, match=r"1 \(400 rows\).*recode=\{'sex': \{'1': \.\.\.\}\}"):
        dated_cohort(women, life_table=table)
    cohort = dated_cohort(women, life_table=table, recode={"sex": {1: 1}})
    np.testing.assert_array_equal(cohort.rate, dated_cohort(women.assign(sex="2. Female")).rate)
    assert "Matched 'sex' to the life table's sex: '1' as '1'" in repr(cohort)


@pytest.mark.parametrize(
    "labels", [("0. Dead", "1. Alive"), ("Patient deceased", "Living (1)"), ("Not alive", "Alive")]
)
def test_a_labels_words_win_over_its_code(labels, tmp_path):
    frame = pd.DataFrame({"time": [1, 2, 3], "vital_status": [0, 1, 0]})
    path = labelled(tmp_path, frame, vital_status=dict(enumerate(labels)))
    if labels[0] == "Not alive":
        with pytest.raises(fh.DataError, match=r"0 = 'Not alive' \(2 rows\)"):
            fh.Cohort(path, time="time", event="vital_status")
    else:
        assert fh.Cohort(path, time="time", event="vital_status").event.tolist() == [1, 0, 1]
    assert fh.Cohort(path, time="time", event="vital_status", dead=0).event.tolist() == [1, 0, 1]


@pytest.mark.parametrize("name", ["vital_status", "VitalStatus", "CNSR", "survived"])
def test_a_bare_status_whose_name_suggests_life_asks(name):
    frame = pd.DataFrame({"time": [1, 2, 3], name: [0, 1, 0]})
    with pytest.warns(fh.FitWarning, match="Which code means death.*dead="):
        fh.Cohort(frame, time="time", event=name)
    assert fh.Cohort(frame, time="time", event=name, dead=0).event.tolist() == [1, 0, 1]


def test_a_number_names_the_label_that_is_shown(tmp_path):
    frame = pd.DataFrame({"time": [1, 2, 3], "dead": [2, 1, 2]})
    path = labelled(tmp_path, frame, dead={1: "0", 2: "1"})
    for dead in (None, [1]):
        assert cohort_of(path, rate=None, dead=dead).event.tolist() == [1, 0, 1]
    with pytest.raises(fh.DataError, match="names 1, which is not in"):
        cohort_of(labelled(tmp_path, frame, dead={1: "0. Alive", 2: "1. Dead"}), rate=None, dead=[1])


@pytest.mark.parametrize("blank", [np.nan, 0.0])
def test_rates_may_be_given_for_deaths_only(blank):
    frame = simulated()
    cohort = cohort_of(frame.assign(rate=frame["rate"].where(frame["dead"] == 1, blank)))
    np.testing.assert_array_equal(np.isnan(cohort.rate), frame["dead"] == 0)
    assert "Expected deaths not known" in repr(cohort)
    ours, whole = (fh.fit(one, FORMULA, robust=True) for one in (cohort, cohort_of(frame)))
    assert ours.loglik == pytest.approx(fitted().loglik, abs=1e-7)
    pd.testing.assert_frame_equal(ours.summary(profile=False), whole.summary(profile=False), rtol=1e-6)
    assert ours.explained_variation().estimate == pytest.approx(whole.explained_variation().estimate)
    pd.testing.assert_frame_equal(fh.piecewise_hazard(cohort), fh.piecewise_hazard(cohort_of(frame)))
    with pytest.raises(fh.DataError, match="rate 'rate' is missing in 1 row"):
        cohort_of(frame.assign(rate=frame["rate"].mask(frame.index == frame["dead"].idxmax())))


@pytest.mark.parametrize(
    ("group", "top"), [("{0}-{1} years", "85+ years"), ("{0} to {1}", "85 and over"), ("[{0}, {2})", "≥85")]
)
def test_age_groups_are_read_as_their_middles(group, top):
    frame = registry()
    first = (frame["age"] // 5 * 5).clip(upper=85)
    grouped = frame.assign(age=[top if age == 85 else group.format(age, age + 4, age + 5) for age in first])
    with pytest.warns(fh.FitWarning, match="400 rows had an age group"):
        cohort = dated_cohort(grouped, age_is="completed")
    np.testing.assert_array_equal(cohort.cumhaz, dated_cohort(frame.assign(age=first + 2.5)).cumhaz)


def test_age_groups_that_cannot_be_used_say_so():
    frame = registry()
    with pytest.raises(fh.DataError, match="too wide for a life table"):
        dated_cohort(frame.assign(age=np.where(frame["age"] < 75, "50-74", "75+")))
    with pytest.raises(fh.DataError, match=r"age group 'age' is missing or not understood.*Unknown"):
        dated_cohort(frame.assign(age=np.where(frame["age"] < 75, "70-74", "Unknown")))
    with pytest.warns(fh.FitWarning, match="steps of 5"):
        dated_cohort(frame.assign(age=frame["age"] // 5 * 5))


def test_age_from_birth_turns_on_the_birthday():
    random = np.random.default_rng(1)
    born = pd.Series(pd.Timestamp("1897-01-01") + pd.to_timedelta(random.integers(12_000, size=600), unit="D"))
    born = born[(born.dt.month != 2) | (born.dt.day != 29)]
    for shift in (-1, 0, 1):
        dx = born + pd.DateOffset(years=75) + pd.Timedelta(days=shift)
        frame = pd.DataFrame({"born": born, "dx": dx, "time": 1, "dead": 1})
        age = cohort_of(frame, rate=None, birth="born", diagnosis="dx").data["age"]
        assert (np.sign(age - 75) == shift).all()
        assert (age - 75).abs().max() < 0.01


@pytest.mark.parametrize("size", [300, 30_000])
def test_times_within_round_off_are_equal(size):
    random = np.random.default_rng(2)
    months, start = random.integers(1, 100, size), 1990 + random.integers(120, size=size) / 12
    frame = pd.DataFrame({"time": months / 12, "dx": start, "exit": start + months / 12, "dead": 1})
    for rough in (frame, frame.astype("float32"), frame.astype("float32").astype(float)[["time", "dead"]]):
        np.testing.assert_array_equal(cohort_of(rough, rate=None).time, months / 12)
        if "dx" in rough:
            np.testing.assert_array_equal(dated_cohort(rough, age=None, life_table=None).time, months / 12)
    odd = frame.assign(time=start + months / 7 - start)
    assert len(np.unique(cohort_of(odd, rate=None).time)) == len(np.unique(months))
    assert cohort_of(odd, rate=None, max_time=5).event.sum() == (months <= 35).sum()
    smooth = frame.assign(time=random.exponential(size=size))
    np.testing.assert_array_equal(cohort_of(smooth, rate=None).time, smooth["time"])


@pytest.mark.parametrize(
    ("code", "unit", "days"),
    [("tm", "month", [5, 45, 715]), ("tq", "quarter", [5, 30, 685]), ("ty", "year", [5, 30, 548])],
)
def test_statas_coarse_dates_are_the_middle_of_the_days_they_may_be(code, unit, days, tmp_path):
    frame = pd.DataFrame({"dx": ["2001-01-05"] * 3, "exit": ["2001-01-11", "2001-03-02", "2003-01-01"]}).apply(
        pd.to_datetime
    )
    frame.assign(dead=1).to_stata(tmp_path / "a.dta", convert_dates={"dx": code, "exit": "td"})
    with pytest.warns(fh.FitWarning, match=f"3 rows had only a {unit} in 'dx', read as its middle"):
        cohort = dated_cohort(tmp_path / "a.dta", age=None, life_table=None)
    np.testing.assert_allclose(cohort.time * 365.25, days)


def test_dates_made_from_years_or_months_are_noticed():
    frame = registry()
    mistaken = pd.to_datetime(frame["dx"].dt.year)
    for dates in (mistaken, mistaken.dt.strftime("%Y-%m-%d")):
        with pytest.raises(fh.DataError, match="1 January 1970"):
            dated_cohort(frame.assign(dx=dates), exit=None, time="time")
    for unit in ("year", "month"):
        with pytest.warns(fh.FitWarning, match=f"400 rows had only a {unit} in 'dx'"):
            dated_cohort(frame.assign(dx=frame["dx"].dt.to_period(unit[0].upper()).dt.start_time))
    shown = repr(dated_cohort(frame))
    assert f"Diagnosed       {frame['dx'].min():%Y-%m-%d} to {frame['dx'].max():%Y-%m-%d}" in shown
    assert "Aged            50 to 95" in shown
    assert f"Read as death: '1' ({frame['dead'].sum()})" in shown


@pytest.mark.parametrize(
    ("unit", "per_year", "limit"), [("months", 12, 60), ("months", 12, 24), ("days", 365.25, 1826)]
)
def test_max_time_in_the_unit_of_time_warns(unit, per_year, limit):
    frame = simulated(300).assign(time=lambda d: d["time"] * per_year)
    with pytest.warns(fh.FitWarning, match="censors nobody: it is in years"):
        cohort_of(frame, time_unit=unit, max_time=limit)
    assert cohort_of(frame, time_unit=unit, max_time=10).time.max() == pytest.approx(5)


@pytest.mark.parametrize(("program", "origin"), [("r", "1970-01-01"), ("stata", "1960-01-01")])
def test_entry_may_be_a_count_of_days(program, origin):
    start = pd.Series([-400, 900, 5000])
    frame = pd.DataFrame({"dx": start, "entry": start + 100, "exit": start + 700, "years": 0.5, "dead": 1})
    for entry, expected in [("entry", 100 / 365.25), ("years", 0.5)]:
        cohort = dated_cohort(frame, age=None, life_table=None, entry=entry, date_format=program)
        np.testing.assert_allclose(cohort.entry, expected)
    assert f"{pd.Timestamp(origin) - pd.Timedelta(days=400):%Y-%m-%d} to" in repr(cohort)


def test_dask_groups_come_in_the_order_that_they_have_in_memory():
    frame = simulated().sort_values("agec", ignore_index=True)
    frame["band"] = pd.cut(frame["agec"], [-99, -10, 0, 99], labels=["young", "middle", "old"])
    frame["tens"] = (frame["agec"] // 4 + 8).astype(int).astype(str)
    for by in (["band", "sex"], "tens"):
        with collecting_warnings():
            spread, whole = (
                fitted().net_survival([1], by=by, data=d) for d in (dd.from_pandas(frame, npartitions=4), frame)
            )
        pd.testing.assert_frame_equal(spread, whole)
