"""The authors' worked example, and fits by an independent likelihood."""

import json

import numpy as np
import pandas as pd
import pytest
from support import cohort_of, command, published_cohort, shared

import fasthaz as fh

FORMULA = "agec + sex + TTT"
SUBGROUP = "-10 <= agec <= 0 and sex == 1 and "
# Rubio's worked example: lower limit, estimate and upper limit at 1, 2, 3, 4 and 4.9 years.
NET_SURVIVAL = {
    "TTT == 0": [
        (0.7575, 0.7660, 0.7786),
        (0.6020, 0.6131, 0.6302),
        (0.4958, 0.5079, 0.5266),
        (0.4185, 0.4311, 0.4507),
        (0.3652, 0.3779, 0.3980),
    ],
    "TTT == 1": [
        (0.6992, 0.7084, 0.7229),
        (0.5223, 0.5332, 0.5509),
        (0.4094, 0.4206, 0.4398),
        (0.3319, 0.3430, 0.3614),
        (0.2806, 0.2916, 0.3106),
    ],
    SUBGROUP + "TTT == 0": [
        (0.7660, 0.7764, 0.7903),
        (0.6086, 0.6228, 0.6425),
        (0.4975, 0.5130, 0.5349),
        (0.4144, 0.4306, 0.4544),
        (0.3556, 0.3723, 0.3973),
    ],
    SUBGROUP + "TTT == 1": [
        (0.7046, 0.7163, 0.7315),
        (0.5214, 0.5357, 0.5568),
        (0.3995, 0.4149, 0.4373),
        (0.3140, 0.3294, 0.3529),
        (0.2564, 0.2721, 0.2951),
    ],
}


def test_worked_example_aics():
    cohort = published_cohort("dataPH.txt")
    models = [fh.fit(cohort, FORMULA, structure="PH", baseline="weibull")]
    models += [fh.fit(cohort, FORMULA, structure=structure) for structure in ("PH", "AH", "AFT", "GH")]
    # The example prints 26977.45 for AH, because its likelihood overflows at the maximum.
    assert [m.aic for m in models] == pytest.approx([26865.59, 26803.65, 26867.19, 26816.40, 26809.14], abs=0.01)
    assert fh.compare(models)["model"].iloc[0] == "PH ew"


def test_worked_example_estimates_and_intervals():
    table = fh.fit(published_cohort("dataPH.txt"), FORMULA, structure="PH").summary()[["lower", "upper", "estimate"]]
    assert table["estimate"].tolist() == pytest.approx([1.5221, 0.4811, 2.6847, 0.0358, 0.1965, 0.2694], abs=1e-4)
    limits = np.vstack([np.log(table.iloc[:3, :2]), table.iloc[3:, :2]])
    printed = [
        [-0.0270, 0.8671],
        [-0.8843, -0.5790],
        [0.7248, 1.2503],
        [0.0334, 0.0381],
        [0.1406, 0.2524],
        [0.2133, 0.3255],
    ]
    np.testing.assert_allclose(limits, printed, atol=1e-4)


@pytest.mark.parametrize("where", NET_SURVIVAL)
def test_worked_example_net_survival(where):
    model = fh.fit(published_cohort("dataPH.txt"), FORMULA, structure="PH")
    table = model.net_survival([1, 2, 3, 4, 4.9], where=where, interval="simulation-log", draws=10_000)
    printed = np.array(NET_SURVIVAL[where])
    np.testing.assert_allclose(table["estimate"], printed[:, 1], atol=1e-4)
    np.testing.assert_allclose(table[["lower", "upper"]], printed[:, [0, 2]], atol=0.003)


def reference_cohort(case):
    note = case.get("note", "")
    if "overall" in note:
        return published_cohort(case["file"], rate=None, cumhaz=None)
    if "entry" not in note:
        return published_cohort(case["file"])
    frame = pd.read_csv(shared(f"data/patients/{case['file']}"))
    frame = frame.assign(entry=0.5 * (frame["id"] % 4 == 0), weight=1 + frame["id"] % 3)
    with pytest.warns(fh.FitWarning, match="962 rows left out"):
        return cohort_of(frame, entry="entry", weights="weight")


@pytest.mark.filterwarnings("ignore:gamma is at its boundary")
@pytest.mark.parametrize("number", range(21))
def test_reference_fits_are_reached_from_the_default_start(number):
    cases = json.loads(shared("reference/fits.json").read_text())["fits"]
    assert len(cases) == 21
    case = cases[number]
    options = {name: case[name] for name in ("structure", "baseline", "correction") if case[name]}
    model = fh.fit(reference_cohort(case), case["formula"], **options)
    assert model.converged
    assert model.at_boundary == ("boundary" in case.get("note", ""))
    assert model.aic == pytest.approx(case["aic"], abs=0.01)
    assert list(model.params.index) == [(part, term) for part, term, _, _ in case["parameters"]]
    for (part, _, value, error), ours, variance in zip(
        case["parameters"], model.params, np.diag(model.covariance), strict=True
    ):
        if error is not None:
            gap = np.log(ours / value) if part in ("baseline", "correction") else ours - value
            assert abs(gap) < 0.02 * error
            assert variance**0.5 == pytest.approx(error, rel=0.01)


def test_colon_net_survival_and_draws_that_stay_on_the_ridge():
    reference = json.loads(shared("reference/fits.json").read_text())["colon_gh_net_survival"]
    model = fh.fit(published_cohort("colon_with_rates.csv"), "agec + sex + stage")
    delta, drawn = (model.net_survival(reference["time"], interval=how, draws=3000) for how in ("delta", "simulation"))
    np.testing.assert_allclose(
        delta[["estimate", "std_error"]].T, [reference["estimate"], reference["std_error"]], atol=1e-5
    )
    np.testing.assert_allclose(drawn[["lower", "upper"]], delta[["lower", "upper"]], atol=0.0015)


def test_the_command_selects_gh_on_the_colon_data():
    flags = ["--time", "time", "--event", "dead", "--rate", "rate", "--formula", "agec + sex + stage"]
    output = command("fit", shared("data/patients/colon_with_rates.csv"), *flags).stdout
    assert "model: GH" in output
    assert "AIC 36114.58" in output
