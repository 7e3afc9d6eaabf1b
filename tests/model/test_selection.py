"""`select` and averaging, against `fit` on every model."""

import functools
import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, ROOT, cohort_of, colon, command, simulated

import fasthaz as fh
from fasthaz._model.selection import candidates_of

ROLES = ["none", "time", "level", "tied", "both"]
FRAME = simulated(2000, time=(0.06, 0.0, 0.3), level=(0.02, 0.0, 0.3))
COHORT = cohort_of(FRAME, cumhaz="cumhaz")
QUICK = {"baseline": "loglogistic"}
pytestmark = pytest.mark.filterwarnings("ignore:The model fails its check")


@functools.cache
def chosen(criterion="bic"):
    return fh.select(COHORT, "agec + w", criterion=criterion, **QUICK)


def refitted(row, cohort=COHORT, **options):
    parts = row[["structure", "time_formula", "tied_formula"]].dropna()
    return fh.fit(cohort, row["formula"], **parts, **options)


@functools.cache
def every_model():
    def one(roles):
        def formula(*wanted):
            return " + ".join(name for name, role in zip(["agec", "w"], roles, strict=True) if role in wanted) or "1"

        parts = {"time_formula": formula("time", "both"), "tied_formula": formula("tied")}
        return fh.fit(COHORT, formula("level", "both"), **parts, **QUICK)

    return {roles: one(roles) for roles in itertools.product(ROLES, repeat=2)}


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
@pytest.mark.parametrize("criterion", ["bic", "aic"])
def test_the_best_model_and_the_weights_are_those_of_fitting_every_model(criterion):
    scores = pd.Series({roles: getattr(model, criterion) for roles, model in every_model().items()})
    weights, best = np.exp((scores.min() - scores) / 2), chosen(criterion)
    assert tuple(best.roles) == scores.idxmin()
    assert "among all 25 models" in repr(best)
    np.testing.assert_allclose(best.rivals[criterion], scores.nsmallest(len(best.rivals)), atol=1e-5)
    for k, name in enumerate(["agec", "w"]):
        expected = weights.groupby(level=k).sum()[ROLES] / weights.sum()
        np.testing.assert_allclose(best.role_weights.loc[name], expected, atol=3e-3)


def test_the_screened_search_agrees_with_the_exhaustive_one():
    every, screened = (
        fh.select(COHORT, FORMULA, keep={"sex": ["none", "both"]}, exhaustive=how, **QUICK) for how in (True, False)
    )
    assert "in a search" in repr(screened)
    pd.testing.assert_series_equal(every.params, screened.params, rtol=1e-6)
    pd.testing.assert_frame_equal(every.role_weights, screened.role_weights, atol=3e-3)


def test_averages_are_those_of_the_refitted_rivals():
    best = chosen()
    weights, models = best.rivals["weight"].to_numpy(), [refitted(row, **QUICK) for _, row in best.rivals.iterrows()]
    pd.testing.assert_frame_equal(models[0].summary(), best.summary(), rtol=1e-5)
    assert weights[1] > 0.02

    def by_hand(values, errors):
        mean = weights @ values
        return mean + np.array([0, -1.959964, 1.959964]) * np.sqrt(weights @ (errors**2 + (values - mean) ** 2))

    survival, errors = pd.concat([model.net_survival(3) for model in models])[["estimate", "std_error"]].to_numpy().T
    expected = np.exp(-np.exp(by_hand(np.log(-np.log(survival)), errors / (survival * np.log(survival)))))
    assert list(best.averaged().net_survival(3).loc[0, ["estimate", "upper", "lower"]]) == pytest.approx(expected)

    def level_of_w(model):
        table = model.summary()[["estimate", "std_error"]]
        keys = [("level", "w"), ("tied", "w"), *[("time", "w")] * (model.structure == "AFT")]
        return next((table.loc[key].to_numpy() for key in keys if key in table.index), np.zeros(2))

    found = best.averaged().summary().loc[("level", "w"), ["estimate", "lower", "upper"]]
    assert list(found) == pytest.approx(by_hand(*np.array([level_of_w(model) for model in models]).T), rel=1e-5)


