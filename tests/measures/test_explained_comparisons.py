"""Paired differences in RE_w, and its cross-validation."""

import numpy as np
import pandas as pd
import pytest
from support import cohort_of, simulated
from test_explained import plain_terms

import fasthaz as fh
from fasthaz._cohort.cohort import records_of
from fasthaz._errors import collecting_warnings
from fasthaz._measures.explained.folds import split

WEIBULL = {"structure": "PH", "baseline": "weibull"}
LIMITS = ["difference", "difference_lower", "difference_upper"]
pytestmark = pytest.mark.filterwarnings("ignore:.*recommended from")


def fit(cohort, formula, **options):
    return fh.fit(cohort, formula, **(WEIBULL | options))


def test_the_limits_of_a_difference_match_its_numerical_jackknife():
    frame = simulated(120, 4).assign(n=lambda d: 1.0 + d.index % 2, entry=lambda d: d["time"] * (d.index % 3 == 0) / 2)
    scores = {"age": frame["agec"], "both": frame["agec"] + 10 * frame["w"]}

    def table(weights):
        options = {"entry": frame["entry"], "weights": weights, "censoring": "none"}
        return fh.compare_explained(
            {name: fh.ranks_explained(frame["time"], frame["dead"], own, **options) for name, own in scores.items()}
        )

    weights = frame["n"].to_numpy()
    first, second = table(weights).itertuples()
    slopes = [(table(weights + step)["difference"][1] - second.difference) / 1e-3 for step in 1e-3 * np.eye(120)]
    error = (second.difference_upper - second.difference_lower) / 3.92
    assert error == pytest.approx(np.sqrt(weights @ np.square(slopes)), rel=0.03)
    assert second.difference == second.estimate - first.estimate and first.difference == 0
    assert error < 0.7 * (second.upper - second.lower) / 3.92


def test_the_difference_from_no_covariates_is_the_estimate_and_from_itself_nothing():
    cohort = cohort_of(simulated(800))
    model = fit(cohort, "agec + w")
    table = fh.compare_explained([fit(cohort, "1"), model])
    assert table.loc[1, LIMITS].tolist() == pytest.approx(table.loc[1, ["estimate", "lower", "upper"]].tolist())
    assert fh.compare_explained({"one": model, "again": model}).loc[1, LIMITS].tolist() == [0, 0, 0]


@pytest.mark.parametrize("options", [{}, {"folds": 3, "seed": 5}, {"data": "other"}])
def test_the_table_of_variables_has_the_same_paired_limits(options):
    cohort = cohort_of(simulated(800))
    if "data" in options:
        options = {"data": cohort_of(simulated(800, 2).assign(w=lambda d: d["w"].mask(d.index < 30)))}
    base, full = fit(cohort, "agec"), fit(cohort, "agec + w")
    with collecting_warnings() as notes:
        table = full.explained_by_variable("agec", **options).set_index(["model", "variable"])
        expected = fh.compare_explained([base, full], **options).loc[1, LIMITS].tolist()
    for change in ("added", "removed"):
        assert table.loc[(change, "w"), LIMITS].tolist() == pytest.approx(expected)
    assert any("30 rows" in note for note in notes) == ("data" in options)


def episodes(size=400):
    """A treatment starts at one year, for half of those who are then alive."""
    frame = simulated(size).assign(id=range(size), entry=0.0, treated=0)
    later = frame[frame["time"] > 1].assign(entry=1.0, treated=lambda d: d["id"] % 2)
    first = frame.assign(dead=frame["dead"] * (frame["time"] <= 1), time=frame["time"].clip(upper=1))
    return cohort_of(pd.concat([first, later], ignore_index=True), id="id", entry="entry")


@pytest.mark.parametrize("folds", [None, 4])
def test_models_whose_rows_are_split_differently_are_paired_by_patient(folds):
    cohort = episodes()
    row = fh.compare_explained([fit(cohort, "agec"), fit(cohort, "agec + treated")], folds=folds).iloc[1]
    assert 0 < row["difference_upper"] - row["difference_lower"] < 0.3 * (row["upper"] - row["lower"])


def test_differences_are_pooled_over_imputations():
    frame = simulated(600).assign(w=lambda d: d["w"].mask(d.index % 3 == 0))
    imputed = fh.impute(cohort_of(frame), "agec + w", draws=3, seed=1, **WEIBULL)
    base, full = fit(cohort_of(frame), "agec"), imputed.fit(**WEIBULL)
    each = pd.DataFrame([fh.compare_explained([base, one]).loc[1, LIMITS] for one in full.models])
    within = (((each["difference_upper"] - each["difference_lower"]) / 3.919928) ** 2).mean()
    row = fh.compare_explained([base, full]).iloc[1]
    assert row["difference"] == pytest.approx(each["difference"].mean())
    assert row["difference_upper"] - row["difference"] >= 1.9599 * np.sqrt(within + 4 / 3 * each["difference"].var())
    added = full.explained_by_variable("agec", variables="w").query("model == 'added'")
    assert added[LIMITS].iloc[0].tolist() == pytest.approx(row[LIMITS].tolist(), abs=1e-5)


