"""Averaged models, imputed models and fits by group, each against its members taken one at a time."""

import functools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import cohort_of, dated_cohort, registry, simulated

import fasthaz as fh
from fasthaz._errors import collecting_warnings
from fasthaz._measures.pooling import by_rubins_rules, by_weights, on_scale
from fasthaz._model.combining import distinct_notes
from fasthaz._notes import Count, Level, Note

PLAIN = {"structure": "PH", "baseline": "weibull"}
FRAME = registry(700)
COHORT = dated_cohort(FRAME)
pytestmark = pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")


@functools.cache
def groups():
    return fh.fit_by_group(COHORT, "age + stage", by="sex", **PLAIN)


@functools.cache
def chosen():
    return fh.fit(COHORT, "age + stage", correction="auto", **PLAIN)


@functools.cache
def imputations():
    holed = FRAME.assign(stage=FRAME["stage"].mask(FRAME.index % 6 == 0))
    return fh.impute(dated_cohort(holed), "age + stage", draws=2, seed=1, **PLAIN)


KINDS = {
    "groups": groups,
    "averaged": lambda: chosen().averaged(),
    "imputed": functools.cache(lambda: imputations().fit(**PLAIN)),
    "imputed averages": functools.cache(lambda: imputations().fit(correction="auto", **PLAIN).averaged()),
}
QUESTIONS = [
    lambda m: m.net_survival([1, 3], by="stage"),
    lambda m: m.restricted_mean(3, scenarios={"a": {"stage": "I"}, "b": {"stage": "II"}}, contrasts={"r": "a / b"}),
    lambda m: m.survival_quantile(0.2),
    lambda m: m.median_survival(),
    lambda m: m.contrast(3, "stage", "III", "I"),
    lambda m: m.hazard_ratio(3, "stage", "III", "I"),
    lambda m: m.marginal_hazard(3),
    lambda m: m.all_cause_survival(3),
    lambda m: m.crude_probability(3),
    lambda m: m.life_years_lost(3),
    lambda m: m.life_expectancy(cured_after=5),
    lambda m: m.avoidable_deaths(3, "stage", "I"),
    lambda m: m.explained_variation().summary(),
    lambda m: m.explained_variation().cumulative([1, 2]),
    lambda m: m.check().table,
]


def assert_stacks(stacked, by_sex):
    assert stacked.columns[0] == "sex"
    for sex, own in by_sex.items():
        rows = stacked[stacked["sex"] == sex].drop(columns="sex").reset_index(drop=True)
        pd.testing.assert_frame_equal(rows, own.reset_index(drop=True), rtol=1e-6)


def test_groups_answer_as_separate_fits_do():
    separate = {sex: fh.fit(dated_cohort(rows), "age + stage", **PLAIN) for sex, rows in FRAME.groupby("sex")}
    for ask in QUESTIONS:
        assert_stacks(ask(groups()), {sex: ask(model) for sex, model in separate.items()})
    assert groups().params["Male", "level", "age"] == pytest.approx(separate["Male"].params["level", "age"])


def test_groups_are_still_a_dict():
    fits = pickle.loads(pickle.dumps(groups()))
    assert isinstance(fits, dict) and list(fits) == ["Female", "Male"] and fits.models == list(fits.values())
    del fits["Female"]
    assert list(fits.net_survival([1, 2])["sex"]) == ["Male", "Male"]


