"""Deaths that are known only to lie in an interval."""

import json

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, cohort_of, dated_cohort, gradient, plain_hazards, shared, simulated

import fasthaz as fh
from fasthaz._cohort.patients import Patients
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.rounding import apparent_resolution
from fasthaz._hazards.likelihood import Likelihood
from fasthaz._hazards.registry import specify


def in_units(frame, unit):
    """With each death at the middle of its unit."""
    time = np.where(frame["dead"] == 1, (np.floor(frame["time"] / unit) + 0.5) * unit, frame["time"])
    return frame.assign(time=time, cumhaz=frame["rate"] * time)


def awkward(size=400, seed=1):
    """Weights, late entry inside and outside a death's interval, no population rate, and some exact deaths."""
    frame, random = in_units(simulated(size, seed), 0.25), np.random.default_rng(seed)
    frame["entry"] = frame["time"] * random.random(size) * (random.random(size) < 0.4)
    frame["n"] = random.integers(1, 4, size)
    frame["unit"] = random.choice([0.25, 0.25, 0.1, 0.0], size)
    frame.loc[::7, "rate"] = 0.0
    return frame.assign(cumhaz=frame["rate"] * (frame["time"] - frame["entry"]))


def test_the_likelihood_is_that_of_the_formula():
    frame = awkward(3000)
    model = fh.fit(cohort_of(frame, entry="entry", weights="n", resolution="unit"), FORMULA)
    time, entry, rate = (frame[name].to_numpy() for name in ("time", "entry", "rate"))
    half = frame["dead"].to_numpy() * frame["unit"].to_numpy() / 2
    a, b = np.maximum(time - half, entry), time + half

    def cumulative(at):
        return np.where(at > 0, plain_hazards(model.params, frame, np.maximum(at, 1e-9))[1], 0.0)

    width = np.where(half > 0, b - a, 1.0)
    dying = (1 - np.exp(-rate * (b - a) - cumulative(b) + cumulative(a))) / width
    density = np.where(half > 0, dying, rate + plain_hazards(model.params, frame, time)[0])
    plain = frame["n"] @ (frame["dead"] * np.log(density) - cumulative(a) + cumulative(entry))
    assert model.loglik == pytest.approx(plain, abs=1e-7)
    assert model.resolution == 0.25


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"baseline": "gengamma", "structure": "AFT", "correction": "constant", "correction_formula": "sex"},
        {"baseline": "lognormal", "intercept": True, "correction": "frailty"},
        {"baseline": fh.Spline(3, time_varying={"sex": 2})},
        {"baseline": fh.Spline(2), "cure": "mixture", "cure_formula": "w"},
        {"cure": "nonmixture", "cure_formula": "sex", "correction": "frailty"},
    ],
    ids=str,
)
def test_the_kernels_match_the_plain_likelihood_and_its_differences(options):
    cohort = cohort_of(awkward(), entry="entry", weights="n", cumhaz="cumhaz", resolution="unit")
    frame = ModelFrame(cohort, specify(FORMULA, **options))
    hazard, plain = frame.hazard, Likelihood(frame.designed, frame.hazard)
    theta = np.append(hazard.excess.start(0.3), np.full(hazard.size - hazard.excess.size, 0.6))
    theta += 0.01 * np.sin(1 + np.arange(hazard.size))
    at = frame.likelihood.function(hazard)
    assert at(theta).value == pytest.approx(plain.function(hazard)(theta).value, abs=1e-8)
    np.testing.assert_allclose(at(theta).score, gradient(lambda x: at(x).value, theta), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(at(theta).hessian, gradient(lambda x: at(x).score, theta), rtol=1e-6, atol=1e-5)
    by_row = [one.scores(hazard, theta).whole("")[1] for one in (frame.likelihood, plain)]
    np.testing.assert_allclose(*by_row, atol=1e-9)


def test_a_fine_resolution_gives_the_usual_fit():
    exact, fine = (fh.fit(cohort_of(simulated(), resolution=unit), FORMULA) for unit in (None, 1e-6))
    assert fine.loglik == pytest.approx(exact.loglik, abs=1e-2)
    np.testing.assert_allclose(fine.params, exact.params, rtol=1e-3)


def test_a_correction_of_one_changes_nothing():
    cohort = cohort_of(awkward(), entry="entry", cumhaz="cumhaz", resolution="unit")
    plain, corrected = (ModelFrame(cohort, specify(FORMULA, correction=kind)) for kind in (None, "frailty"))
    theta = plain.hazard.excess.start(0.3)
    at_one = corrected.likelihood.function(corrected.hazard)(corrected.hazard.embed(plain.hazard, theta))
    assert at_one.value == pytest.approx(plain.likelihood.function(plain.hazard)(theta).value, abs=1e-9)


def colon_in_units(unit, **options):
    frame = in_units(pd.read_csv(shared("data/patients/colon_with_rates.csv")), unit)
    return cohort_of(frame, **options)


@pytest.mark.filterwarnings("ignore:The baseline is at a boundary")
@pytest.mark.parametrize("number", range(4))
def test_the_reference_fits(number):
    reference = json.loads(shared("reference/rounded_times.json").read_text())
    expected, tolerance = reference["fits"][number], reference["tolerance"]
    unit = expected["resolution"]
    if expected["data"].startswith("melanoma"):
        table = shared("data/life_tables/popmort.dta")
        options = {"event": "status", "dead": [1, 2], "life_table": table, "max_time": 10, "resolution": unit}
        cohort = dated_cohort(shared("data/patients/melanoma.dta"), **options)
    else:
        cohort = colon_in_units({"month": 1 / 12, "year": 1.0}[unit], resolution=unit)
    options = {name: expected[name] for name in ("structure", "baseline", "intercept") if name in expected}
    model = fh.fit(cohort, expected["formula"], **options)
    assert model.converged
    assert model.at_boundary == expected.get("at_boundary", False)
    assert model.loglik == pytest.approx(expected["loglik"], abs=tolerance["loglik"])
    for part in {"level", "time"} & set(expected):
        ours = model.params[part].drop("Intercept", errors="ignore")
        for name, value in expected[part].items():
            (term,) = (term for term in ours.index if f"{name}]" in term or (name == "age" and term[0] == "I"))
            assert ours[term] == pytest.approx(value, abs=tolerance["coefficients"])
    survival = model.net_survival([1, 5])["estimate"]
    np.testing.assert_allclose(survival, expected["net_survival_at_1_and_5"], atol=tolerance["net_survival"])


def test_whole_years_taken_as_exact_are_warned_of():
    with pytest.warns(fh.FitWarning, match="resolution='year'"):
        model = fh.fit(colon_in_units(1.0), "I(agec / 10) + sex + stage", baseline="loglogistic")
    assert model.resolution is None
    assert model.net_survival([5])["estimate"].item() == pytest.approx(0.441, abs=0.001)


@pytest.mark.filterwarnings("ignore:The baseline is at a boundary")
class TestWithNoProperMaximum:
    """Most deaths are in the first quarter, so with an intercept the hazard can wait until the first tied time."""

    FRAME = in_units(simulated(4000, shape=(0.5, 0.35, 2.0), time=(0, 0, 0)), 0.25)
    OPTIONS = (("structure", "PH"), ("intercept", True))

    def fit(self, formula="agec + sex", **options):
        return fh.fit(cohort_of(self.FRAME, **options), formula, **dict(self.OPTIONS))

    def test_the_times_are_fitted_as_rounded_and_a_note_says_so(self):
        with pytest.warns(fh.FitWarning, match="rounded to a quarter.*resolution='quarter'"):
            centred, uncentred = self.fit(), self.fit("I(agec + 70) + sex")
        assert centred.converged and centred.resolution == 0.25
        assert centred.loglik == pytest.approx(uncentred.loglik, abs=1e-4)
        assert centred.loglik == pytest.approx(self.fit(resolution="quarter").loglik, abs=1e-6)

    def test_compare_puts_every_model_on_that_likelihood(self):
        cohort = cohort_of(self.FRAME)
        with pytest.warns(fh.FitWarning):
            weibull = fh.fit(cohort, "agec + sex", structure="PH", baseline="weibull")
            models = {"weibull": weibull, "ew": fh.fit(cohort, "agec + sex", **dict(self.OPTIONS))}
        assert weibull.resolution is None
        with pytest.warns(fh.FitWarning, match="all are compared by the likelihood of rounded times"):
            table = fh.compare(models).set_index("model")
        rounded = fh.fit(cohort_of(self.FRAME, resolution=0.25), "agec + sex", structure="PH", baseline="weibull")
        assert table["loglik"]["weibull"] == pytest.approx(rounded.loglik)
        with pytest.raises(fh.DataError, match="different resolutions"):
            fh.compare([weibull, rounded])

    def test_select_ranks_one_likelihood(self):
        with pytest.warns(fh.FitWarning, match="uses the likelihood of rounded times"):
            chosen = fh.select(cohort_of(self.FRAME), "agec + sex", intercept=True)
        given = fh.select(cohort_of(self.FRAME, resolution=0.25), "agec + sex", intercept=True)
        pd.testing.assert_frame_equal(chosen.role_weights, given.role_weights)


@pytest.mark.parametrize(
    ("rounded", "unit"),
    [
        (lambda time: time, None),
        (lambda time: np.ceil(time), 1.0),
        (lambda time: (np.floor(time * 12) + 0.5) / 12, 1 / 12),
        (lambda time: np.maximum(np.floor(time * 4) / 4, 0.001), 1 / 4),
        (lambda time: (np.floor(time * 12) + 0.5) / 12 + np.sin(1e4 * time).round() / 365.25, 1 / 12),
        (lambda time: np.ceil(time * 5) / 5, 0.2),
        (lambda time: np.ceil(time * 365.25) / 365.25, 1 / 365.25),
    ],
)
def test_the_resolution_that_times_show(rounded, unit):
    time = rounded(np.random.default_rng(1).weibull(0.7, 3000) * 2)
    assert apparent_resolution(Patients(pd.DataFrame(), time, np.ones(len(time)))) == pytest.approx(unit)
