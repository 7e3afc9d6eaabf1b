"""A quick part of bench/real_panel.py, and the fits that real registries have shown to be hard."""

import numpy as np
import pytest
import real_cohorts
from support import shared

import fasthaz as fh

pytestmark = [pytest.mark.filterwarnings("ignore::fasthaz.FitWarning"), pytest.mark.xdist_group("real cohorts")]


@pytest.fixture(autouse=True)
def public_data():
    shared("data/patients")


def codes(model):
    return [note.code for note in model.warnings]


@pytest.mark.parametrize("times", real_cohorts.UNITS)
@pytest.mark.parametrize(("name", "subgroup"), [("colon", "distant"), ("melanoma", "localised"), ("breast", "over 80")])
def test_every_structure_converges_and_none_ends_below_a_nested_one(name, subgroup, times):
    cohort, formula = real_cohorts.cohort(name, subgroup, times), real_cohorts.formula(name, subgroup)
    models = {structure: fh.fit(cohort, formula, structure=structure) for structure in ("PH", "AH", "AFT", "GH")}
    assert all(model.converged for model in models.values())
    logliks = fh.compare(models).set_index("model")["loglik"]
    assert logliks["GH"] > logliks.max() - 0.05

    uncentred = real_cohorts.formula(name, subgroup, centred=False)
    pair = [fh.fit(cohort, terms, structure="PH", intercept=True) for terms in (formula, uncentred)]
    assert pair[0].converged and pair[1].converged
    assert pair[0].loglik == pytest.approx(pair[1].loglik, abs=0.05)


def test_the_melanoma_fit_reaches_its_sharp_but_proper_maximum():
    model = fh.fit(real_cohorts.cohort("melanoma"), "I((age - 56) / 10) + sex + stage")
    assert model.converged and model.at_boundary and model.resolution is None
    assert model.loglik == pytest.approx(-7755.92, abs=0.01)


def test_an_origin_that_costs_much_is_named():
    cohort = real_cohorts.cohort("breast")
    uncentred, centred = (fh.fit(cohort, f"{age} + C(dep)") for age in ("age", "I(age - 60)"))
    assert centred.loglik - uncentred.loglik > 500
    (note,) = (note for note in uncentred.warnings if note.code == "origin-costs-much")
    assert "Centre" in note and "intercept=True" in note and "'age'" in note
    assert "origin-costs-much" not in codes(centred)


def test_regions_do_not_stand_in_for_the_intercept():
    model = fh.fit(real_cohorts.cohort("breast"), "I(age - 60) + C(dep)", random="region")
    assert model.converged
    assert model.params["random"]["sd"] == pytest.approx(0.07, abs=0.015)
    assert abs(model.random_effects()["estimate"].mean()) < 0.01
    assert model.net_survival([5])["estimate"].item() == pytest.approx(0.657, abs=0.01)  # Pohar-Perme's.


def test_hospitals_drawn_at_random_do_not_differ():
    frame = real_cohorts.patients("colon")
    frame = frame.assign(hospital=np.random.default_rng(1).integers(12, size=len(frame)))
    cohort = fh.Cohort(frame, time="time", event="dead", rate="rate")
    model = fh.fit(cohort, "I(age - 70) + sex", baseline="loglogistic", random="hospital")
    assert model.params["random"]["sd"] < 0.06


def test_a_random_effect_of_the_year_of_diagnosis_is_fitted():
    model = fh.fit(real_cohorts.cohort("melanoma"), "I(age - 70) + sex + stage", random="yydx")
    assert model.converged
    assert abs(model.random_effects()["estimate"].mean()) < model.params["random"]["sd"] / 4


def test_a_time_effect_of_the_other_sign_is_found_from_any_origin():
    cohort = real_cohorts.cohort("breast", None, "years")
    for age in ("age", "I(age - 60)"):
        model = fh.fit(cohort, f"{age} + dep", structure="HH", time_formula=age, intercept=True)
        assert model.loglik == pytest.approx(-168898.48, abs=0.05)
