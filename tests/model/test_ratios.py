"""`summary(exponentiate=True)`: each ratio against the measure that it claims to be."""

import numpy as np
import pandas as pd
import pytest
from support import cohort_of, simulated

import fasthaz as fh

FRAME = simulated(2000)
COHORT = cohort_of(FRAME, cumhaz="cumhaz")
pytestmark = pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")


def meanings(formula, **options):
    table = fh.fit(COHORT, formula, **options).summary(exponentiate=True, profile=False)
    return table.query("meaning != 'not exponentiated'")["meaning"].to_dict()


def test_hazard_ratios_are_those_of_the_measure():
    model = fh.fit(COHORT, "agec + C(stage, ref='II')", structure="PH", baseline="weibull")
    table, plain = model.summary(exponentiate=True, level=0.9), model.summary(level=0.9)
    row = table.loc["level"].iloc[-1]
    numbers = ["estimate", "std_error", "lower", "upper"]
    assert list(row[numbers]) == pytest.approx(
        list(model.hazard_ratio(1, "stage", "III", "II", level=0.9).loc[0, numbers])
    )
    assert (row["meaning"], list(table.loc["level", "reference"])) == ("excess hazard ratio", ["per unit", "II", "II"])
    pd.testing.assert_frame_equal(table.loc["baseline", plain.columns], plain.loc["baseline"])
    pd.testing.assert_series_equal(table["p_value"], plain["p_value"])
    assert "Reference levels: C(stage, ref='II') = II" in repr(model)


def test_a_time_scale_ratio_divides_survival_times():
    model = fh.fit(COHORT, "w", structure="AFT", baseline="weibull")
    quantiles = model.survival_quantile(0.2, by="w")["estimate"]
    row = model.summary(exponentiate=True).loc["time", "w"]
    assert (row["estimate"], row["meaning"]) == (pytest.approx(quantiles[0] / quantiles[1]), "time-scale ratio")


def test_nothing_else_is_called_a_hazard_ratio():
    assert meanings("agec + w", time_formula="I(agec / 10)", baseline="loglogistic", intercept=True) == {
        ("time", "I(agec / 10)"): "time-scale ratio",
        ("level", "agec"): "hazard-level ratio",
        ("level", "w"): "excess hazard ratio",
    }
    spline = fh.Spline(2, time_varying={"w": 1})
    assert meanings("ns(agec, df=2) + w + sex", baseline=spline) == {("level", "sex"): "excess hazard ratio"}
    assert meanings("w", baseline="smooth") == {("level", "w"): "average excess hazard ratio"}
    plain = {"structure": "PH", "baseline": "weibull"}
    assert meanings("w", cure="mixture", cure_formula="sex", **plain) == {
        ("level", "w"): "excess hazard ratio among the uncured",
        ("cure", "sex"): "odds ratio of cure",
    }
    assert meanings("w", cure="nonmixture", baseline=fh.Spline(3)) == {("level", "w"): "excess hazard ratio"}
    corrected = meanings("1", correction="constant", correction_formula="sex", **plain)
    assert list(corrected.values()) == ["ratio of other-cause hazards"]


def test_an_average_is_exponentiated_after_it_is_pooled():
    averaged = fh.fit(COHORT, "w", structure="PH", baseline="weibull", correction="auto").averaged()
    limits = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(averaged.summary(exponentiate=True)[limits], np.exp(averaged.summary()[limits]))


def test_a_piecewise_effect_that_changes_is_named_as_the_first_interval_s():
    assert meanings("agec + sex", baseline=fh.Piecewise([1, 3], time_varying=["sex"])) == {
        ("level", "agec"): "excess hazard ratio",
        ("level", "sex"): "excess hazard ratio in the first interval",
    }


def test_an_interaction_is_not_called_a_plain_ratio():
    found = meanings("agec * sex", structure="PH", baseline="weibull")
    assert found["level", "sex"] == "excess hazard ratio"
    assert found["level", "agec:sex"] == "excess hazard ratio (interaction)"
