"""Plots of a fitted model alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import gammaincinv, gammaln

from fasthaz._errors import DataError
from fasthaz._files.columns import matching_columns
from fasthaz._measures.intervals import Times
from fasthaz._model.model import Model, fitted_of
from fasthaz.plot import _style

Labels = Sequence[str] | None
_PARTS = {
    "time": "time part",
    "tied": "both parts, tied",
    "level": "level part",
    "time_varying": "change over time",
    "correction": "correction",
    "cure": "odds of cure",
}


def hazard_label(model: Model) -> str:
    return f"{'Excess hazard' if fitted_of(model).estimate.relative else 'Hazard'} (deaths per person-year)"


def survival_label(model: Model) -> str:
    return f"{'Net' if fitted_of(model).estimate.relative else 'Overall'} survival (proportion)"


def _patterns(
    model: Model, new_data: pd.DataFrame, times: Times | None, labels: Labels, kind: str, ax: Axes | None
) -> Axes:
    if not isinstance(new_data, pd.DataFrame) or (labels is not None and len(labels) != len(new_data)):
        raise DataError("Give a DataFrame with a row for each curve, and if you give labels=, one for each row.")
    _style.style(len(new_data) - 1)
    usual = _style.time_axis(fitted_of(model).estimate.last_time)[2 * (kind == "hazard") :]
    times = usual if times is None else np.sort(np.atleast_1d(times))
    table = model.predict(new_data.reset_index(drop=True), times, kind=kind)
    ax = _style.axes(ax, _style.YEARS, hazard_label(model) if kind == "hazard" else survival_label(model))
    for k, (_, curve) in enumerate(table.groupby("row")):
        _style.band(ax, curve, k)
        ax.plot(curve["time"], curve["estimate"], **_style.style(k))
    used = [matching_columns(new_data, name)[0] for name in fitted_of(model).estimate.hazard_variables]
    telling = [name for name in used if new_data[name].nunique() > 1] or used
    described = [
        ", ".join(f"{n} = {f'{v:.4g}' if isinstance(v, float) else v}" for n, v in row.items())
        for row in new_data[telling].to_dict("records")
    ]
    _style.legend(ax, described if labels is None else labels)
    ax.set_xlim(left=0)
    ax.set_ylim(min(0, table["estimate"].min()), None if kind == "hazard" else 1.02)
    return ax


def hazard(
    model: Model, new_data: pd.DataFrame, times: Times | None = None, *, labels: Labels = None, ax: Axes | None = None
) -> Axes:
    """The excess hazard for each row of `new_data`, with 95% bands."""
    return _patterns(model, new_data, times, labels, "hazard", ax)


def survival(
    model: Model, new_data: pd.DataFrame, times: Times | None = None, *, labels: Labels = None, ax: Axes | None = None
) -> Axes:
    """Net survival for each row of `new_data`, with 95% bands."""
    return _patterns(model, new_data, times, labels, "survival", ax)


def coefficients(model: Model, *, ax: Axes | None = None) -> Axes:
    """The covariates' coefficients with 95% limits, a term's parts side by side."""
    fitted_of(model)
    table = covariate_rows(model.summary(profile=False).reset_index())
    if table.empty:
        raise DataError("This model has no covariates, so it has no coefficients to plot.")
    return draw_coefficients(table, ax=ax)


def covariate_rows(parameters: pd.DataFrame) -> pd.DataFrame:
    return parameters.query(
        "part not in ('baseline', 'random') and not (part == 'cure' and term == 'Intercept')"
    ).dropna(subset="p_value")


def draw_coefficients(table: pd.DataFrame, *, ax: Axes | None) -> Axes:
    terms, parts = list(dict.fromkeys(table["term"])), list(dict.fromkeys(table["part"]))
    ax = _style.axes(ax, "Coefficient (log scale, per unit)", "")
    ax.axvline(0, color=_style.GREY, linewidth=0.8)
    for k, part in enumerate(parts):
        rows = table[table["part"] == part]
        heights = np.array([terms.index(term) for term in rows["term"]]) + 0.24 * (k - (len(parts) - 1) / 2)
        half = (rows["upper"] - rows["lower"]) / 2
        look: dict[str, Any] = {"fmt": "osD^"[k], "markersize": 4, "color": _style.COLOURS[k], "label": _PARTS[part]}
        ax.errorbar(rows["estimate"], heights, xerr=half, **look)
    ax.set_yticks(range(len(terms)), [_style.literal(term) for term in terms])
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.legend(fontsize="small", edgecolor="none", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(parts))
    return ax


def frailty(model: Model, *, ax: Axes | None = None) -> Axes:
    """The fitted Gamma distribution of the factor on other-cause mortality. The part above 1 is shaded."""
    if fitted_of(model).estimate.specification.correction != "frailty":
        raise DataError("This model has no frailty. Fit it with correction='frailty'.")
    mean, scale = model.params["correction"][["mu", "b"]]
    ax = _style.axes(ax, "Other-cause mortality (multiple of the life table's)", "Density")
    if scale < 1e-6 * mean or mean < 1e-6:
        ax.vlines(mean, 0, 1, color=_style.COLOURS[0], label=f"Everyone has {mean:.2f}")
        ax.set(xlim=(-0.05, max(2 * mean, 1.5)), ylabel="Share of patients (proportion)")
    else:
        shape = mean / scale
        x = np.linspace(0, max(scale * gammaincinv(shape, 0.99), 1.5), 401)[1:]
        density = np.exp((shape - 1) * np.log(x / scale) - x / scale - gammaln(shape)) / scale
        ax.plot(x, density, color=_style.COLOURS[0], label=f"Gamma, mean {mean:.2f}")
        label = f"{model.frailty_above_one:.0%} above 1"
        ax.fill_between(x, density, where=x >= 1, color=_style.COLOURS[0], alpha=0.18, label=label)
        ax.set(xlim=(0, x[-1]), ylim=(0, 1.15 * density[3:].max()))
    ax.axvline(1, color=_style.GREY, linestyle=":", label="The life table")
    ax.legend(fontsize="small", edgecolor="none")
    return ax
