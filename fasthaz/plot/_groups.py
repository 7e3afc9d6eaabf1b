"""Plot fits by group: as curves on one pair of axes, or with a panel for each group."""

from collections.abc import Callable, Mapping
from typing import Any

from matplotlib.axes import Axes

from fasthaz._errors import DataError
from fasthaz._model.any_model import AnyModel, require_model
from fasthaz._model.by_group import GroupFits
from fasthaz._model.combining import GroupResults
from fasthaz.plot import _style


def grouping_columns(model: object) -> list[str]:
    """Return the columns by which the fits, or their results, are grouped. Other models have none."""
    return list(model._by) if isinstance(model, GroupFits | GroupResults) else []


def by_label(groups: Mapping[Any, Any]) -> dict[str, Any]:
    """Key fits by group, or their results, by the labels that a legend shows."""
    keys = [key if len(grouping_columns(groups)) > 1 else (key,) for key in groups]
    by_column = [_style.rounded_labels(values) for values in zip(*keys, strict=True)]
    return dict(zip(map(", ".join, zip(*by_column, strict=True)), groups.values(), strict=True))


def members_with_data(model: AnyModel, data: Any = None) -> dict[str, tuple[AnyModel, Any]]:
    """Return each group's model with its own rows of `data`, by its label. Any other model is one group, ""."""
    if not isinstance(model, GroupFits):
        return {"": (require_model(model), data)}
    labelled = list(by_label(model).items())
    options = model._options_by_member({"data": data})
    return {labelled[k][0]: (labelled[k][1], own["data"]) for k, own in options.items()}


def in_panels(
    groups: Mapping[Any, Any],
    draw: Callable[[Any, Axes], object],
    ax: Axes | None,
    size: tuple[float, float] = (5.6, 4.2),
) -> Axes:
    """Draw each group's model or result in a panel of its own, and return the first panel."""
    require_room_for(len(groups), ax)
    panels = [ax] if ax is not None else _style.panels(len(groups), 2, size)
    for (label, member), panel in zip(by_label(groups).items(), panels, strict=True):
        draw(member, panel)
        _style.title(panel, f"{', '.join(grouping_columns(groups))}: {label}")
    return panels[0]


def require_room_for(groups: int, ax: Axes | None) -> None:
    if ax is not None and groups > 1:
        raise DataError("Each group needs a panel of its own. Leave out ax=, or plot one group's model, as fits[key].")
