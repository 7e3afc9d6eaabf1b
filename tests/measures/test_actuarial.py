"""The actuarial life table, against the published table, a plain loop, and the continuous estimators."""

import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from support import DATED_FLAGS, cohort_of, command, dated_cohort, plain_cumhaz, registry, shared, simulated

import fasthaz as fh
from fasthaz._cohort.cohort import records_of, subset
from fasthaz._errors import collecting_warnings
from fasthaz_kernels import threads

BREAKS = [0, 0.25, 1, 2.5, 4]
BANDS = {0: 0.6, 70: 0.4}
TIMED = {"exit": None, "time": "time"}


def plain_table(frame, breaks, by_hazard):
    """Work through the intervals one at a time, with every patient's population hazard from the plain twin."""
    cumulative = plain_cumhaz(frame, breaks)
    entry, time, dead, n = frame[["entry", "time", "dead", "n"]].to_numpy(float).T
    rows = []
    for k, (start, end) in enumerate(pairwise(breaks)):
        inside = n * ((entry < end) & (time > start))
        died = dead * (time <= end)
        withdrawn = (1 - dead) * (time < end)
        years = np.minimum(time, end) - np.maximum(entry, start)
        hazard = cumulative[:, k + 1] - cumulative[:, k]
        w = np.exp(cumulative[:, k] + hazard / 2)
        row = {"at_risk": inside.sum(), "deaths": inside @ died, "withdrawn": inside @ withdrawn}
        row |= {"entered": inside @ (entry > start), "person_years": inside @ years}
        row["expected"] = inside @ np.exp(-hazard) / inside.sum()
        if by_hazard:
            exposure = inside * w * years / (end - start)
            row["observed"] = np.exp(-(end - start) * row["deaths"] / row["person_years"])
            row["variance"] = (end - start) ** 2 * row["deaths"] / row["person_years"] ** 2
            row["net"] = np.exp((exposure @ hazard - inside @ (w * died)) / exposure.sum())
        else:
            exposure = inside * w * (1 - died / 2 - withdrawn / 2)
            effective = row["at_risk"] - row["withdrawn"] / 2
            row["observed"] = 1 - row["deaths"] / effective
            row["variance"] = row["deaths"] / effective / (effective - row["deaths"])
            surviving = 1 - inside @ (w * died) / (inside @ (w * (1 - withdrawn / 2)))
            row["net"] = surviving * np.exp(exposure @ hazard / exposure.sum())
        row["net_variance"] = inside @ (w**2 * died) / exposure.sum() ** 2
        rows.append(row)
    return pd.DataFrame(rows)


@pytest.mark.parametrize(("late", "approach", "first"), [(0, None, 0), (0, "hazard", 1), (1, None, 0), (1, None, 1)])
@pytest.mark.filterwarnings("ignore:Net survival by Pohar-Perme is biased when the intervals are long")
def test_the_table_matches_a_plain_loop(late, approach, first):
    random = np.random.default_rng(late)
    frame = registry(150, seed=first).assign(n=random.integers(1, 4, 150))
    frame["age"] += 9 * random.random(150)
    frame.loc[:29, "time"] = np.ceil(frame["time"][:30] * 4) / 4  # Some leave exactly at a break.
    frame["entry"] = late * np.floor(frame["time"] * random.random(150) * 8) / 8 * (frame.index % 2)
    cohort = dated_cohort(frame, entry="entry", weights="n", **TIMED)
    breaks = BREAKS[first:]
    plain = plain_table(frame, breaks, by_hazard=late or approach)
    ederer = fh.actuarial(cohort, breaks, approach=approach)
    net = fh.actuarial(cohort, breaks, approach=approach, method="pohar_perme")
    same = ["at_risk", "deaths", "withdrawn", "entered", "person_years", "observed", "expected"]
    for table, each, variance in (
        (ederer, plain["observed"] / plain["expected"], plain["variance"]),
        (net, plain["net"], plain["net_variance"]),
    ):
        np.testing.assert_allclose(table[same], plain[same], rtol=1e-11)
        np.testing.assert_allclose(table["estimate"], each.cumprod(), rtol=1e-11)
        np.testing.assert_allclose(table["std_error"], each.cumprod() * np.sqrt(variance.cumsum()), rtol=1e-11)


