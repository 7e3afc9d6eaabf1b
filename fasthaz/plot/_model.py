"""Plots of a fitted model alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import gammaincc, gammaincinv, gammaln

from fasthaz._errors import DataError
from fasthaz._files.arrow import as_pandas
from fasthaz._files.columns import matching_columns
from fasthaz._measures.intervals import Times
from fasthaz._model.any_model import AnyModel, fits_of, require_model
from fasthaz._model.by_group import GroupFits
from fasthaz._model.model import Model
from fasthaz._model.several import single_models
from fasthaz.plot import _style
from fasthaz.plot._groups import grouping_columns, in_panels, ranks_of

Labels = Sequence[str] | None
_PARTS = {
    "time": "time part",
    "tied": "both parts, tied",
    "level": "level part",
    "time_varying": "change over time",
    "correction": "correction",
    "cure": "odds of cure",
}
_MARKERS = "osD^vP"


def hazard_label(model: AnyModel) -> str:
    kind = "Excess hazard" if fits_of(model)[0].estimate.relative else "Hazard"
    return f"{kind} (deaths per person-year)"


def survival_label(model: AnyModel) -> str:
    kind = "Net" if fits_of(model)[0].estimate.relative else "Overall"
    return f"{kind} survival (proportion)"


def _describe_rows(model: AnyModel, new_data: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Return the model's columns in which the rows differ, and each row's values of them."""
    used = [matching_columns(new_data, name)[0] for name in fits_of(model)[0].estimate.hazard_variables]
    differing = [name for name in used if new_data[name].nunique() > 1] or used
    by_column = [_style.rounded_labels(new_data[name]) for name in differing]
    return differing, [", ".join(labels[row] for labels in by_column) for row in range(len(new_data))]


def _patients_curves(
    model: AnyModel, new_data: pd.DataFrame, times: Times | None, labels: Labels, kind: str, ax: Axes | None
) -> Axes:
    new_data = as_pandas(new_data)
    if not isinstance(new_data, pd.DataFrame) or (labels is not None and len(labels) != len(new_data)):
        raise DataError("Give a DataFrame with a row for each curve, and if you give labels=, one for each row.")
    _style.style(len(new_data) - 1)  # Too many curves are refused before any work.
    if times is None:
        times = _style.time_axis(min(fitted.estimate.last_time for fitted in fits_of(model)))
        if kind == "hazard":  # A hazard may be infinite at 0.
            times = times[2:]
    table = model.predict(new_data.reset_index(drop=True), np.sort(np.atleast_1d(times)), kind=kind)

    groups = grouping_columns(model)
    columns, values = _describe_rows(model, new_data)
    curves = []
    for group, of_group in _style.curves_by(table, groups).items():
        for row in of_group["row"].unique():
            curve = of_group[of_group["row"] == row]
            own = values[row] if labels is None else list(labels)[row]
            curves.append((", ".join(filter(None, [group, str(own)])), curve))
    styles = _style.group_styles([*groups, *columns] if labels is None else [], [name for name, _ in curves])

    ax = _style.axes(ax, _style.YEARS, hazard_label(model) if kind == "hazard" else survival_label(model))
    for name, curve in curves:
        _style.band(ax, curve, styles[name])
        ax.plot(curve["time"], curve["estimate"], **styles[name])
    if labels is None:  # The legend names each column beside its value.
        pairs = [[f"{name} = {value}" for value in _style.rounded_labels(new_data[name])] for name in columns]
        described = {values[row]: ", ".join(own[row] for own in pairs) for row in range(len(new_data))}
        styles = {described.get(name, name) if not groups else name: look for name, look in styles.items()}
    _style.legend(ax, styles, title=", ".join([*groups, *columns]) if groups and labels is None else "")
    ax.set_xlim(left=0)
    ax.set_ylim(min(0, table["estimate"].min()), None if kind == "hazard" else 1.02)
    return ax