def test_a_variable_that_some_rivals_lack_has_no_effect_in_them():
    best = fh.select(COHORT, "agec + sex", keep={"agec": "both"}, **QUICK)
    assert best.roles.to_dict() == {"agec": "both", "sex": "none"}
    each = [refitted(row, **QUICK).contrast(2, "sex", 1, 0)["estimate"][0] for _, row in best.rivals[1:].iterrows()]
    found = best.averaged().contrast(2, "sex", 1, 0)
    assert found["estimate"][0] == pytest.approx(best.rivals["weight"][1:] @ each, rel=1e-5)
    assert len(best.averaged().net_survival(2, by="sex")) == 2
    assert len(best.predict(FRAME[["agec"]][:3], 2)) == 3


def test_a_rival_may_have_no_covariate_at_all():
    best = fh.select(COHORT, "sex", baseline="weibull")
    ratio = refitted(best.rivals.iloc[1], baseline="weibull").hazard_ratio(1, "sex", 1, 0)["estimate"][0]
    found = best.averaged().hazard_ratio(1, "sex", 1, 0)["estimate"][0]
    assert (best.formula, found) == ("1", pytest.approx(ratio ** best.rivals["weight"][1]))


def test_all_models_use_the_same_rows_and_so_do_refits():
    holed = FRAME.assign(sex=FRAME["sex"].mask(FRAME.index % 5 == 0))
    with pytest.warns(fh.FitWarning, match="400"):
        best = fh.select(cohort_of(holed), FORMULA, keep={"agec": "both", "w": "level"}, **QUICK)
    same = refitted(best.rivals.iloc[0], cohort_of(holed.dropna()), **QUICK)
    assert best.roles["sex"] == "none"
    assert fh.compare([best, same])["delta_aic"].max() < 1e-6
    pd.testing.assert_frame_equal(best.explained_by_variable(), same.explained_by_variable(), rtol=1e-5)
    assert best.check().p_value == pytest.approx(same.check().p_value, rel=1e-3)


def test_terms_move_whole_and_interactions_keep_their_margins():
    candidates = candidates_of("agec + I(agec^2) + stage * w", None, "ew", False, None, None)
    assert candidates.names == ["agec", "stage", "w", "stage:w"]
    reached, new = set(), {candidates.seeds()[0]}
    while new:
        reached |= new
        new = {one for roles in new for k in range(4) for one in candidates.changes(roles, k)} - reached
    every = itertools.product(ROLES, repeat=4)
    assert reached == {r for r in every if r[3] == "none" or {r[1], r[2]} <= {r[3], "both"}}

    keep = {"agec": "level", "w:stage": "tied", "w": "both"}
    best = fh.select(COHORT, "ns(agec, df=2) + stage * w", keep=keep, **QUICK)
    assert best.roles["stage"] in ("tied", "both")
    assert refitted(best.rivals.iloc[0], **QUICK).loglik == pytest.approx(best.loglik, abs=1e-6)


