"""One wild value in a covariate is named, and a skewed covariate is left in peace."""

import numpy as np
import pandas as pd
import pytest

from fasthaz._cohort.patients import Patients
from fasthaz._fitting.model_frame import with_columns
from fasthaz._formula.design import Design
from fasthaz._formula.terms import parse
from fasthaz._formula.wild_values import wild_value_notes
from fasthaz._parts import Parts


def notes_on(values, formula="x"):
    parts = Parts(Patients(pd.DataFrame({"x": values}), np.ones(len(values)), np.ones(len(values))))
    design = Design.learn({"level": parse(formula)}, parts)[0]
    return wild_value_notes(design, parts, parts.derive(with_columns, design))


@pytest.mark.parametrize(
    ("low", "high", "wild"),
    [(1975, 1995, [19850]), (1975, 1995, [85, 0]), (30, 95, [650]), (0, 2, [11]), (1, 80, [999] * 600), (1, 5, [-99])],
)
@pytest.mark.parametrize("formula", ["x", "I(x - 70) + I(x^2)", "poly(x, 2)"])
def test_wild_values_are_named(low, high, wild, formula):
    (note,) = notes_on([*wild, *np.random.default_rng(0).integers(low, high, 6000)], formula)
    assert {int(value.text) for value in note.values["values"].items} == set(wild)
    assert note.values["rows"].number == len(wild) and f"({low} to {high - 1})" in note


@pytest.mark.parametrize("formula", ["pmin(x, 100)", "cut(x, [0, 60, 1000])", "I(x > 60)"])
def test_a_formula_can_tame_them(formula):
    assert not notes_on([650, *np.random.default_rng(0).integers(30, 95, 500)], formula)


def test_skewed_and_rare_values_are_not_wild():
    random, alarms = np.random.default_rng(1), 0
    for size in [60, 300, 3000] * 10:
        columns = [random.lognormal(0, sd, size) for sd in (0.5, 1, 2)] + [random.standard_t(3, size)]
        columns += [
            random.poisson(0.05, size),
            random.negative_binomial(0.3, 0.1, size),
            random.integers(20, 100, size),
        ]
        columns += [5.0 * (random.random(size) < 0.01), random.exponential(size=size) * (random.random(size) < 0.1)]
        alarms += sum(len(notes_on(column)) for column in columns)
    assert alarms <= 1
