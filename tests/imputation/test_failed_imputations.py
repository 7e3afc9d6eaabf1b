"""Derived columns, groups in which a variable is never seen, and chains that have not mixed."""

import numpy as np
import pandas as pd
import pytest
from holed import PLAIN, STAGES, imputed, imputed_from, patients, staged, values
from support import cohort_of, dated_cohort, shared

import fasthaz as fh
from fasthaz._errors import collecting_warnings

STAGE = patients()["stage"]
LACKS = (STAGE == "Unknown").to_numpy()
IS_LATE = (STAGE == "III").astype(float).mask(LACKS)


def colon_cohort(change):
    frame = change(fh.read(shared("data/patients/colon.dta")))
    table = fh.LifeTable.read(shared("data/life_tables/popmort.dta"))
    return dated_cohort(frame, event="status", dead=[1, 2], life_table=table, max_time=10)


def test_colon_with_a_recode_of_stage_as_an_auxiliary():
    cohort = colon_cohort(lambda d: d.assign(metastatic=(d["stage"] == "Distant").mask(d["stage"] == "Unknown")))
    result = fh.impute(
        cohort, "age + sex + stage", missing={"stage": "Unknown"}, auxiliary="metastatic", draws=4, seed=1
    )
    distant = result.pohar_perme([5], by="stage").set_index("stage").loc["Distant"]
    assert distant["estimate"] == pytest.approx(0.097, abs=0.004)


@pytest.mark.parametrize(
    ("recode", "options"),
    [
        (IS_LATE, {"auxiliary": "recode"}),
        (IS_LATE, {"formula": "age + stage + recode"}),
        (IS_LATE, {}),
        (STAGE.map({"I": 1, "II": 2, "III": 3, "Unknown": 9}), {}),
        (STAGE.map({"I": 1, "II": 2, "III": 3, "Unknown": 9}), {"auxiliary": "recode"}),
        (STAGE.map({"I": "early", "II": "early", "III": "late", "Unknown": "?"}), {"auxiliary": "recode"}),
    ],
)
def test_a_recode_follows_the_imputed_column_and_changes_no_draw(recode, options):
    result = imputed_from(patients().assign(recode=recode), **options)
    assert (values(result) == values(imputed())).all()
    of_stage = dict(zip(STAGE[~LACKS], recode[~LACKS], strict=True))
    assert (values(result, "recode") == np.vectorize(of_stage.get)(values(result))).all()
    assert "recode is a function of stage" in repr(result)
    assert result.pohar_perme([2], by="recode")["missing_information"].gt(0).all()


def test_copies_and_indicators_of_missingness_are_left_alone():
    result = imputed_from(patients().assign(original=STAGE, unstaged=LACKS))
    assert result.variables == ["stage"]


def test_bands_of_a_number_follow_it_and_limit_it_where_they_are_known():
    random = np.random.default_rng(0)
    frame = staged(800)[0].assign(size=random.gamma(3, 10, 800))
    frame["band"] = pd.cut(frame["size"], [0, 20, 40, np.inf], labels=["small", "medium", "large"])
    frame["log_size"] = np.log(frame["size"]).mask(frame.index % 4 == 0)
    holed = frame.assign(size=frame["size"].mask(frame.index % 4 == 0), band=frame["band"].mask(frame.index % 8 == 0))
    result = fh.impute(cohort_of(holed), "size + band", draws=2, seed=1, **PLAIN)
    completed = result.cohorts[1].data
    assert (np.digitize(completed["size"], [20, 40]) == completed["band"].cat.codes).all()
    assert (completed["band"].astype(str) == frame["band"].astype(str))[holed["band"].notna()].all()
    np.testing.assert_allclose(completed["log_size"], np.log(completed["size"]))


