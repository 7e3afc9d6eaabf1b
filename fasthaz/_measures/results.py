"""From a measure's results under each scenario to its contrasts, intervals and tests, and then to the user's frame."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from fasthaz._cohort.groups import Key
from fasthaz._errors import DataError, collecting_warnings, warn
from fasthaz._fitting.estimate import Estimate
from fasthaz._measures.contrasts import Contrast
from fasthaz._measures.doubts import Doubts
from fasthaz._measures.intervals import normal_quantile, side_by_side_frame
from fasthaz._measures.pooling import on_scale
from fasthaz._measures.population import Result
from fasthaz._measures.scenarios import Comparison
from fasthaz._measures.shrinkage import warn_of_joint_shrinkage, warn_of_shrinkage
from fasthaz._measures.uncertainty import Propagation, Uncertainty
from fasthaz._notes import Note
from fasthaz._parts import Array

_ROUND_OFF = 1e-12


class _HeldWarnings:
    """This is a class because, from inside a generator's context manager, warnings would point at contextlib."""

    def __enter__(self) -> None:
        self._collector = collecting_warnings()
        self._notes = self._collector.__enter__()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._collector.__exit__(None, None, None)
        if kind is None:
            for note in self._notes:
                warn(note)


def each_warning_once() -> AbstractContextManager[None]:
    """Hold back the warnings of several scenarios or batches, and raise each distinct one at the end."""
    return _HeldWarnings()


@contextmanager
def naming_scenario(name: str) -> Iterator[None]:
    """Add the scenario's name to any refusal."""
    try:
        yield
    except DataError as error:
        if not name:
            raise
        note = Note("in_scenario", "In the scenario {name!r}: {problem}", name=name, problem=error.args[0])
        raise DataError(note) from None


def with_contrasts(
    comparison: Comparison, scenarios: Mapping[str, Array], propagation: Propagation
) -> dict[str, Array]:
    """Return the quantities of the scenarios, followed by those of the contrasts."""
    quantities = dict(scenarios)
    for contrast in comparison.contrasts:
        quantity = contrast.evaluate(quantities, propagation)
        quantities[contrast.name] = np.where(np.isfinite(quantity[0]), quantity, np.nan)
    return quantities


def _p_values(contrast: Contrast, quantity: Array, error: Array, size: Array, propagation: Propagation) -> Array:
    """Test a contrast against its null value, in the way that agrees with its confidence interval."""
    value = quantity[0]
    with np.errstate(all="ignore"):
        if propagation.has_gradient:
            z = (value - contrast.null) / error
            if contrast.scale == "log":
                z = np.where(value > 0, np.log(value / contrast.null) * value / error, z)
            p_values = 2 * ndtr(-np.abs(z))
        else:
            draws = propagation.draws_of(quantity)
            below = np.sum(draws <= contrast.null, axis=0)
            above = np.sum(draws >= contrast.null, axis=0)
            p_values = np.minimum(2 * (1 + np.minimum(below, above)) / (1 + np.sum(~np.isnan(draws), axis=0)), 1.0)
    # A contrast with no sampling error, such as any at time 0, has no test.
    return np.where(np.isnan(value) | (error <= _ROUND_OFF * size), np.nan, p_values)


def _record_doubts(
    contrast: Contrast, quantities: Mapping[str, Array], propagation: Propagation, keys: Sequence[Key], doubts: Doubts
) -> None:
    are_known = np.all([np.isfinite(quantities[name][0]) for name in contrast.uses], axis=0)
    # A ratio of values that are 0 by definition, such as years lost by time 0, is no surprise.
    are_all_zero = np.all([quantities[name][0] == 0 for name in contrast.uses], axis=0)
    is_undefined = (are_known & ~are_all_zero & np.isnan(quantities[contrast.name][0])).any(axis=1)
    doubts.add(
        list(compress(keys, is_undefined)),
        "",
        lambda where: Note(
            "undefined_contrast",
            "The contrast {name!r} is left missing in some rows{where}: it divides by 0, or takes the logarithm or "
            "root of a negative number.",
            name=contrast.name,
            where=where,
        ),
    )
    z = normal_quantile(propagation.level)
    for denominator in contrast.denominators(quantities, propagation):
        may_be_zero = (np.abs(denominator[0]) < z * propagation.delta_error(denominator)).any(axis=1)
        doubts.add(
            list(compress(keys, may_be_zero)),
            "",
            lambda where: Note(
                "weak_denominator",
                "The contrast {name!r} divides by something whose confidence interval includes 0{where}, so its own "
                "limits cannot be trusted. Report the numerator and the denominator separately.",
                name=contrast.name,
                where=where,
            ),
        )