def test_which_rows_each_group_is_given():
    fits = groups()
    assert_stacks(fits.net_survival(2, data=FRAME), {sex: m.net_survival(2, data=FRAME) for sex, m in fits.items()})
    pd.testing.assert_frame_equal(fits.net_survival(2, data=FRAME, by="sex"), fits.net_survival(2))
    pd.testing.assert_frame_equal(fits.net_survival(2, by=["stage", "sex"]), fits.net_survival(2, by="stage"))
    new = FRAME.head(9).assign(sex=lambda frame: frame["sex"].str.upper())
    assert_stacks(fits.predict(new, 2), {sex: m.predict(new[new["sex"] == sex.upper()], 2) for sex, m in fits.items()})
    assert len(fits.predict(new.drop(columns="sex"), 2)) == 18
    np.testing.assert_allclose(fits.check(data=COHORT).summary()["p_value"], fits.check().summary()["p_value"])
    with pytest.warns(fh.FitWarning, match="no model for the group X, so the result leaves out 1 row"):
        assert len(fits.predict(new.assign(sex=["X", *new["sex"][1:]]), 2)) == 8
    with pytest.raises(fh.DataError, match=r"In group Female: .*has not seen"):
        fits.contrast(2, "stage", "IV", "I")


def test_averaged_explained_variation_by_hand():
    averaged = chosen().averaged()
    each = [model.explained_variation() for model in averaged.models]
    values, widths = np.array([(one.estimate, one.upper - one.estimate) for one in each]).T
    mean = averaged.weights @ values
    z = stats.norm.ppf(0.975)
    found = averaged.explained_variation()
    assert found.estimate == pytest.approx(mean)
    assert found.upper == pytest.approx(mean + np.sqrt(averaged.weights @ (widths**2 + (z * (values - mean)) ** 2)))
    table = averaged.explained_by_variable("age")
    own = [model.explained_by_variable("age")["difference"] for model in averaged.models]
    np.testing.assert_allclose(table["difference"], averaged.weights @ np.array(own))


def test_each_imputations_candidates_are_averaged_then_pooled():
    fits = [fh.fit(one, "age + stage", correction="auto", **PLAIN) for one in imputations().cohorts]
    expected = by_rubins_rules([model.averaged().net_survival(3, by="stage") for model in fits])
    pd.testing.assert_frame_equal(KINDS["imputed averages"]().net_survival(3, by="stage"), expected, rtol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_survives_saving(kind, tmp_path):
    model = KINDS[kind]()
    model.save(tmp_path / "m.json")
    loaded = fh.load(tmp_path / "m.json")
    assert type(loaded) is type(model)
    assert (repr(loaded), loaded._repr_html_()) == (repr(model), model._repr_html_())
    for ask in (
        lambda m: m.summary(exponentiate=True),
        lambda m: m.params.to_frame(),
        lambda m: m.predict(FRAME.head(3), [1, 4]),
        lambda m: m.crude_probability(2, data=COHORT),
        lambda m: m.explained_variation(data=COHORT).summary()[["estimate"]],
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(model))
    loaded.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads((tmp_path / "m.json").read_text())


def test_saved_groups_keep_their_keys_and_failures_and_name_small_ones(tmp_path):
    frame = simulated(300).assign(site=lambda rows: np.where(rows.index < 100, None, "colon"))
    frame.loc[frame.index[frame["dead"] == 0][:3], "site"] = "eye"
    frame.loc[frame.index[frame["dead"] == 1][:4], ["site", "sex"]] = "ear", 0
    fits = fh.fit_by_group(cohort_of(frame, rate=None), by=["site", "sex"], **PLAIN)
    with pytest.warns(fh.FitWarning, match="the group ear, 0"):
        fits.save(tmp_path / "m.json")
    loaded = fh.load(tmp_path / "m.json")
    assert (None, 1) in loaded and list(loaded) == list(fits)
    assert loaded.failures == fits.failures != {}


@pytest.mark.parametrize("model", [chosen, lambda: imputations().fit(correction="auto", **PLAIN)])
def test_the_measures_of_an_automatic_correction_name_averaged(model):
    """Case 62."""
    best = model()
    for ask in (lambda m: m.net_survival(3), lambda m: m.life_years_lost(3), lambda m: m.predict(FRAME.head(1), 3)):
        with collecting_warnings() as of_best:
            ask(best)
        assert sum("averaged()" in note for note in of_best) == 1
    with collecting_warnings() as of_others:
        best.averaged().net_survival(3)
        fh.fit(COHORT, "age + stage", correction="constant", **PLAIN).net_survival(3)
    assert not any("averaged()" in note for note in of_others)


def test_a_selected_model_warns_only_of_results_that_its_rivals_dispute():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.standard_normal((1500, 2)), columns=["a", "b"])
    frame = frame.assign(time=random.exponential(size=1500) / np.exp(0.5 * frame["a"] + 0.025 * frame["b"]), dead=1)
    best = fh.select(cohort_of(frame, rate=None), "a + b", baseline="weibull")
    assert best.roles["b"] == "none" and best.rivals["weight"][1] > 0.1
    with collecting_warnings() as notes:
        best.net_survival([0, 1])
        best.predict(pd.DataFrame({"a": [0.0]}), 1)
    assert not notes
    with pytest.warns(fh.FitWarning, match=r"nearly as good.*averaged\(\)"):
        best.predict(pd.DataFrame({"a": [0.0], "b": [3.0]}), 1)


