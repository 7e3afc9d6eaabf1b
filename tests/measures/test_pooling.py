"""Pooling, against the same arithmetic done by hand."""

import copy
import inspect
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import dated_cohort, fitted, registry, simulated

import fasthaz as fh
from fasthaz._measures.methods import Measures
from fasthaz._measures.pooling import by_rubins_rules, by_weights, on_scale
from fasthaz._model.averaged import Averaged, Weighting
from fasthaz._model.imputed_model import ImputationRecord, ImputedModel

NUMBERS = ["estimate", "std_error", "lower", "upper"]
WAYS = {
    "linear": (lambda v: v, lambda u: u),
    "log": (np.log, np.exp),
    "survival": (lambda s: np.log(-np.log(s)), lambda u: np.exp(-np.exp(u))),
    "failure": (lambda f: np.log(-np.log(1 - f)), lambda u: 1 - np.exp(-np.exp(u))),
}


def frames(values, errors, scale, level=0.9):
    rows = [[1.0, v, e, v - e, v + e] for v, e in zip(values, errors, strict=True)]
    return [on_scale(pd.DataFrame([row], columns=["time", *NUMBERS]), scale, level) for row in rows]


@pytest.mark.parametrize("scale", WAYS)
def test_both_rules_by_hand(scale):
    (there, back), values, errors = WAYS[scale], np.array([0.3, 0.36, 0.5]), np.array([0.02, 0.03, 0.05])
    points, variances = there(values), (errors * (there(values + 1e-6) - there(values - 1e-6)) / 2e-6) ** 2
    weights = np.array([0.6, 0.3, 0.1])
    mean = weights @ points
    half = stats.norm.ppf(0.95) * np.sqrt(weights @ (variances + (points - mean) ** 2))
    found = by_weights([6, 3, 1], frames(values, errors, scale)).iloc[0]
    assert list(found[["lower", "estimate", "upper"]]) == pytest.approx(sorted(back(mean + np.array([-half, 0, half]))))

    between, within = (1 + 1 / 3) * points.var(ddof=1), variances.mean()
    half = stats.t.ppf(0.95, 2 * (1 + within / between) ** 2) * np.sqrt(within + between)
    found = by_rubins_rules(frames(values, errors, scale)).iloc[0]
    assert list(found[["lower", "upper"]]) == pytest.approx(sorted(back(points.mean() + np.array([-half, half]))))


def test_values_off_the_scale_are_pooled_as_they_are():
    found = by_weights([1, 1], frames([0.98, 1.04], [0.04, 0.04], "survival")).iloc[0]
    assert list(found[NUMBERS[:3]]) == pytest.approx([1.01, 0.05, 1.01 - 0.05 * stats.norm.ppf(0.95)])
    assert by_weights([1, 1], frames([1.0, 0.9], [0.0, 0.05], "survival"))["upper"].item() == 1
    assert by_weights([1, 1], frames([np.inf] * 2, [0.0] * 2, "log"))["estimate"].item() == np.inf


def as_averaged(models):
    return Averaged(models, Weighting([0.7, 0.3], "aic"))


def as_imputed(models):
    return ImputedModel(models, ImputationRecord([], []))


@pytest.mark.parametrize("combined", [as_averaged, as_imputed])
def test_fits_that_agree_give_their_own_result(combined):
    model = fh.fit(dated_cohort(registry()), "stage", structure="PH", baseline="weibull")
    pooled, rows = combined([model, copy.copy(model)]), registry().head(3)
    questions = [
        lambda m: m.net_survival([0, 1, 5], by="stage", level=0.8),
        lambda m: m.restricted_mean(5),
        lambda m: m.contrast(2, "stage", "III", "I", kind="ratio"),
        lambda m: m.hazard_ratio(2, "stage", "III", "I"),
        lambda m: m.crude_probability([0, 2]),
        *(partial(lambda k, m: m.predict(rows, [0, 2], kind=k), k) for k in ("survival", "hazard")),
    ]
    for ask in questions:
        own = ask(model)
        pd.testing.assert_frame_equal(ask(pooled)[own.columns], own, rtol=1e-9)


def test_every_measure_is_pooled():
    class Asked(Exception):
        pass

    class Spy(Measures):
        def _measured(self, measure, options=None):
            raise Asked

    for name, _ in inspect.getmembers(Measures, inspect.isfunction):
        if not name.startswith("_"):
            with pytest.raises(Asked):
                getattr(Spy(), name)()


def test_a_warning_is_raised_once_and_other_groups_are_refused():
    with pytest.warns(fh.FitWarning, match="far past") as caught:
        as_imputed([copy.copy(fitted()) for _ in range(3)]).net_survival(50)
    assert len(caught) == 1
    results = [fitted().net_survival(1, by="sex", data=simulated().query(q)) for q in ("sex == 0", "sex == 1")]
    with pytest.raises(fh.DataError, match="different groups"):
        by_rubins_rules(results)