def hazard(
    model: AnyModel,
    new_data: pd.DataFrame,
    times: Times | None = None,
    *,
    labels: Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the excess hazard of each row of `new_data`, with 95% confidence bands.

    Parameters
    ----------
    model : Model
        A model of any kind.
    new_data : DataFrame
        The covariates, with a row for each curve.
    times : list of float, optional
        By default the curves span the follow-up.
    labels : list of str, optional
        A name for each row. By default the legend gives the covariates in which the rows differ.
    ax : Axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> model = fh.fit(fh.simulate("PH", 1000, seed=1), "agec", structure="PH")
    >>> len(fh.plot.hazard(model, pd.DataFrame({"agec": [-10, 10]})).lines)
    2
    """
    return _patients_curves(model, new_data, times, labels, "hazard", ax)


def survival(
    model: AnyModel,
    new_data: pd.DataFrame,
    times: Times | None = None,
    *,
    labels: Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the net survival of each row of `new_data`, with 95% confidence bands.

    Parameters
    ----------
    model, new_data, times, labels, ax
        These are as for `hazard`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> model = fh.fit(fh.simulate("PH", 1000, seed=1), "agec", structure="PH")
    >>> len(fh.plot.survival(model, pd.DataFrame({"agec": [-10, 10]}), labels=["60", "80"]).lines)
    2
    """
    return _patients_curves(model, new_data, times, labels, "survival", ax)


def coefficients(model: AnyModel, *, ax: Axes | None = None) -> Axes:
    """Plot the covariates' coefficients with 95% confidence intervals, with a term's parts side by side.

    For ratios, give `model.summary(exponentiate=True)` to `curves`.

    Parameters
    ----------
    model : Model
        A model of any kind. Fits by group are drawn side by side.
    ax : Axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> model = fh.fit(fh.simulate("PH", 1000, seed=1), "agec + sex", structure="PH")
    >>> [label.get_text() for label in fh.plot.coefficients(model).get_yticklabels()]
    ['agec', 'sex']
    """
    can_profile = isinstance(require_model(model), Model | GroupFits)
    summary = model.summary(profile=False) if can_profile else model.summary()
    table = covariate_rows(summary.reset_index())
    if table.empty:
        raise DataError("This model has no covariates, so it has no coefficients to plot.")
    groups = grouping_columns(model)
    order = _style.code_order(table[groups].to_numpy().tolist(), [ranks_of(model, name) for name in groups])
    return draw_coefficients(table.iloc[order], ax=ax, groups=groups)


def covariate_rows(parameters: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows of a table of parameters that are coefficients of covariates."""
    is_covariate = parameters["part"].isin(list(_PARTS)) & (parameters["term"] != "Intercept")
    # Positive parameters and smooth terms have no test.
    return parameters[is_covariate].dropna(subset=parameters.columns.intersection(["estimate", "p_value"]))


def draw_coefficients(table: pd.DataFrame, *, ax: Axes | None, groups: Sequence[str] = ()) -> Axes:
    """Draw a row for each term, and in it a mark for each part; or, with `groups`, for each group."""
    parts = table["part"].map(_PARTS)
    if groups:
        names = table["term"] if parts.nunique() == 1 else table["term"] + " (" + parts + ")"
        series = _style.curves_by(table.assign(term=names), groups)
    else:
        series = _style.curves_by(table.assign(part=parts), ["part"])
    styles = _style.group_styles(groups, series)
    terms = list(dict.fromkeys(term for rows in series.values() for term in rows["term"]))

    ax = _style.axes(ax or _style.tall_axes(len(terms) * len(series)), "Coefficient (log scale, per unit)", "")
    ax.axvline(0, color=_style.GREY, linewidth=0.8)
    marks = {}
    for k, (name, rows) in enumerate(series.items()):
        offset = min(0.24, 0.8 / len(series)) * (k - (len(series) - 1) / 2)
        heights = np.array([terms.index(term) for term in rows["term"]]) + offset
        marks[name] = {"marker": _MARKERS[k % len(_MARKERS)], "markersize": 4, "color": styles[name]["color"]}
        half_widths = (rows["upper"] - rows["lower"]) / 2
        ax.errorbar(rows["estimate"], heights, xerr=half_widths, linestyle="none", **marks[name])
    ax.set_yticks(range(len(terms)), [_style.literal(term) for term in terms])
    ax.locator_params(axis="x", nbins=6)
    ax.set_ylim(len(terms) - 0.5, -0.5)
    _style.legend(ax, marks, title=", ".join(groups), above=True)
    return ax


def frailty(model: AnyModel, *, ax: Axes | None = None) -> Axes:
    """Plot the fitted Gamma distribution of the factor on other-cause mortality, with the part above 1 shaded.

    Parameters
    ----------
    model : Model
        A model of any kind with `correction="frailty"`. Of an average of models, the one with a frailty is drawn.
    ax : Axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> cohort = fh.simulate("PH", 5000, mismatch="wide", seed=1)
    >>> fh.plot.frailty(fh.fit(cohort, "agec", structure="PH", correction="frailty")).get_xlabel()
    "Other-cause mortality (multiple of the life table's)"
    """
    if isinstance(model, GroupFits):
        return in_panels(model, lambda member, panel: frailty(member, ax=panel), ax)
    singles = single_models(require_model(model))
    fits = [one.params["correction"][["mu", "b"]] for one in singles if one.correction == "frailty"]
    if not fits:
        raise DataError("This model has no frailty. Fit it with correction='frailty'.")
    with np.errstate(divide="ignore"):
        mean, scale = np.exp(np.log(np.array(fits, float)).mean(axis=0))  # Imputations are pooled as logarithms.

    ax = _style.axes(ax, "Other-cause mortality (multiple of the life table's)", "Density")
    if scale < 1e-6 * mean or mean < 1e-6:
        ax.vlines(mean, 0, 1, color=_style.COLOURS[0], label=f"Everyone has {mean:.2f}")
        ax.set(xlim=(-0.05, max(2 * mean, 1.5)), ylabel="Share of patients (proportion)")
    else:
        shape = mean / scale
        x = np.linspace(0, max(scale * gammaincinv(shape, 0.99), 1.5), 401)[1:]
        density = np.exp((shape - 1) * np.log(x / scale) - x / scale - gammaln(shape)) / scale
        ax.plot(x, density, color=_style.COLOURS[0], label=f"Gamma, mean {mean:.2f}")
        label = f"{gammaincc(shape, 1 / scale):.0%} above 1"
        ax.fill_between(x, density, where=x >= 1, color=_style.COLOURS[0], alpha=0.18, label=label)
        ax.set(xlim=(0, x[-1]), ylim=(0, 1.15 * density[3:].max()))
    ax.axvline(1, color=_style.GREY, linestyle=":", label="The life table")
    ax.legend(fontsize="small", edgecolor="none")
    return ax
