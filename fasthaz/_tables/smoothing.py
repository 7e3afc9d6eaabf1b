"""Estimate thin cells from a smooth model, which lets them borrow strength from the others."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of, subset
from fasthaz._cohort.patients import Patients, complete_rows
from fasthaz._errors import DataError, collecting_warnings, warn
from fasthaz._files.columns import find_column, label_of
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._measures.estimators.requests import ROUND_OFF
from fasthaz._measures.intervals import normal_quantile, wald_limits
from fasthaz._measures.subgroups import warn_if_age_is_unused
from fasthaz._model.fit import fit
from fasthaz._model.model import fitted_of
from fasthaz._notes import Note
from fasthaz._parts import Array, Mask, Parts, Positions
from fasthaz._progress import progress_bar
from fasthaz._tables.layout import Block, Layout, atoms_of
from fasthaz._tables.model_means import Members, mean_survival
from fasthaz._tables.plan import Plan

COLUMNS = ["estimate", "std_error", "lower", "upper"]
_DONORS = 20  # The patients who stand in for an age group that a cell lacks.
_ROWS_TO_BUILD = 1 << 16  # Building the model's columns has a fixed cost, so it is done for many rows at once.
_ROWS_TO_AVERAGE = 1 << 12  # The gradient of this many rows is held at once.


class _FittedGroup(NamedTuple):
    """One model, and the patients who can stand for the newly diagnosed in its predictions."""

    estimate: Estimate
    patients: Patients
    last_time: float


class _Population(NamedTuple):
    """The rows over which some cells are averaged, in order of cell and age group."""

    rows: Positions  # The patient whose covariates each row has.
    homes: Positions  # A patient of the row's cell, whose levels of the table's columns it takes.
    slots: Positions


def _donors(patients: Patients, rows: Positions) -> Positions:
    """Choose some of these rows, at even steps through their ages."""
    assert patients.age is not None
    by_age = rows[np.argsort(patients.age[rows])]
    places = (np.arange(_DONORS) + 0.5) / _DONORS * len(rows)
    return np.asarray(by_age[places.astype(int)])


def _population(patients: Patients, block: Block, is_wanted: Mask) -> _Population | None:
    """Gather the wanted cells' patients. An empty age group is filled with others of that age, moved into the cell.

    Return None if there is nobody to predict for, or nobody at all in an age group that is needed.
    """
    slots = block.slot_of_atom[atoms_of(patients)]
    cell, band = np.divmod(slots, block.bands)
    members = np.flatnonzero(np.append(is_wanted, False)[cell])
    if not members.size:
        return None
    cells, firsts = np.unique(cell[members], return_index=True)
    is_present = np.bincount(slots[members], minlength=block.slots) > 0
    pieces = [(members, members, slots[members])]
    for age_group in range(block.bands):
        is_lacking = ~is_present[cells * block.bands + age_group]
        if not is_lacking.any():
            continue
        of_that_age = np.flatnonzero((slots < block.slots) & (band == age_group))
        if not of_that_age.size:
            return None
        homes = np.repeat(members[firsts][is_lacking], _DONORS)
        donors = np.tile(_donors(patients, of_that_age), np.count_nonzero(is_lacking))
        pieces.append((donors, homes, cell[homes] * block.bands + age_group))
    rows, homes, slots = map(np.concatenate, zip(*pieces, strict=True))
    order = np.argsort(slots, kind="stable")
    return _Population(rows[order], homes[order], slots[order])


def _whole_cells(cell_of_row: Positions, rows: int) -> list[slice]:
    """Cut rows that are in order of their cells into batches of about that many, without splitting a cell."""
    cuts = np.unique([*np.searchsorted(cell_of_row, cell_of_row[::rows]), len(cell_of_row)])
    return list(map(slice, cuts[:-1], cuts[1:]))


@dataclass(frozen=True)
class Smoother:
    """The models of one period. There is one for each level of `model_by`, fitted when it is first needed."""

    cohort: Cohort
    patients: Patients
    layout: Layout
    plan: Plan
    period: str
    _models: dict[int, _FittedGroup | None] = field(default_factory=dict)

    def _places(self, patients: Patients) -> tuple[Positions, ...]:
        """Return each patient's level in each column, and then their class of age."""
        sizes = [*map(len, self.layout.levels), len(self.layout.standards.classes)]
        return np.unravel_index(atoms_of(patients), sizes)

    def _with_formula(self, patients: Patients) -> tuple[Patients, str]:
        """By default the formula has age and each column that varies. A missing value is a level, as in the table."""
        if self.plan.formula is not None:
            return patients, self.plan.formula
        frame = patients.frame.copy(deep=False)
        age = find_column(frame, records_of(self.cohort).options.columns.get("age", "age"), "age=")
        terms = [f"`{age}`"]
        for name, levels, codes in zip(self.layout.names, self.layout.levels, self._places(patients), strict=False):
            column = find_column(frame, name, "by=")
            if codes.min() < codes.max() and column != age:
                labels = ["(not known)" if level is None else label_of(level) for level in levels]
                frame[column] = pd.Categorical.from_codes(codes, pd.Index(labels)).remove_unused_categories()
                terms.append(f"C(`{column}`)")
        return replace(patients, frame=frame), " + ".join(terms)

    def _fit(self, patients: Patients) -> _FittedGroup:
        patients, formula = self._with_formula(patients)
        people = patients if patients.sampling is None else replace(patients, weights=patients.heads, sampling=None)
        model = fit(
            subset(self.cohort, people), formula, baseline="smooth", sampling_weights=self.plan.sampling_weights
        )
        if not model.converged:
            raise DataError(Note("not_converged", "It did not converge. Give a simpler formula=."))
        fitted = fitted_of(model)
        fitted.warn_of_misfit()
        variables = fitted.estimate.hazard_variables
        frame, is_complete, _ = complete_rows(patients.frame, variables)
        # Late entrants are survivors, and cannot stand for the newly diagnosed.
        can_stand = (patients.start <= self.plan.start) & patients.is_first & (patients.frequency > 0)
        if is_complete is not None:
            can_stand &= is_complete
        chosen = replace(patients, frame=frame).take(can_stand)
        if self.layout.standards.in_use and fitted.estimate.age_column not in variables and len(chosen):
            warn_if_age_is_unused(Parts(chosen), variables)
        return _FittedGroup(fitted.estimate, chosen, float(patients.time.max()))

    def _covariates(self, group: _FittedGroup, block: Block, rows: Positions, homes: Positions) -> pd.DataFrame:
        frame = group.patients.frame
        of_the_cell = {find_column(frame, self.layout.names[axis], "by=") for axis in block.axes}
        columns = [find_column(frame, name, "The formula") for name in group.estimate.hazard_variables]
        values = {name: frame[name].array.take(homes if name in of_the_cell else rows) for name in columns}
        return pd.DataFrame(values, index=pd.RangeIndex(len(rows)))

    @one_blas_thread()
    def _predict(self, group: _FittedGroup, block: Block, is_thin: Mask, result: Array) -> None:
        """Write the estimates and standard errors of the thin cells into `result`."""
        is_followed = self.plan.times <= group.last_time * (1 + ROUND_OFF)
        population = _population(group.patients, block, is_thin)
        if population is None or not is_followed.any():
            return
        times = self.plan.times[is_followed]
        age_weights = np.array((1.0,) if block.standard is None else block.standard.weights)
        frequency = group.patients.frequency
        with progress_bar("Predicting thin cells", len(population.rows), False) as advance:
            for batch in _whole_cells(population.slots // block.bands, _ROWS_TO_BUILD):
                rows, homes, slots = (values[batch] for values in population)
                x = group.estimate.x(self._covariates(group, block, rows, homes))
                for piece in _whole_cells(slots // block.bands, _ROWS_TO_AVERAGE):
                    present, renumbered = np.unique(slots[piece], return_inverse=True)
                    members = Members(np.ascontiguousarray(x[:, piece]), renumbered, frequency[rows[piece]])
                    found = mean_survival(group.estimate, members, age_weights, times, self.plan.start)
                    result[present[:: block.bands] // block.bands, : len(times), :2] = np.stack(found, axis=-1)
                advance(len(rows))

    def estimates(self, block: Block, wanted: Mask) -> Array:
        """Return the models' figures by cell, time and one of `COLUMNS`. A total over several models has none."""
        plan = self.plan
        result = np.full((*wanted.shape, len(COLUMNS)), np.nan)
        if not set(plan.model_by) <= set(block.axes):
            return result
        places = self._places(self.patients)
        model_of_row = np.zeros(len(self.patients), np.int64)
        for axis in plan.model_by:
            model_of_row = model_of_row * len(self.layout.levels[axis]) + places[axis]
        is_thin = np.asarray(wanted.any(axis=1))
        in_thin_cell = np.append(is_thin, False)[block.slot_of_atom[atoms_of(self.patients)] // block.bands]
        for number in np.unique(model_of_row[in_thin_cell]).tolist():
            rows = np.flatnonzero(model_of_row == number)
            with collecting_warnings() as notes:
                try:
                    if number not in self._models:
                        self._models[number] = None  # So that a model that fails is not tried again.
                        self._models[number] = self._fit(self.patients.take(rows))
                    if (group := self._models[number]) is not None:
                        self._predict(group, block, is_thin, result)
                except DataError as refusal:
                    warn(Note("no_model", "{reason} Its thin cells are withheld.", reason=refusal.args[0]))
            levels = [str(self.layout.levels[axis][places[axis][rows[0]]]) for axis in plan.model_by]
            name = ", ".join(filter(None, [*levels, self.period])) or "the table"
            for note in notes:
                warn(Note("fallback_model", "The model of {name}: {note}", name=name, note=note))

        z = normal_quantile(plan.level)
        value, error = result[..., 0], result[..., 1]
        lower, upper = wald_limits(value, error, "survival", z)
        result[..., 2:] = np.stack([lower, upper], axis=-1)
        # Where an effect runs off to infinity the standard error shrinks, and only the interval shows it.
        effective_error = np.maximum(error, (upper - lower) / (2 * z))
        result[plan.rules.is_imprecise(effective_error) | (error == 0) | ~wanted] = np.nan
        return result