def test_a_recode_that_is_known_limits_the_draws_to_their_exact_chances():
    frame, exact = staged(8000)
    random = np.random.default_rng(0)
    lacks = frame["stage"].isna()
    is_late = np.where(lacks, random.random(len(frame)) < exact[:, 2], frame["stage"] == "III")
    result = fh.impute(cohort_of(frame.assign(late=is_late)), "w + stage", auxiliary="late", draws=4, seed=1, **PLAIN)
    assert ((values(result) == "III") == is_late).all()
    early = lacks & ~is_late
    share = (exact[:, 0] / (1 - exact[:, 2]))[early].mean()
    assert (values(result)[:, early] == STAGES[0]).mean() == pytest.approx(share, abs=0.03)


def test_a_column_that_a_complete_one_determines_is_looked_up():
    frame = patients().assign(stage="I", ward=np.arange(900) % 12)
    frame["wing"] = (frame["ward"] // 4).mask(np.arange(900) % 7 == 0)
    result = imputed_from(frame, "age + C(ward) + wing", missing=None)
    assert (values(result, "wing") == frame["ward"].to_numpy() // 4).all()


@pytest.mark.parametrize("options", [{}, {"auxiliary": "late"}])
def test_a_recode_that_took_missing_as_no_is_named(options):
    with pytest.warns(fh.FitWarning, match=f"'late' is 'False' for all {LACKS.sum()} patients who lack 'stage'"):
        imputed_from(patients().assign(late=STAGE == "III"), **options)


def test_odds_of_a_derived_column_are_refused():
    with pytest.raises(fh.DataError, match="'late', which follows 'stage'"):
        imputed_from(patients().assign(late=IS_LATE), odds={"late": {1: 2}})


def test_colon_with_no_stage_before_1981():
    def change(frame):
        frame = frame[::10]
        is_early = frame["yydx"] < 1981
        return frame.assign(
            era=np.where(is_early, "1975-80", "1981-94"), stage=frame["stage"].mask(is_early, "Unknown")
        )

    with collecting_warnings() as notes:
        result = fh.impute(
            colon_cohort(change), "age + era + stage", missing={"stage": "Unknown"}, draws=2, seed=1, **PLAIN
        )
    assert "with era = 1975-80" in notes[0]
    assert result.warnings == notes
    assert "Warning: 'stage' is missing for all" in repr(result)


@pytest.mark.parametrize(
    ("unseen", "message"),
    [("age > 85", "patients with age = 86 to 95"), ("dead == 1 and time <= 1", "patients who died in the first year")],
)
def test_a_range_or_an_outcome_that_is_never_seen_is_named(unseen, message):
    frame = patients().assign(stage=STAGE.mask(patients().eval(unseen), "Unknown"))
    with collecting_warnings() as notes:
        imputed_from(frame, draws=2)
    assert message in notes[0]


def near_copy(size, errors):
    """A column that is missing along with stage, and equals it in all but a few rows."""
    frame = staged(size)[0]
    copy = frame["stage"].copy()
    wrong = copy.dropna().index[:errors]
    copy[wrong] = copy[wrong].map({"I": "II", "II": "III", "III": "I"})
    return cohort_of(frame.assign(copy=copy))


def test_a_chain_that_cannot_mix_warns():
    with pytest.warns(fh.FitWarning, match="have not mixed"):
        result = fh.impute(near_copy(4000, 1), "w + stage", auxiliary="copy", draws=2, seed=1, **PLAIN)
    assert "It has not mixed" in repr(result)


def test_a_slow_chain_runs_for_longer_unless_rounds_are_given():
    options = {"cohort": near_copy(2000, 100), "formula": "w + stage", "draws": 2, "seed": 1} | PLAIN
    quick, slow = (fh.impute(**options, auxiliary=extra).trace().query("kept")["round"] for extra in (None, "copy"))
    assert np.ptp(slow) > 2 * np.ptp(quick)
    with pytest.warns(fh.FitWarning, match="mixes slowly: with rounds=1"):
        fh.impute(**options, auxiliary="copy", rounds=1)
