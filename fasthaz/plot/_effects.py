"""Plot each variable's effect on the hazard, over time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, suggestion
from fasthaz._files.columns import as_list, find_column, label_of, name_key
from fasthaz._measures.fitted import Data
from fasthaz._measures.intervals import Times, checked_times
from fasthaz._model.any_model import AnyModel, fits_of
from fasthaz._parts import Array
from fasthaz.plot import _style
from fasthaz.plot._groups import grouping_columns, members_with_data, ranks_of, require_room_for

_PATIENTS_AVERAGED = 200  # A ratio that depends on other covariates is averaged over this many.
_MAX_LEVELS = len(_style.COLOURS)


def _round_deciles(counts: pd.Series, min_count: int) -> list[object]:
    """Return the median and the outer deciles of a number, rounded to two figures of the distance between them."""
    counts = counts.sort_index()
    values = counts.index[np.searchsorted(counts.cumsum() / counts.sum(), [0.5, 0.1, 0.9])].to_numpy(float)
    are_common_whole_numbers = (values % 1 == 0).all() and (counts[values] >= max(min_count, 2)).all()
    if not are_common_whole_numbers:  # Round numbers read better, and are nobody's own.
        width = np.ptp(values) or abs(values[0]) or 1.0
        values = np.round(values, 1 - int(np.floor(np.log10(width))))
    return list(dict.fromkeys(values.tolist()))


def _compared_values(model: AnyModel, name: str, patients: Patients, min_count: int) -> tuple[list[object], bool]:
    """Return the values of a variable to compare, with the reference first, and whether they are its levels."""
    column = patients.frame[find_column(patients.frame, name, "The plot")]
    counts = pd.Series(patients.heads).groupby(column.to_numpy(), sort=False).sum()
    factors = {name_key(atom[0]): levels for atom, levels in fits_of(model)[0].estimate.design.levels.items()}
    is_factor = name_key(name) in factors or name_key(f"C({name})") in factors
    if column.dtype.kind in "iuf" and len(counts) > _MAX_LEVELS and not is_factor:
        return _round_deciles(counts, min_count), False
    commonest = counts[counts >= min_count].nlargest(_MAX_LEVELS + 1).index
    values = list(pd.Series(commonest).astype(column.dtype).sort_values())
    if name_key(name) in factors:  # The model's own order starts with its reference level.
        order = {label: k for k, label in enumerate(factors[name_key(name)])}
        values.sort(key=lambda value: order.get(label_of(value), len(order)))
    return values, True


def _draw(model: AnyModel, patients: Patients, name: str, times: Array, min_count: int, ax: Axes) -> None:
    estimate = fits_of(model)[0].estimate
    values, are_levels = _compared_values(model, name, patients, min_count)
    labels = _style.rounded_labels(values)
    if are_levels:
        order = _style.code_order([(label,) for label in labels], [ranks_of(model, name)])
        styles = _style.group_styles([name], [labels[k] for k in order])
    else:
        styles = _style.group_styles([], labels[1:])
    shares = np.cumsum(patients.frequency) / patients.frequency.sum()
    sample = patients.frame.iloc[np.searchsorted(shares, (np.arange(_PATIENTS_AVERAGED) + 0.5) / _PATIENTS_AVERAGED)]
    sample = sample[[find_column(sample, variable, "The plot") for variable in estimate.hazard_variables]]

    _style.axes(ax, _style.YEARS, "Excess hazard ratio" if estimate.relative else "Hazard ratio")
    ratios = [1.0]
    for value, label in zip(values[1:], labels[1:], strict=True):
        curve = model.hazard_ratio(times, name, value, values[0], data=sample)
        _style.band(ax, curve, styles[label])
        ax.plot(curve["time"], curve["estimate"], **styles[label])
        ratios += [curve["estimate"].min(), curve["estimate"].max()]
    _style.ratio_axis(ax, "y", (np.nanmin(ratios) / 1.6, np.nanmax(ratios) * 1.6))
    title = f"{name}, against {labels[0]}" if labels else name
    _style.legend(ax, {label: look for label, look in styles.items() if label in labels[1:]}, title=title, above=True)


def _chosen_variables(model: AnyModel, variables: str | Sequence[str] | None) -> list[str]:
    known = {name_key(name): name for name in fits_of(model)[0].estimate.hazard_variables}
    names = list(known.values()) if variables is None else as_list(variables)
    if not names:
        raise DataError("There are no covariates, so there are no effects to plot.")
    for name in names:
        if name_key(name) not in known:
            raise DataError(f"{name!r} is not a variable of the model. {suggestion(name, list(known.values()))}")
    return names


def effects(
    model: AnyModel,
    variables: str | Sequence[str] | None = None,
    times: Times | None = None,
    *,
    data: Data = None,
    min_count: int = 1,
    ax: Axes | None = None,
) -> Axes:
    """Plot each variable's hazard ratio over time, with 95% confidence bands, in a panel of its own.

    A factor's levels are compared with its first, and a number's outer deciles with its median.

    Parameters
    ----------
    model : Model
        A model of any kind. Fits by group get a row of panels each.
    variables : str or list of str, optional
        Those to show, by default all. With `ax`, name one.
    times : list of float, optional
        By default the curves span the follow-up.
    data : Cohort or DataFrame, optional
        The patients, for a saved model.
    min_count : int
        Leave out the levels that have fewer patients.
    ax : Axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    Axes
        The first panel.

    Examples
    --------
    >>> model = fh.fit(fh.simulate("PH", 1000, seed=1), "agec + sex", structure="PH")
    >>> fh.plot.effects(model, "sex").get_legend().get_title().get_text()
    'sex, against 0'
    """
    names = _chosen_variables(model, variables)
    members = members_with_data(model, data)
    if ax is not None and len(names) > 1:
        raise DataError("Each variable needs a panel of its own. Name one in variables=, or leave out ax=.")
    require_room_for(len(members), ax)
    given_times = None if times is None else np.sort(checked_times(times))
    rows = {label: fits_of(one)[0].members(own).whole("A plot of effects") for label, (one, own) in members.items()}
    across = len(names) if len(members) > 1 < len(names) else 3
    panels = [ax] if ax is not None else _style.panels(len(names) * len(members), across)

    unused_panels = iter(panels)
    for label, (member, _) in members.items():
        estimate = fits_of(member)[0].estimate
        usual_times = _style.time_axis(estimate.last_time, estimate.first_entry)[2::2]
        for name, panel in zip(names, unused_panels, strict=False):
            _draw(member, rows[label], name, usual_times if given_times is None else given_times, min_count, panel)
            if label:
                _style.title(panel, f"{', '.join(grouping_columns(model))}: {label}")
    return panels[0]