def test_a_weibull_baseline_leaves_roles_out_and_says_so():
    best = fh.select(COHORT, FORMULA, baseline="weibull", keep="sex")
    formulas = ["sex", "sex + w", "agec + sex", FORMULA]
    least = min(fh.fit(COHORT, formula, structure="PH", baseline="weibull").bic for formula in formulas)
    assert (best.roles["sex"], best.bic) == ("level", pytest.approx(least))
    assert list(best.role_weights) == ["none", "level"]
    assert "left out" in repr(best)


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
@pytest.mark.parametrize(
    "options", [{"intercept": True, "robust": True}, {"correction": "constant", "correction_formula": "sex"}]
)
def test_options_of_fit_pass_through(options):
    best = fh.select(COHORT, "agec + w", keep={"agec": "both"}, **options, **QUICK)
    same = refitted(best.rivals.iloc[0], **options, **QUICK)
    pd.testing.assert_frame_equal(best.summary(profile=False), same.summary(profile=False), rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("1", {}, "nothing to choose"),
        ("w", {"criterion": "dic"}, "criterion="),
        ("w", {"keep": "sex"}, "keep= names 'sex'"),
        ("w", {"keep": {"w": "always"}}, "keep='always'"),
        ("w", {"keep": {"w": "tied"}, "baseline": "weibull"}, "cannot tell"),
        ("w * sex", {"keep": {"w": "level", "w:sex": "time"}}, "its margins"),
        ("stage:w + stage:C(sex) + C(w):C(sex)", {}, "needs its margins|collinear"),
        ("w", {"structure": "PH"}, "structure="),
        ("w", {"sampling_weights": "w"}, "sampling_weights="),
        ("w", {"random": "stage"}, "random="),
        ("w", {"correction": "auto"}, "correction='auto'"),
        ("w", {"baseline": "smooth"}, "baseline='smooth'"),
        ("a + b + c + d + e + f + g", {"exhaustive": True}, "over the limit"),
        (" + ".join(f"x{k}" for k in range(61)), {}, "over the limit"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(fh.DataError, match=message):
        fh.select(COHORT, formula, **options)


def test_everything_survives_saving(tmp_path):
    best = chosen()
    best.save(tmp_path / "best.json")
    fh.load(tmp_path / "best.json").save(tmp_path / "again.json")
    for loaded in (fh.load(tmp_path / "again.json"), pickle.loads(pickle.dumps(best))):
        assert repr(loaded) == repr(best)
        for ask in (
            lambda m: m.roles.to_frame(),
            lambda m: m.role_weights,
            lambda m: m.rivals,
            lambda m: m.averaged().net_survival([1, 4], data=FRAME),
            lambda m: m.averaged().predict(FRAME[:2], 1, kind="hazard"),
        ):
            pd.testing.assert_frame_equal(ask(loaded), ask(best))


def test_a_chosen_model_of_this_format_still_opens():
    best = fh.load(ROOT / "tests" / "saved_models" / "version-2" / "selected.json")
    assert best.roles.equals(chosen().roles)
    ours, saved = (model.averaged().predict(FRAME[:2], 3) for model in (chosen(), best))
    pd.testing.assert_frame_equal(ours, saved, rtol=1e-5)


def test_saving_warns_of_a_rivals_small_levels(tmp_path):
    frame = FRAME.assign(rare=np.where(FRAME.index.isin(FRAME.index[FRAME["dead"] == 1][::400][:3]), "yes", "no"))
    best = fh.select(cohort_of(frame), "agec + rare", baseline="weibull")
    assert best.roles["rare"] == "none"
    with pytest.warns(fh.FitWarning, match="rare"):
        best.save(tmp_path / "best.json")


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
def test_an_automatic_correction_can_be_averaged(tmp_path):
    options = {"structure": "AFT", **QUICK}
    best = fh.fit(COHORT, "agec", correction="auto", **options)
    each = [fh.fit(COHORT, "agec", correction=kind, **options) for kind in (None, "constant", "frailty")]
    weights = np.exp([(best.aic - model.aic) / 2 for model in each])
    years = [model.restricted_mean(5)["estimate"][0] for model in each]
    assert best.averaged().restricted_mean(5)["estimate"][0] == pytest.approx(np.average(years, weights=weights))
    assert best.roles is None
    with pytest.raises(fh.DataError, match="no rivals"):
        each[0].averaged()
    FRAME.to_csv(tmp_path / "p.csv", index=False)
    flags = "--time=time --event=dead --rate=rate --cumhaz=cumhaz --formula=agec --structure=AFT --baseline=loglogistic"
    shown = command("fit", tmp_path / "p.csv", *flags.split(), "--correction=auto", "--averaged").stdout
    assert f"{best.averaged().net_survival(3)['lower'][0]:.4f}" in shown
    assert "several models" in command("fit", tmp_path / "p.csv", *flags.split(), "--averaged").stderr


def test_the_command(tmp_path):
    FRAME.to_csv(tmp_path / "p.csv", index=False)
    flags = [tmp_path / "p.csv", "--time=time", "--event=dead", "--rate=rate", "--baseline=loglogistic"]
    files = ["--save", tmp_path / "m.json", "--output", tmp_path / "t.json"]
    result = command("select", *flags, "--formula=agec + w", "--times=3", *files)
    assert result.exit_code == 0, result.stderr
    survival = json.loads((tmp_path / "t.json").read_text())["net_survival"][0]["estimate"]
    assert survival == pytest.approx(chosen().averaged().net_survival(3)["estimate"][0])
    assert fh.load(tmp_path / "m.json").roles.equals(chosen().roles)
    result = command("select", *flags, "--formula=I(agec >= 0) + sex", "--keep=I(agec >= 0)", "--keep=sex=time,tied")
    assert "sex time" in result.stdout
    assert "--keep names 'w'" in command("select", *flags, "--formula=sex", "--keep=w").stderr


def test_on_the_colon_data_it_beats_every_single_structure():
    cohort, formula = colon(), "I(age - 70) + sex + stage"
    best = fh.select(cohort, formula, exhaustive=False)
    assert best.roles["stage"] == "both"
    assert best.bic < min(fh.fit(cohort, formula, structure=name).bic for name in ("PH", "AFT", "GH"))
    assert refitted(best.rivals.iloc[0], cohort).loglik == pytest.approx(best.loglik, abs=1e-4)