class Summary(NamedTuple):
    """The numbers of a result's frame. Each array has the shape (groups, scenarios and contrasts, columns)."""

    numbers: dict[str, Array]
    scale: str
    labels: Mapping[str, np.ndarray]


def summarise(
    fit: Estimate,
    comparison: Comparison,
    results: Mapping[str, Result],
    uncertainty: Uncertainty,
    keys: Sequence[Key],
    doubts: Doubts,
    added_variances: Mapping[str, Array] | None = None,
) -> Summary:
    """Form the contrasts of the scenarios' results, which are all for the groups `keys`, and every interval."""
    first = next(iter(results.values()))
    propagation = first.propagation or uncertainty
    added = added_variances or {}
    quantities = with_contrasts(comparison, {name: result.quantity for name, result in results.items()}, propagation)
    for name, quantity in quantities.items():
        if first.is_contrast or name not in results:
            if first.propagation is None:
                warn_of_shrinkage(fit, uncertainty, quantity)
            elif propagation.has_gradient:
                warn_of_joint_shrinkage(first.fits, quantity)
    tables = []
    for name in results:
        columns = propagation.columns(quantities[name], first.scale, added.get(name, 0.0))
        if not results[name].has_corners:
            propagation.warn_of_stray_draws(quantities[name], columns)
        if comparison.contrasts:
            columns["p_value"] = np.full(columns["estimate"].shape, np.nan)
        tables.append(columns)
    for contrast in comparison.contrasts:
        quantity = quantities[contrast.name]
        columns = propagation.columns(quantity, contrast.scale, added.get(contrast.name, 0.0))
        size = np.max([np.abs(quantities[name][0]) for name in [contrast.name, *contrast.uses]], axis=0)
        columns["p_value"] = _p_values(contrast, quantity, columns["std_error"], size, propagation)
        _record_doubts(contrast, quantities, propagation, keys, doubts)
        if first.judge_difference is not None and contrast.scale == "linear":
            is_doubtful, wording = first.judge_difference(quantity[0], columns["std_error"])
            doubts.add(list(compress(keys, is_doubtful)), contrast.name, wording)
        tables.append(columns)
    numbers = {column: np.stack([table[column] for table in tables], axis=1) for column in tables[0]}
    return Summary(numbers, first.scale, first.labels)


def result_frame(
    title: str, comparison: Comparison, summary: Summary, groups: Mapping[str, np.ndarray], level: float
) -> pd.DataFrame:
    """Lay out a long frame by group, then scenario or contrast, then time. `groups` has one label for each group."""
    group_count, name_count, column_count = summary.numbers["estimate"].shape
    columns = {}
    if comparison.is_named:
        names = [*comparison.scenarios, *(contrast.name for contrast in comparison.contrasts)]
        columns["scenario"] = np.tile(np.repeat(names, column_count), group_count)
    columns |= {name: np.tile(labels, group_count * name_count) for name, labels in summary.labels.items()}
    columns |= {name: values.ravel() for name, values in summary.numbers.items()}
    repeated = {name: labels.repeat(name_count * column_count) for name, labels in groups.items()}
    frame = side_by_side_frame(repeated, columns)
    if title:
        frame.attrs["measure"] = title
    if not comparison.contrasts:
        return on_scale(frame, summary.scale, level)
    scales = {contrast.name: contrast.scale for contrast in comparison.contrasts}
    nulls = {contrast.name: contrast.null for contrast in comparison.contrasts}
    return on_scale(frame, summary.scale, level, contrasts=scales, nulls=nulls)
