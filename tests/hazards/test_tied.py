"""Hybrid models in which some covariates have one coefficient for both parts."""

import functools

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, cohort_of, command, gradient, plain_loglik, simulated

import fasthaz as fh

FRAME = simulated(time=(0.06, 0.3, 0.5), level=(0.04, 0.0, 0.5))
COHORT = cohort_of(FRAME)


@functools.cache
def hybrid(**options):
    return fh.fit(COHORT, "agec", time_formula="agec + sex", tied_formula="w", **options)


def in_both_parts(params):
    tied = {(part, term): value for term, value in params["tied"].items() for part in ("time", "level")}
    return pd.Series(params.drop("tied").to_dict() | tied)


@pytest.mark.parametrize("intercept", [False, True])
def test_it_is_the_maximum_of_a_plain_likelihood(intercept):
    model = hybrid(intercept=intercept)
    logged = model.params.index.get_level_values("part") == "baseline"
    errors = np.sqrt(np.diag(model.covariance))

    def loglik(steps):
        moves = steps * errors
        values = np.where(logged, model.params * np.exp(moves), model.params + moves)
        return plain_loglik(in_both_parts(pd.Series(values, model.params.index)), FRAME)

    assert model.converged
    assert loglik(0) == pytest.approx(model.loglik, abs=1e-7)
    assert np.abs(gradient(loglik, np.zeros(len(errors)))).max() < 1e-4


def test_all_tied_is_accelerated_failure_time():
    tied, aft = fh.fit(COHORT, tied_formula=FORMULA), fh.fit(COHORT, FORMULA, structure="AFT")
    assert tied.loglik == pytest.approx(aft.loglik, abs=1e-7)
    np.testing.assert_allclose(tied.summary(), aft.summary(), rtol=1e-5)
    assert tied.explained_variation().estimate == pytest.approx(aft.explained_variation().estimate)


def test_on_a_weibull_it_is_proportional_hazards():
    tied = fh.fit(COHORT, "agec", tied_formula="w", baseline="weibull")
    plain = fh.fit(COHORT, "agec + w", structure="PH", baseline="weibull")
    assert tied.params["tied", "w"] * tied.params["baseline", "kappa"] == pytest.approx(plain.params["level", "w"])


def test_a_tied_interaction_is_coded_by_margins_in_the_other_formulas():
    model = fh.fit(COHORT, "stage + w", time_formula="stage + w", tied_formula="stage:w", baseline="loglogistic")
    assert list(model.params["tied"].index) == ["stage[T.II]:w", "stage[T.III]:w"]
    with pytest.raises(fh.DataError, match="in one part only"):
        fh.fit(COHORT, "w", tied_formula="stage:w")


def test_what_it_nests_and_is_nested_in():
    models = {"hybrid": hybrid(), "GH": fh.fit(COHORT, FORMULA), "PH": fh.fit(COHORT, "w", structure="PH")}
    models["AFT"] = fh.fit(COHORT, "agec + w", structure="AFT")
    table = fh.compare(models).set_index("model")
    assert table.loc[["GH", "hybrid"], ["against", "df"]].to_numpy().tolist() == [["hybrid", 2], ["AFT", 2]]
    assert fh.compare([hybrid(), models["PH"]])["against"].isna().all()


def test_printing_saving_simulating_and_dropping_variables(tmp_path):
    model = hybrid()
    model.save(tmp_path / "model.json")
    assert "Tied in both parts: w" in repr(model) == repr(fh.load(tmp_path / "model.json"))
    formulas = {"formula": "agec", "time_formula": "agec + sex"}
    tied = fh.simulate(model.params, 200, seed=1, tied_formula="w", **formulas)
    free = fh.simulate(in_both_parts(model.params), 200, seed=1, **{k: f"{v} + w" for k, v in formulas.items()})
    np.testing.assert_allclose(tied.time, free.time, rtol=1e-9)
    without = fh.fit(COHORT, **formulas).explained_variation().estimate
    assert model.explained_by_variable(variables="w")["estimate"].iloc[-1] == pytest.approx(without)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "w"}, "take it out of formula"),
        ({"structure": "GH"}, "tied_formula="),
        ({"baseline": fh.Spline(3)}, "no tied_formula="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(fh.DataError, match=message):
        fh.fit(COHORT, tied_formula="w", **options)


def test_the_flag(tmp_path):
    FRAME.to_csv(tmp_path / "p.csv", index=False)
    flags = ["--time=time", "--event=dead", "--rate=rate", "--formula=agec", "--time-formula=agec + sex"]
    assert f"{hybrid().loglik:.2f}" in command("fit", tmp_path / "p.csv", *flags, "--tied-formula=w").stdout
