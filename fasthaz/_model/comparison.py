"""`compare`: rank models by AIC, and test each against the largest model nested in it."""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, listing, warn
from fasthaz._model.model import Model, fitted_of
from fasthaz._model.nesting import can_be_tested, could_be_weibull


def _names(models: list[Model]) -> list[str]:
    """Each model's structure, and whatever else tells it from the others."""
    asked = [fitted_of(model).estimate.specification for model in models]
    tied = [f"tied: {a.tied_formula}" if a.tied_formula else "" for a in asked]
    each = ((str(a.baseline), a.correction or "", "intercept" * a.intercept, a.formula) for a in asked)
    cures = [a.cure or "" for a in asked], [f"cure: {a.cure_formula}" if a.cure_formula else "" for a in asked]
    traits = [*zip(*each, strict=True), tied, *cures, [f"random: {a.random}" if a.random else "" for a in asked]]
    telling = [trait for trait in traits if len(set(trait)) > 1]
    names = [" ".join(filter(None, [one.structure, *(t[k] for t in telling)])) for k, one in enumerate(asked)]
    repeated = Counter(names)
    return [f"{name} ({k + 1})" if repeated[name] > 1 else name for k, name in enumerate(names)]


def _likelihood_ratio(small: Model, large: Model) -> tuple[float, int, float]:
    narrow, wide = fitted_of(small).estimate, fitted_of(large).estimate
    statistic, df = 2 * (large.loglik - small.loglik), wide.specified_hazard.size - narrow.specified_hazard.size
    if statistic < -0.02:
        warn(f"A {large.structure} model fits worse than one nested in it. Fit it again with start= set to that one.")
        return statistic, df, np.nan
    statistic = max(statistic, 0.0)
    p_value = chdtrc(df, statistic)
    gains_spread = large.correction == "frailty" != small.correction or (wide.clusters and not narrow.clusters)
    if gains_spread or wide.specified_hazard.excess.bounds_at(narrow.specified_hazard.excess):
        # A parameter such as b = 0 is on its boundary, so the statistic is an even mixture of two chi-squares.
        p_value = 0.5 * (p_value + (chdtrc(df - 1, statistic) if df > 1 else statistic == 0))
    gains_time_effects = wide.excess.needs_shape and not narrow.excess.needs_shape
    if 1e-4 < p_value < 0.1 and gains_time_effects and could_be_weibull(narrow):
        warn(
            f"The test of {large.structure} against {small.structure} gives too small a p-value: the baseline could be "
            "a Weibull, on which time effects cannot be told from level ones. Prefer the simpler model."
        )
    return statistic, df, float(p_value)


def compare(models: Iterable[Model] | Mapping[str, Model]) -> pd.DataFrame:
    """Models of the same patients, sorted by AIC. The index is each model's position in `models`.

    Where other models are nested in one, it gets a likelihood-ratio test against the best of the largest of them.
    Give a mapping to choose the names.
    """
    fits = list(models.values() if isinstance(models, Mapping) else models) if isinstance(models, Iterable) else []
    if not fits or not all(isinstance(model, Model) for model in fits):
        raise DataError("compare takes a list of fitted models, as in compare([first, second]).")
    names = [str(name) for name in models] if isinstance(models, Mapping) else _names(fits)
    held = [fitted_of(model) for model in fits]
    if len({one.fingerprint for one in held}) > 1:
        sizes = listing([f"{name}: {one.estimate.rows:,} rows" for name, one in zip(names, held, strict=True)])
        raise DataError(
            f"These models were fitted to different rows, or with different rates or weights ({sizes}), so their "
            "likelihoods cannot be compared. Drop the rows with missing values first, and fit all to one cohort."
        )
    expected = [
        one.parts.total(Patients.expected_deaths) for one in held if one.parts and one.estimate.hazard.correction
    ]
    if not np.allclose(expected, expected[:1], 1e-9, 0):
        raise DataError("These corrected models have different cumulative population hazards. Fit all to one cohort.")
    robust = any(one.estimate.standard_errors != "model" for one in held)
    if robust:
        warn("With clusters or sampling weights, AIC is only a guide and likelihood-ratio tests are left out.")
    rows = []
    for name, model, own in zip(names, fits, held, strict=True):
        if not model.converged:
            warn(f"The model {name!r} has not converged, so its place in the comparison cannot be trusted.")
        row = {"model": name, "structure": model.structure, "baseline": str(model.baseline)}
        row["correction"] = model.correction or "none"
        row_numbers = {"parameters": model.edf, "loglik": model.loglik, "aic": model.aic}
        row_numbers |= {"delta_aic": model.aic - min(other.aic for other in fits), "bic": model.bic}
        nested = [k for k, other in enumerate(held) if not robust and can_be_tested(other, own)]
        null = max(nested, key=lambda k: (held[k].estimate.specified_hazard.size, fits[k].loglik), default=None)
        test = (None, np.nan, np.nan, np.nan) if null is None else (names[null], *_likelihood_ratio(fits[null], model))
        tested = dict(zip(("against", "statistic", "df", "p_value"), test, strict=True))
        rows.append(row | row_numbers | tested | {"converged": model.converged, "at_boundary": model.at_boundary})
    return pd.DataFrame(rows).sort_values("aic", kind="stable")


def brief(comparison: pd.DataFrame) -> pd.DataFrame:
    """The columns that a reader needs."""
    table = comparison[["model", "parameters", "loglik", "aic", "delta_aic", "bic", "against", "p_value"]]
    flags = [
        "not converged" if not converged else "at a boundary" * bool(at_boundary)
        for converged, at_boundary in zip(comparison["converged"], comparison["at_boundary"], strict=True)
    ]
    table = table.assign(note=flags) if any(flags) else table
    return table.dropna(axis=1, how="all")