def test_cross_validation_follows_its_definition():
    frame = simulated(300, 5)
    cohort = cohort_of(frame)
    numerator = denominator = 0.0
    for fold in split(records_of(cohort).patients, ["agec", "w"], 4, seed=3):
        held_out = frame.iloc[fold.rows]
        model = fit(cohort_of(frame.drop(held_out.index)), "agec + w")
        score = held_out[["agec", "w"]].to_numpy() @ model.params["level"].to_numpy()
        times, a, b = plain_terms(held_out, lambda _, score=score: score, power=0)
        sigma, kappa = model.params["baseline"]
        died = held_out["dead"].to_numpy() == 1
        excess = kappa / times * (times / sigma) ** kappa * np.exp(score[died])
        everyone = plain_terms(frame, lambda _: np.zeros(300))[2] / plain_terms(frame, lambda _: np.zeros(300), 0)[2]
        censoring = pd.Series(everyone, frame.index[frame["dead"] == 1]).fillna(0)[held_out.index[died]].to_numpy()
        weights = censoring * excess / (excess + held_out["rate"].to_numpy()[died])
        numerator, denominator = numerator + weights @ a, denominator + weights @ b
    result = fit(cohort, "agec + w").explained_variation(folds=4, seed=3)
    assert result.estimate == pytest.approx(numerator / denominator, rel=1e-5)
    assert result.deaths == frame["dead"].sum() and repr(result).startswith("Cross-validated RE_w: ")
    assert result.cumulative().iloc[-1, 1:].tolist() == pytest.approx(result.summary().iloc[0, :4].tolist())
    assert result.estimate != fit(cohort, "agec + w").explained_variation(folds=4, seed=4).estimate


def test_noise_explains_nothing_once_it_is_cross_validated():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(600, 25))).add_prefix("z")
    frame = simulated(600, time=(0, 0, 0), level=(0, 0, 0)).join(noise)
    model = fit(cohort_of(frame), " + ".join(noise))
    validated = model.explained_variation(folds=10)
    assert model.explained_variation().lower > 0.08 and validated.lower < 0 < validated.upper


def test_folds_hold_every_patient_once_and_whole():
    patients = records_of(episodes()).patients
    folds = list(split(patients, ["id"], 5, seed=1))
    assert sorted(np.concatenate([fold.rows for fold in folds])) == list(range(len(patients)))
    assert not any(set(fold.held_out.frame["id"]) & set(fold.training.frame["id"]) for fold in folds)
    assert np.ptp([fold.held_out.event.sum() for fold in folds]) <= 1

    counted = records_of(cohort_of(simulated(50).assign(n=lambda d: 1 + 7 * d.index), weights="n")).patients
    total = np.zeros(50)
    for fold in split(counted, [], 5, seed=1):
        total[fold.rows] += fold.held_out.frequency
        assert fold.held_out.size() + fold.training.size() == pytest.approx(counted.size())
        assert fold.held_out.size() == pytest.approx(counted.size() / 5, rel=0.1)
    np.testing.assert_allclose(total, counted.frequency)


def test_cross_validation_takes_the_other_options():
    frame = simulated(900).assign(site=lambda d: d.index % 9)
    with collecting_warnings():
        for fitting, ranking in [
            ({"random": "site"}, {}),
            ({"correction": "constant"}, {"until": 0.5}),
            ({"sampling_weights": "stage_weight"}, {"cause": "cause"}),
        ]:
            model = fit(
                cohort_of(frame.assign(stage_weight=1.5 + frame["sex"]), cumhaz="cumhaz"), "agec + w", **fitting
            )
            plain, validated = (model.explained_variation(folds=folds, **ranking) for folds in (None, 3))
            assert validated.deaths == pytest.approx(plain.deaths)
            assert plain.lower < validated.estimate < plain.upper


def test_refusals_and_doubts(tmp_path):
    frame = simulated(300).assign(rare=lambda d: np.where(d.index == d["time"].idxmin(), "x", d["stage"]))
    cohort = cohort_of(frame, cumhaz="cumhaz")
    model = fit(cohort, "agec")
    model.save(tmp_path / "m.json")
    with collecting_warnings():
        rare, chosen = fit(cohort, "rare"), fit(cohort, "agec", correction="auto")
    for call, message in [
        (lambda: model.explained_variation(folds=1), "2 or more"),
        (lambda: model.explained_variation(folds=200), "too many for 300 patients"),
        (lambda: model.explained_variation(folds=5, seed=-1), "seed="),
        (lambda: model.explained_variation(folds=5, data=cohort), "Give one of them"),
        (lambda: fh.load(tmp_path / "m.json").explained_variation(folds=5), "saved model holds no patients"),
        (lambda: rare.explained_variation(folds=3), "failed in fold.*merge it.*'x'"),
        (lambda: fh.compare_explained(model), "dict or a list"),
        (lambda: fh.compare_explained([model]), "two models"),
        (lambda: fh.compare_explained([model, frame]), "is a DataFrame"),
        (lambda: fh.compare_explained([model, fit(cohort_of(frame[::-1]), "agec")]), "same order"),
        (lambda: fh.compare_explained([model, fit(cohort_of(frame[1:]), "agec")]), "same patients"),
        (lambda: fh.compare_explained([model.explained_variation(), model], folds=3), "folds"),
        (lambda: fh.compare_explained([model.explained_variation()] * 2, until=2), "already made"),
    ]:
        with pytest.raises(fh.DataError, match=message):
            call()
    with pytest.warns(fh.FitWarning, match="weight the deaths differently"):
        fh.compare_explained([model, fit(cohort_of(frame, rate=None), "agec")])
    with pytest.warns(fh.FitWarning, match="without repeating the choice"):
        chosen.explained_variation(folds=3)
