"""Plot fits by group: as curves on one pair of axes, or with a panel for each group."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from matplotlib.axes import Axes

from fasthaz._cohort.cohort import records_of
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError
from fasthaz._files.columns import matching_columns
from fasthaz._files.value_labels import code_ranks
from fasthaz._model.any_model import AnyModel, fits_of, require_model
from fasthaz._model.by_group import GroupFits
from fasthaz._model.combining import GroupResults
from fasthaz.plot import _style

Curve = TypeVar("Curve")


def grouping_columns(model: object) -> list[str]:
    """Return the columns by which the fits, or their results, are grouped. Other models have none."""
    return list(model._by) if isinstance(model, GroupFits | GroupResults) else []


def ranks_of(model: object, name: str) -> dict[str, int]:
    """Return the order of the codes behind a column's labels, in the cohort that a model was fitted to."""
    cohort = fits_of(model)[0].cohort if isinstance(model, AnyModel) else None
    if cohort is None:
        return {}

    def of_part(patients: Patients) -> dict[str, int]:
        found = matching_columns(patients.frame, name)
        return code_ranks(patients.frame, found[0]) if found else {}

    return records_of(cohort).parts.gather(of_part)[0]


def named_in_code_order(
    model: AnyModel, by: Sequence[str], curves: Mapping[tuple[str, ...], Curve]
) -> dict[str, Curve]:
    """Name curves that are keyed by the label of a group of fits and then by the columns `by`, and sort them."""
    keys = list(curves)
    order = _style.code_order(keys, [{}, *(ranks_of(model, name) for name in by)])
    return {", ".join(filter(None, keys[k])): curves[keys[k]] for k in order}


def by_label(groups: Mapping[Any, Any]) -> dict[str, Any]:
    """Key fits by group, or their results, by the labels that a legend shows."""
    keys = [key if len(grouping_columns(groups)) > 1 else (key,) for key in groups]
    by_column = [_style.rounded_labels(values) for values in zip(*keys, strict=True)]
    labelled = list(zip(map(", ".join, zip(*by_column, strict=True)), groups.values(), strict=True))
    order = _style.code_order(keys, [ranks_of(groups, name) for name in grouping_columns(groups)])
    return dict(labelled[k] for k in order)


def members_with_data(model: AnyModel, data: Any = None) -> dict[str, tuple[AnyModel, Any]]:
    """Return each group's model with its own rows of `data`, by its label. Any other model is one group, ""."""
    if not isinstance(model, GroupFits):
        return {"": (require_model(model), data)}
    members = model.models
    own_data = {id(members[k]): own["data"] for k, own in model._options_by_member({"data": data}).items()}
    return {label: (one, own_data[id(one)]) for label, one in by_label(model).items() if id(one) in own_data}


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
