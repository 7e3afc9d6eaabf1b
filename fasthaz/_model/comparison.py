"""`compare`: rank models by AIC, and test each against the largest model nested in it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from fasthaz._cohort.cohort import records_of
from fasthaz._cohort.patients import Patients
from fasthaz._cohort.resolution import describe_resolution
from fasthaz._errors import DataError, warn
from fasthaz._fitting.maximum import maximise
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.rounding import as_option
from fasthaz._hazards.abilities import Nesting
from fasthaz._hazards.specification import Specification
from fasthaz._measures.fitted import Fitted
from fasthaz._model.choice import information_criterion
from fasthaz._model.model import Model, fitted_of
from fasthaz._model.nesting import could_be_zero, testable_nesting
from fasthaz._notes import Coefficient, Count, Listing, Note
from fasthaz._parts import weighted_sum


def _traits(specification: Specification) -> list[str]:
    """Return what may tell a model from others of its structure."""

    def labelled(label: str, value: str | None) -> str:
        return f"{label}: {value}" if value else ""

    return [
        str(specification.baseline),
        specification.correction or "",
        "intercept" if specification.intercept else "",
        specification.formula,
        labelled("tied", specification.tied_formula),
        specification.cure or "",
        labelled("cure", specification.cure_formula),
        labelled("random", specification.random),
    ]


def _names(fits: list[Fitted]) -> list[str]:
    """Name each model by its structure, and by whatever else tells it from the others."""
    specifications = [fitted.estimate.specification for fitted in fits]
    telling = [trait for trait in zip(*map(_traits, specifications), strict=True) if len(set(trait)) > 1]
    names = [
        " ".join(filter(None, [specification.structure, *(trait[k] for trait in telling)]))
        for k, specification in enumerate(specifications)
    ]
    repeated = Counter(names)
    return [f"{name} ({k + 1})" if repeated[name] > 1 else name for k, name in enumerate(names)]


def _summed_resolution(patients: Patients) -> float:
    return 0.0 if patients.resolution is None else weighted_sum(patients.resolution * patients.event, patients.weights)


def on_one_likelihood(fits: list[Fitted]) -> list[Fitted]:
    """Return fits of the same rows whose AICs compare. If a fit chose to take times as rounded, all are made to."""
    resolutions = {fitted.estimate.resolution for fitted in fits}
    sums = [fitted.parts.total(_summed_resolution) for fitted in fits if fitted.parts and resolutions != {None}]
    if len(resolutions) == 1 and np.allclose(sums, sums[:1], 1e-9, 0):
        return fits
    if any(fitted.cohort is None or records_of(fitted.cohort).options.resolution is not None for fitted in fits):
        raise DataError(
            "These models take the times of death at different resolutions, or some as exact, so their likelihoods "
            "cannot be compared. Fit all to one cohort, with one resolution=."
        )
    unit = max(filter(None, resolutions))
    warn(
        Note(
            "compared-as-rounded",
            "Times of death appear to be rounded to {unit}, and taken as exact they leave some of these models no "
            "proper maximum. So all are compared by the likelihood of rounded times. Give the cohort "
            "resolution={option} to fit them so.",
            unit=describe_resolution(unit),
            option=as_option(unit),
        )
    )
    return [fitted if fitted.estimate.resolution == unit else _as_rounded(fitted, unit) for fitted in fits]


def _as_rounded(fitted: Fitted, unit: float) -> Fitted:
    estimate = fitted.estimate
    cohort = fitted.require_cohort("A refit")
    frame = ModelFrame(cohort, estimate.specification, estimate.sampling, fitted.rows_need, resolution=unit)
    return replace(fitted, estimate=maximise(frame), parts=frame.parts)


def _require_same_rows(fits: list[Fitted], names: list[str]) -> None:
    if len({fitted.fingerprint for fitted in fits}) > 1:
        sizes = [
            Note("rows-of-model", "'{model}: {rows}'", model=Coefficient(name), rows=Count(fitted.estimate.rows, "row"))
            for name, fitted in zip(names, fits, strict=True)
        ]
        raise DataError(
            Note(
                "compared-on-different-rows",
                "These models were fitted to different rows, or with different rates or weights ({sizes}), so their "
                "likelihoods cannot be compared. Drop the rows with missing values first, and fit all to one cohort.",
                sizes=Listing(sizes),
            )
        )
    expected = [
        fitted.parts.total(Patients.expected_deaths)
        for fitted in fits
        if fitted.parts and fitted.estimate.hazard.correction
    ]
    if not np.allclose(expected, expected[:1], 1e-9, 0):
        raise DataError("These corrected models have different cumulative population hazards. Fit all to one cohort.")


def _likelihood_ratio(small: Fitted, large: Fitted, nesting: Nesting) -> dict[str, float]:
    narrow, wide = small.estimate, large.estimate
    of_narrow, of_wide = narrow.specification, wide.specification
    statistic = 2 * (wide.loglik - narrow.loglik)
    df = wide.specified_hazard.size - narrow.specified_hazard.size
    if statistic < -0.02:
        warn(
            Note(
                "worse-than-nested",
                "A {structure} model fits worse than one nested in it. Fit it again with start= set to that one.",
                structure=of_wide.structure,
            )
        )
        return {"statistic": statistic, "df": df, "p_value": np.nan}

    statistic = max(statistic, 0.0)
    p_value = chdtrc(df, statistic)
    gains_frailty = of_wide.correction == "frailty" and of_narrow.correction != "frailty"
    gains_effect = of_wide.random is not None and of_narrow.random is None
    if gains_frailty or gains_effect or nesting.at_boundary:
        # A parameter such as b = 0 is on its boundary, so the statistic is an even mixture of two chi-squares.
        p_value = 0.5 * (p_value + (chdtrc(df - 1, statistic) if df > 1 else statistic == 0))
    if gains_effect and of_wide.intercept and not of_narrow.intercept:
        warn(
            Note(
                "test-includes-intercept",
                "The model with random= also has an intercept, so this test is of the two together. For the test of "
                "the random effect alone, print that model, or give the other one intercept=True.",
            )
        )
    shape = nesting.untestable_at_zero
    if 1e-4 < p_value < 0.1 and shape is not None and could_be_zero(narrow, shape):
        warn(
            Note(
                "test-near-weibull",
                "The test of {wide} against {narrow} gives too small a p-value: the baseline could be a Weibull, on "
                "which time effects cannot be told from level ones. Prefer the simpler model.",
                wide=of_wide.structure,
                narrow=of_narrow.structure,
            )
        )
    return {"statistic": statistic, "df": df, "p_value": float(p_value)}


def _test_against_nested(large: Fitted, fits: list[Fitted], names: list[str]) -> dict[str, object]:
    """Test a model against the best of the largest models that are nested in it."""
    nestings = {k: testable_nesting(other, large) for k, other in enumerate(fits)}
    nested = {k: nesting for k, nesting in nestings.items() if nesting is not None}
    if not nested:
        return {"against": None, "statistic": np.nan, "df": np.nan, "p_value": np.nan}
    null = max(nested, key=lambda k: (fits[k].estimate.specified_hazard.size, fits[k].estimate.loglik))
    return {"against": names[null], **_likelihood_ratio(fits[null], large, nested[null])}


def compare(models: Iterable[Model] | Mapping[str, Model]) -> pd.DataFrame:
    """Rank models of the same patients by AIC, and test each against the largest model that is nested in it.

    Parameters
    ----------
    models : list or mapping of Model
        The fitted models. Give a mapping to choose their names.

    Returns
    -------
    DataFrame
        One row for each model, from the least AIC. The index is the model's position in `models`. The columns
        `against`, `statistic`, `df` and `p_value` hold the likelihood-ratio test, where there is one.

    Examples
    --------
    >>> cohort = fh.simulate("GH", 5000, seed=1)
    >>> models = [fh.fit(cohort, "agec + sex + w", structure=structure) for structure in ("PH", "GH")]
    >>> fh.compare(models)["model"].tolist()
    ['GH', 'PH']
    """
    given = list(models.values() if isinstance(models, Mapping) else models) if isinstance(models, Iterable) else []
    if not given or not all(isinstance(model, Model) for model in given):
        raise DataError("compare takes a list of fitted models, as in compare([first, second]).")
    fits = [fitted_of(model) for model in given]
    names = [str(name) for name in models] if isinstance(models, Mapping) else _names(fits)
    _require_same_rows(fits, names)
    fits = on_one_likelihood(fits)
    is_robust = any(fitted.estimate.standard_errors != "model" for fitted in fits)
    if is_robust:
        warn(
            Note(
                "compared-with-sandwich",
                "With clusters or sampling weights, AIC is only a guide and likelihood-ratio tests are left out.",
            )
        )

    least_aic = min(information_criterion(fitted.estimate, "aic") for fitted in fits)
    rows = []
    for name, fitted in zip(names, fits, strict=True):
        estimate, specification = fitted.estimate, fitted.estimate.specification
        if not estimate.converged:
            warn(
                Note(
                    "compared-not-converged",
                    "The model {model} has not converged, so its place in the comparison cannot be trusted.",
                    model=Coefficient(repr(name)),
                )
            )
        aic = information_criterion(estimate, "aic")
        rows.append(
            {
                "model": name,
                "structure": specification.structure,
                "baseline": str(specification.baseline),
                "correction": specification.correction or "none",
                "parameters": estimate.edf,
                "loglik": estimate.loglik,
                "aic": aic,
                "delta_aic": aic - least_aic,
                "bic": information_criterion(estimate, "bic"),
                **_test_against_nested(fitted, [] if is_robust else fits, names),
                "converged": estimate.converged,
                "at_boundary": estimate.at_boundary,
            }
        )
    return pd.DataFrame(rows).sort_values("aic", kind="stable")


def brief(comparison: pd.DataFrame) -> pd.DataFrame:
    """Return the columns that a reader needs."""
    table = comparison[["model", "parameters", "loglik", "aic", "delta_aic", "bic", "against", "p_value"]]
    flags = np.select([~comparison["converged"], comparison["at_boundary"]], ["not converged", "at a boundary"], "")
    if (flags != "").any():
        table = table.assign(note=flags)
    return table.dropna(axis=1, how="all")