@pytest.mark.parametrize("diagnosis", ["yydx", "dx"])
def test_localised_melanoma_matches_strs(diagnosis):
    reference = json.loads(shared("reference/standard_analyses.json").read_text())["actuarial"]
    frame = fh.read(shared("data/patients/melanoma.dta")).query("stage == 'Localised'")
    columns = {"time": "surv_mm", "time_unit": "months", "event": "status", "dead": [1, 2], "age": "age"}
    with collecting_warnings():
        table = fh.LifeTable.read(shared("data/life_tables/popmort.dta"))
        cohort = fh.Cohort(frame, diagnosis=diagnosis, life_table=table, **columns)
    ours = fh.actuarial(cohort, range(11))
    theirs = pd.DataFrame(reference["rows"])
    counts = ["start", "end", "at_risk", "deaths", "withdrawn"]
    np.testing.assert_array_equal(ours[counts], theirs[counts])
    observed = ["observed", "cumulative_observed"]
    np.testing.assert_allclose(ours[observed], theirs[observed], atol=reference["tolerance"]["observed"])
    relative = ["expected", "estimate"]
    np.testing.assert_allclose(ours[relative], theirs[relative], atol=reference["tolerance"]["estimate"])


def test_short_intervals_give_the_continuous_estimators():
    cohort = dated_cohort(registry(3000, whole_days=False), **TIMED)
    for method in ("ederer2", "pohar_perme"):
        for options in ({"by": "sex"}, {"standard": BANDS}, {"standard": BANDS, "weighting": "brenner"}):
            table = fh.actuarial(cohort, np.arange(501) / 100, method=method, **options).query("end in (1, 5)")
            exact = getattr(fh, method)(cohort, [1, 5], **options)
            np.testing.assert_allclose(table["estimate"], exact["estimate"], atol=2e-4)
            np.testing.assert_allclose(table["std_error"], exact["std_error"], rtol=0.01)


def test_without_rates_it_is_kaplan_meier_if_nobody_is_withdrawn():
    cohort = fh.Cohort(registry(), time="time", event="dead", max_time=2)
    table = fh.actuarial(cohort, [0, 1, 2])
    numbers = ["estimate", "std_error", "lower", "upper"]
    assert table["withdrawn"].tolist() == [0, 0]  # Those who reach max_time have lived through the last interval.
    np.testing.assert_allclose(table[numbers], fh.kaplan_meier(cohort, [1, 2])[numbers], rtol=1e-12)


def test_a_standardised_table_is_the_mean_of_its_age_groups():
    cohort = dated_cohort(registry(800).assign(old=lambda d: d["age"] >= 70))
    table = fh.actuarial(cohort, BREAKS, standard=BANDS)
    young, old = (own.reset_index() for _, own in fh.actuarial(cohort, BREAKS, by="old").groupby("old"))
    np.testing.assert_allclose(table["estimate"], 0.6 * young["estimate"] + 0.4 * old["estimate"])
    np.testing.assert_allclose(table["std_error"], np.hypot(0.6 * young["std_error"], 0.4 * old["std_error"]))
    np.testing.assert_allclose(table["relative"].cumprod(), table["estimate"])
    assert table["at_risk"].tolist() == (young["at_risk"] + old["at_risk"]).tolist()


@pytest.mark.parametrize("method", ["ederer2", "pohar_perme"])
@pytest.mark.parametrize("approach", ["actuarial", "hazard"])
@pytest.mark.filterwarnings("ignore:Net survival by Pohar-Perme is biased when the intervals are long")
def test_errors_under_sampling_weights_are_the_infinitesimal_jackknife(method, approach):
    frame = registry(40).assign(w=lambda d: np.where(d["dead"], 1.0, 4.0) + d.index % 2)
    cohort = dated_cohort(frame)
    w = frame["w"].to_numpy()

    def table(cohort, **options):
        return fh.actuarial(cohort, [0, 1, 4], method=method, approach=approach, **options)

    def estimate(weights):
        return table(subset(cohort, replace(records_of(cohort).patients, weights=weights)))["estimate"].to_numpy()

    ours = table(cohort, sampling_weights="w")
    slopes = (np.array([estimate(w + step) for step in 1e-6 * np.eye(len(w))]) - ours["estimate"].to_numpy()) / 1e-6
    np.testing.assert_allclose(ours["std_error"], np.sqrt(w**2 @ slopes**2), rtol=1e-4)
    assert ours["at_risk"].tolist() == table(cohort)["at_risk"].tolist()


