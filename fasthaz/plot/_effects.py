"""Each variable's effect on the hazard, over time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, suggestion
from fasthaz._files.columns import as_list, find_column, label_of, name_key
from fasthaz._measures.fitted import Data
from fasthaz._measures.intervals import Times, checked_times
from fasthaz._model.model import Model, fitted_of
from fasthaz.plot import _style

_PATIENTS = 200  # Over whom a ratio that depends on other covariates is averaged.
_MOST_LEVELS = len(_style.COLOURS)


def _values(column: pd.Series, people: np.ndarray, min_count: int) -> list[object]:
    """The reference, then the others: a factor's commonest levels, or a number's median and outer deciles."""
    counts = pd.Series(people).groupby(column.to_numpy(), sort=False).sum()
    if column.dtype.kind not in "iuf" or len(counts) <= _MOST_LEVELS:
        kept = counts[counts >= min_count].nlargest(_MOST_LEVELS + 1).index
        return list(pd.Series(kept).astype(column.dtype).sort_values())
    counts = counts.sort_index()
    values = counts.index[np.searchsorted(counts.cumsum() / counts.sum(), [0.5, 0.1, 0.9])].to_numpy(float)
    if (counts[values] < max(min_count, 2)).any():  # Round numbers, which are nobody's own.
        digits = 1 - int(np.floor(np.log10(max(np.ptp(values), 1e-300))))
        values = np.round(values, digits)
    return list(dict.fromkeys(values.tolist()))


def _draw(model: Model, patients: Patients, name: str, times: np.ndarray, min_count: int, ax: Axes) -> None:
    column = patients.frame[find_column(patients.frame, name, "The plot")]
    reference, *others = _values(column, patients.heads, min_count) or [""]
    shares = np.cumsum(patients.frequency) / patients.frequency.sum()
    some = patients.frame.iloc[np.searchsorted(shares, (np.arange(_PATIENTS) + 0.5) / _PATIENTS)]
    some = some[[find_column(some, one, "The plot") for one in fitted_of(model).estimate.hazard_variables]]
    ratio = "Excess hazard ratio" if fitted_of(model).estimate.relative else "Hazard ratio"
    _style.axes(ax, _style.YEARS, ratio).axhline(1, color=_style.GREY, linewidth=0.8)
    ends = [1.0]
    for k, value in enumerate(others):
        curve = model.hazard_ratio(times, name, value, reference, data=some)
        _style.band(ax, curve, k)
        ax.plot(curve["time"], curve["estimate"], **_style.style(k))
        ends += [curve["estimate"].min(), curve["estimate"].max()]
    ax.set(yscale="log", ylim=(np.nanmin(ends) / 1.6, np.nanmax(ends) * 1.6))
    decades = np.log10(np.nanmax(ends) / np.nanmin(ends))
    ax.yaxis.set_major_locator(
        LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if decades < 0.7 else (1, 2, 5)[: 3 - 2 * (decades > 3)])
    )
    ax.yaxis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
    _style.legend(ax, map(label_of, others), title=f"{name}, against {label_of(reference)}", above=True)


def effects(
    model: Model,
    variables: str | Sequence[str] | None = None,
    times: Times | None = None,
    *,
    data: Data = None,
    min_count: int = 1,
    ax: Axes | None = None,
) -> Axes:
    """Each variable's hazard ratio over time, with 95% bands, in a panel of its own. It returns the first panel.

    A factor's levels stand against its first, and a number's outer deciles against its median.

    Args:
        variables: Those to show, by default all. With `ax`, name one.
        data: The patients, for a saved model.
        min_count: Leave out levels with fewer patients.
    """
    fitted = fitted_of(model)
    known = {name_key(name): name for name in fitted.estimate.hazard_variables}
    names = list(known.values()) if variables is None else as_list(variables)
    if not names:
        raise DataError("There are no covariates, so there are no effects to plot.")
    for name in names:
        if name_key(name) not in known:
            raise DataError(f"{name!r} is not a variable of the model. {suggestion(name, list(known.values()))}")
    if ax is not None and len(names) > 1:
        raise DataError("Each variable needs a panel of its own. Name one in variables=, or leave out ax=.")
    patients = fitted.members(data).whole("A plot of effects")
    usual = _style.time_axis(fitted.estimate.last_time, fitted.estimate.first_entry)[2::2]
    times, panels = usual if times is None else np.sort(checked_times(times)), [ax]
    if ax is None:
        from matplotlib import pyplot

        across, down = min(len(names), 3), -(-len(names) // 3)
        figure = pyplot.figure(figsize=(4.2 * across, 3.6 * down), layout="constrained")
        panels = [figure.add_subplot(down, across, k + 1) for k in range(len(names))]
    drawn = [panel for panel in panels if panel is not None]
    for name, panel in zip(names, drawn, strict=True):
        _draw(model, patients, name, times, min_count, panel)
    return drawn[0]
