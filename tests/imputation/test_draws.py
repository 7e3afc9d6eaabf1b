"""What is imputed, against chances that are known exactly."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from holed import PLAIN, STAGES, imputed, imputed_from, patients, staged, values
from support import cohort_of, dated_cohort, simulated

import fasthaz as fh
from fasthaz_kernels import threads


def largest_error(frame, exact, imputations):
    """Of the imputed shares, in groups by outcome, population rate, w and entry."""
    drawn, lacks = (values(imputations)[:, :, None] == np.array(STAGES)).mean(axis=0), frame["stage"].isna()
    errors, outcome = pd.DataFrame(drawn - exact)[lacks], np.digitize(frame["time"], [1, 5])
    splits = [
        [outcome[lacks]],
        [frame["rate"][lacks], frame["dead"][lacks]],
        [frame["w"][lacks]],
        [frame["entry"][lacks]],
    ]
    return max(errors.groupby(keys).mean().abs().max(axis=None) for keys in splits)


@pytest.mark.parametrize("late", [False, True])
def test_levels_are_drawn_with_their_exact_chances(late):
    frame, exact = staged(30_000, late=late)
    cohort = cohort_of(frame, entry="entry" if late else None)
    assert largest_error(frame, exact, fh.impute(cohort, "w + stage", draws=4, seed=1, **PLAIN)) < 0.025


def test_the_default_model_forces_no_proportional_hazards():
    frame, exact = staged(20_000, shapes=(1.6, 1.0, 0.5))
    options = {"cohort": cohort_of(frame), "formula": "w + stage", "draws": 16, "seed": 1}
    assert largest_error(frame, exact, fh.impute(**options)) < 0.025
    assert largest_error(frame, exact, fh.impute(**options, **PLAIN)) > 0.05


def test_odds_multiply_each_patients_own():
    frame, exact = staged(30_000)
    shifted = fh.impute(cohort_of(frame), "w + stage", draws=4, seed=1, odds={"stage": {"III": 3}}, **PLAIN)
    assert largest_error(frame, exact * [1, 1, 3] / (exact @ [1, 1, 3])[:, None], shifted) < 0.025
    assert "odds of III are multiplied by 3" in repr(shifted)


def test_every_kind_of_variable_at_once():
    random, size = np.random.default_rng(3), 6000
    x = random.normal(size=size)
    grade, marker = np.digitize(x + random.normal(size=size), [-1.2, -0.4, 0.4, 1.2]), x + random.normal(size=size) > 0
    death = random.exponential(np.exp(1.5 - 0.7 * x - 0.2 * grade - 0.4 * marker))
    full = pd.DataFrame({"x": x, "grade": grade, "marker": 1 * marker, "rate": 0.0, "time": np.minimum(death, 4)})
    full["dead"] = 1 * (death < 4)
    lacks = {name: random.random(size) < 0.05 + 0.3 * (death < 0.7) for name in ("x", "grade", "marker")}
    frame = full.assign(**{name: full[name].mask(rows) for name, rows in lacks.items()})
    result = fh.impute(cohort_of(frame), "x + grade + marker", draws=5, seed=1, **PLAIN)
    whole = fh.fit(cohort_of(full), "x + grade + marker", **PLAIN).summary()
    pooled = result.fit(**PLAIN).summary()
    assert ((pooled["estimate"] - whole["estimate"]).abs() < 2 * pooled["std_error"]).all()
    assert (pooled["std_error"] > whole["std_error"])["level"].all()
    for name, rows in lacks.items():
        drawn, deleted = values(result, name), full[name][rows]
        assert (drawn[:, ~rows] == full[name][~rows].to_numpy()).all()
        assert np.isin(drawn, full[name][~rows]).all()
        assert abs(drawn[:, rows].mean() - deleted.mean()) < 0.1 * deleted.std() < deleted.mean() - frame[name].mean()
        assert drawn[:, rows].std() == pytest.approx(deleted.std(), rel=0.06)


def test_an_auxiliary_variable_informs_the_draws_and_stays_out_of_the_fit():
    frame = simulated(1500)
    frame["a hint"] = frame["stage"].mask(frame.index % 10 == 0, "I")
    lacks = frame.index % 3 == 0
    result = fh.impute(
        cohort_of(frame.assign(stage=frame["stage"].mask(lacks))), "stage", auxiliary="a hint", draws=2, seed=1, **PLAIN
    )
    assert (values(result) == frame["stage"].to_numpy())[:, lacks].mean() > 0.8  # Chance gives a third.
    assert list(result.fit(**PLAIN).params["level"].index) == ["stage[T.II]", "stage[T.III]"]


def test_a_weight_is_so_many_patients():
    frame = patients().assign(n=1 + np.arange(900) % 3)
    weighted, repeated = (
        imputed_from(frame, cohort={"weights": "n"}),
        imputed_from(frame.loc[frame.index.repeat(frame["n"])]),
    )
    assert weighted.cohorts[0].weights.sum() == frame["n"].sum()
    pd.testing.assert_frame_equal(weighted.missingness(), repeated.missingness())
    ours, theirs = (one.pohar_perme([2], by="stage") for one in (weighted, repeated))
    assert ((ours["estimate"] - theirs["estimate"]).abs() < theirs["std_error"]).all()
    apart = weighted.cohorts[0].data.groupby(["dx", "exit", "age"])["stage"].nunique()
    assert apart.max() > 1


def test_a_patients_rows_share_one_value():
    frame = staged(600)[0].rename_axis("id").reset_index()
    halves = pd.concat([frame.assign(time=frame["time"] / 2, dead=0), frame.assign(entry=frame["time"] / 2)])
    result = fh.impute(cohort_of(halves, id="id", entry="entry"), "w + stage", draws=2, seed=1, **PLAIN)
    assert (result.cohorts[1].data.groupby("id")["stage"].nunique() == 1).all()
    assert result.missingness()["missing"][0] == frame["stage"].isna().sum()


def test_a_seed_gives_the_same_on_any_threads(monkeypatch):
    cohort = cohort_of(staged(20_000)[0])

    def run(seed):
        result = fh.impute(cohort, "w + stage", draws=2, seed=seed, **PLAIN)
        return values(result).tolist(), result.fit(**PLAIN).params.tolist()

    monkeypatch.setattr(threads, "thread_count", lambda: 1)
    alone = run(1)
    monkeypatch.setattr(threads, "thread_count", lambda: 4)
    with ThreadPoolExecutor(2) as workers:
        same, other = workers.map(run, [1, 2])
    assert same == alone
    assert other[0] != alone[0]


def test_completed_cohorts_share_the_data():
    first, second = imputed().cohorts[:2]
    assert np.shares_memory(first.time, second.time)
    assert np.shares_memory(first.data["age"].to_numpy(), imputed().cohort.data["age"].to_numpy())
    assert set(first.data["stage"]) == set(STAGES)
    assert (imputed().cohort.data["stage"] == patients()["stage"]).all()


def test_the_tables_of_what_was_done():
    frame, result = patients(), imputed()
    lacks, table = frame["stage"] == "Unknown", result.missingness().set_index(["by", "group"])
    assert table.loc[("everyone", ""), "missing"] == lacks.sum()
    assert table.loc[("outcome", "censored"), "share"] == pytest.approx(lacks[frame["dead"] == 0].mean())
    shares, drawn = result.shares().set_index("level"), pd.Series(values(result)[:, lacks].ravel())
    assert shares["observed"].to_dict() == pytest.approx(frame["stage"][~lacks].value_counts(normalize=True).to_dict())
    assert shares["imputed"].to_dict() == pytest.approx(drawn.value_counts(normalize=True).to_dict())
    kept = result.trace().query("kept and level == 'II'")["value"]
    assert list(kept) == pytest.approx((values(result)[:, lacks] == "II").mean(axis=1))
    fared = result.survival_by_missingness([2]).set_index("value")["estimate"]
    assert fared["missing"] == pytest.approx(fh.pohar_perme(dated_cohort(frame[lacks]), [2])["estimate"].item())


@pytest.mark.parametrize("baseline", [PLAIN, {}])
def test_rounded_times_are_taken_as_intervals(baseline):
    random, size = np.random.default_rng(0), 20_000
    hazards = np.array([0.1, 0.6, 4.0])
    stage = random.integers(3, size=size)
    death = random.exponential(1 / (0.2 + hazards[stage]))
    frame = pd.DataFrame({"time": np.minimum(np.floor(death) + 0.5, 4), "dead": 1 * (death < 4), "rate": 0.2})
    frame["stage"] = pd.Series(np.array(STAGES)[stage]).mask(random.random(size) < 0.3)
    drawn = values(fh.impute(cohort_of(frame, resolution="year"), "stage", draws=4, seed=1, **baseline))
    for year in (0, 1):
        exact = np.exp(-year * (0.2 + hazards)) * -np.expm1(-0.2 - hazards)
        rows = frame["stage"].isna() & (frame["time"] == year + 0.5)
        np.testing.assert_allclose([np.mean(drawn[:, rows] == k) for k in STAGES], exact / exact.sum(), atol=0.025)