def test_contrasts_are_pooled_and_tested_on_their_own_scales():
    def frame(values):
        rows = {"scenario": ["a", "gap", "percent"], "estimate": values, "std_error": [0.02, 0.03, 4.0]}
        table = pd.DataFrame(rows).assign(lower=-9.0, upper=999.0, p_value=[np.nan, 0.5, 0.5])
        return on_scale(table, "survival", 0.95, {"gap": "linear", "percent": "log"}, {"percent": 100})

    found = by_weights([1, 1], [frame([0.5, 0.04, 105.0]), frame([0.6, 0.08, 115.0])])
    logs = np.log([105, 115])
    z_percent = (logs.mean() - np.log(100)) / np.sqrt(np.mean((4 / np.exp(logs)) ** 2) + logs.var())
    expected = [np.nan, 2 * stats.norm.sf(0.06 / np.hypot(0.03, 0.02)), 2 * stats.norm.sf(z_percent)]
    np.testing.assert_allclose(found["p_value"], expected)
    np.testing.assert_allclose(
        found["estimate"], [np.exp(-np.sqrt(np.log(0.5) * np.log(0.6))), 0.06, np.exp(logs.mean())]
    )


def test_notes_that_differ_only_in_their_figures_are_raised_once():
    def note(label, count):
        return Note("few", "{level} has {count}", level=Level("stage", label), count=Count(count, "death"))

    notes = [note("1.5", 3), note("1.5", 4), note("2.5", 3), "plain 1", "plain 2"]
    assert distinct_notes(notes) == [notes[0], *notes[2:]]


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
def test_an_internal_standard_is_common_to_the_fits_by_group():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"site": np.repeat(["a", "b"], 400), "dead": 1, "sex": random.integers(2, size=800)})
    frame["age"] = 35 + 55 * random.beta(np.where(frame["site"] == "a", 1, 3), 1.5)
    frame["time"] = random.exponential(5 * np.exp((60 - frame["age"]) / 20))

    def cohort_of_rows(rows):
        return fh.Cohort(rows, time="time", event="dead", age="age")

    fits = fh.fit_by_group(cohort_of_rows(frame), "age + sex", by="site", structure="PH", baseline="weibull")
    men = frame.query("sex == 1")
    for options, averaged in [({}, frame), ({"where": "sex == 1"}, men), ({"data": men, "by": "site"}, men)]:
        standard = fh.age_distribution(cohort_of_rows(averaged))
        internal = fits.net_survival([5], standard="internal", **options)
        pd.testing.assert_frame_equal(internal, fits.net_survival([5], standard=standard, **options))
    # The data need not have the variable that a contrast sets.
    unsexed = {"data": frame.drop(columns="sex"), "by": "site"}
    internal = fits.contrast([5], "sex", 1, 0, standard="internal", **unsexed)
    standard = fh.age_distribution(cohort_of_rows(frame))
    pd.testing.assert_frame_equal(internal, fits.contrast([5], "sex", 1, 0, standard=standard, **unsexed))
