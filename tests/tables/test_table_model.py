"""Thin cells from a smooth model."""

import numpy as np
import pandas as pd
import pytest
from support import dated_cohort, registry

import fasthaz as fh
from fasthaz._errors import collecting_warnings

NUMBERS, AGES = ["estimate", "std_error", "lower", "upper"], {50: 0.5, 70: 0.5}
FRAME = registry(1500).query("age < 85").reset_index(drop=True).assign(area="large")
FRAME.loc[:24, "area"] = "small"
FRAME.loc[FRAME[25:].query("age >= 70").index[:25], "area"] = "old"


def test_a_thin_cell_is_the_models_and_the_others_are_unchanged():
    cohort, options = dated_cohort(FRAME), {"by": "area", "totals": True, "standard": AGES, "min_at_risk": 30}
    table = fh.survival_table(cohort, [2, 20], fallback="model", **options).set_index(["area", "time"])
    plain = fh.survival_table(cohort, [2, 20], **options).set_index(["area", "time"])
    model = fh.fit(cohort, "age + area", baseline="smooth")
    pd.testing.assert_frame_equal(table.loc[["large", "Total"]], plain.loc[["large", "Total"]])
    assert table.loc[("small", 2), "note"] == "From a model: fewer than 30 at risk."
    own = model.net_survival([2], where="area == 'small'", standard=AGES)[NUMBERS].iloc[0]
    np.testing.assert_allclose(table.loc[("small", 2), NUMBERS].to_numpy(float), own, rtol=1e-6)
    # The young of the whole cohort stand in for those that an area lacks.
    moved = pd.concat([FRAME.query("area == 'old'"), FRAME.query("age < 70").assign(area="old")])
    own = model.net_survival([2], data=moved, standard=AGES)["estimate"].item()
    assert table.loc[("old", 2), "estimate"] == pytest.approx(own, abs=0.002)
    assert table.xs(20, level="time")["estimate"].isna().all()


def test_a_model_that_cannot_be_fitted_stops_nothing():
    frame = FRAME.assign(dead=FRAME["dead"] * (FRAME["area"] != "small")).query("area != 'old'")
    with pytest.warns(fh.FitWarning, match="The model of small: .* thin cells are withheld"):
        table = fh.survival_table(dated_cohort(frame), [2], by="area", fallback="model", model_by="area")
    assert table["note"].tolist() == ["", "Withheld: fewer than 2 deaths."]


def test_a_formula_that_cannot_tell_the_cells_apart_is_warned_of():
    frame = FRAME.assign(area=FRAME["area"].replace("old", None))
    with pytest.warns(fh.FitWarning, match="does not use 'area'"):
        table = fh.survival_table(dated_cohort(frame), [2], by="area", min_at_risk=30, fallback="model", formula="age")
    assert table["note"].str.startswith("From a model").tolist() == [False, True, True]


def test_many_numbered_areas_are_levels_of_the_model():
    cohort = dated_cohort(registry(2000).assign(area=lambda d: d.index % 15))
    default, named = (
        fh.survival_table(cohort, [3], by="area", fallback="model", min_at_risk=500, formula=formula)
        for formula in (None, "age + C(area)")
    )
    assert default["note"].str.startswith("From a model").all()
    np.testing.assert_allclose(default["estimate"], named["estimate"], atol=1e-4)


@pytest.mark.parametrize("first_entry", [0.0, 0.2])
def test_conditional_survival_with_weights_equals_the_models_own(first_entry):
    frame = FRAME.query("time > 0.3").assign(late=first_entry, n=lambda d: 1 + d.index % 2)
    cohort = dated_cohort(frame, exit=None, time="time", entry="late", weights="n")
    options = {"by": "stage", "standard": AGES, "given": 0.5}
    with collecting_warnings():
        table = fh.survival_table(cohort, [1, 3], fallback="model", min_at_risk=5000, **options)
        expected = fh.fit(cohort, "age + stage", baseline="smooth").net_survival([1, 3], **options)
    np.testing.assert_allclose(table[NUMBERS], expected[NUMBERS], rtol=1e-6)