def test_times_within_round_off_of_a_break_are_on_it():
    frame = registry().assign(time=lambda d: np.ceil(d["time"] * 12) / 12)
    breaks = np.arange(37) / 12
    exact = fh.actuarial(dated_cohort(frame, **TIMED), breaks)
    rounded = fh.actuarial(dated_cohort(frame, **TIMED), breaks.astype(np.float32))
    pd.testing.assert_frame_equal(rounded, exact, atol=1e-4)
    assert not exact["withdrawn"].any()


def test_the_end_of_follow_up_is_said():
    with pytest.warns(fh.FitWarning, match="ends at 2.1 years, so later estimates are missing"):
        table = fh.actuarial(dated_cohort(registry(), max_time=2.1), [0, 2, 3, 4])
    assert table["estimate"].isna().tolist() == [False, True, True]
    with pytest.warns(fh.FitWarning, match="the estimate at 3 years assumes"):
        assert fh.actuarial(dated_cohort(registry(), max_time=2.8), [0, 2, 3])["estimate"].notna().all()
    everyone_dies = dated_cohort(registry().query("dead == 1 and time < 2"))
    assert fh.actuarial(everyone_dies, [0, 2, 3])[["estimate", "upper"]].to_numpy().tolist() == [[0, 0], [0, 0]]


@pytest.mark.parametrize(
    ("breaks", "options", "message"),
    [
        ([5], {}, "two or more increasing times"),
        ([0, 2, 1, 3], {}, "break 3 is 1, and the one before it is 2"),
        ([0, 1, 1], {}, "break 3 is 1"),
        ([-1, 1], {}, "none negative"),
        ([0, np.nan], {}, "finite"),
        (np.arange(6000), {}, "the limit"),
        ([0, 1], {"method": "hakulinen"}, "Choose from 'ederer2', 'pohar_perme'"),
        ([0, 1], {"approach": "actuarial"}, "some enter later"),
        ([0, 1], {"weighting": "brenner"}, "needs standard="),
    ],
)
def test_refusals(breaks, options, message):
    with collecting_warnings():
        cohort = dated_cohort(registry(), period=(2000, 2004))
    with pytest.raises(fh.DataError, match=message):
        fh.actuarial(cohort, breaks, **options)


def test_rates_at_exit_are_not_enough():
    with pytest.raises(fh.DataError, match="life_table="):
        fh.actuarial(cohort_of(simulated(300)), [0, 1])


@pytest.mark.filterwarnings("ignore:Net survival by Pohar-Perme is biased when the intervals are long")
def test_partitions_and_threads_change_nothing(monkeypatch):
    dask_frames = pytest.importorskip("dask.dataframe")
    frame = registry(9000).assign(w=lambda d: 1 + d.index % 3).sort_values("dx", ignore_index=True)
    whole, parted = (dated_cohort(one, period=(2001, 2004)) for one in (frame, dask_frames.from_pandas(frame, 3)))
    for options in ({"standard": BANDS, "weighting": "brenner"}, {"by": "sex", "sampling_weights": "w"}):
        expected = fh.actuarial(whole, BREAKS, method="pohar_perme", **options)
        pd.testing.assert_frame_equal(
            fh.actuarial(parted, BREAKS, method="pohar_perme", **options), expected, rtol=1e-10
        )
    on_all_threads = fh.actuarial(whole, np.arange(25) / 12)
    monkeypatch.setattr(threads, "thread_count", lambda: 1)
    pd.testing.assert_frame_equal(fh.actuarial(whole, np.arange(25) / 12), on_all_threads, check_exact=True)


def test_long_intervals_raise_a_warning_for_net_survival_only():
    cohort = dated_cohort(registry())
    fh.actuarial(cohort, [0, 1, 5])
    with pytest.warns(fh.FitWarning, match="biased when the intervals are long, and one here is 4 years"):
        fh.actuarial(cohort, [0, 1, 5], method="pohar_perme")


@pytest.mark.parametrize(("method", "title"), [("ederer2", "relative survival"), ("pohar-perme", "net survival")])
def test_the_command_says_which_survival_it_shows(method, title, tmp_path):
    registry().to_csv(tmp_path / "patients.csv", index=False)
    done = command("actuarial", tmp_path / "patients.csv", *DATED_FLAGS, "--breaks=0,1,2", f"--method={method}")
    assert f"Actuarial life table of {title}," in done.stdout
