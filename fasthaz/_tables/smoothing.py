"""Estimates from a smooth model, which lets a thin cell borrow from the others."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fasthaz._cohort import groups
from fasthaz._cohort.cohort import Cohort, records_of, subset
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, collecting_warnings, warn
from fasthaz._files.columns import find_column, label_of
from fasthaz._measures.estimators.requests import ROUND_OFF
from fasthaz._measures.intervals import normal_quantile
from fasthaz._model.fit import fit
from fasthaz._model.model import Model
from fasthaz._notes import Note
from fasthaz._parts import Array, Mask, Positions
from fasthaz._tables.layout import Block, Layout, atoms_of
from fasthaz._tables.plan import Plan

COLUMNS = ["estimate", "std_error", "lower", "upper"]
_CELL, _AGE = "cell of the table", "age for the standard"  # Columns that are added.
_DONORS = 20


@dataclass(frozen=True)
class Smoother:
    """The models of one period: one for each level of `model_by`, fitted when it is first needed."""

    cohort: Cohort
    patients: Patients
    layout: Layout
    plan: Plan
    label: str
    _models: dict[int, tuple[Model, Patients] | None] = field(default_factory=dict)

    def _places(self, patients: Patients) -> tuple[Positions, ...]:
        """Each patient's level in each column, and then their class of age."""
        sizes = [*map(len, self.layout.levels), len(self.layout.standards.classes)]
        return np.unravel_index(atoms_of(patients), sizes)

    def _with_formula(self, patients: Patients) -> tuple[Patients, str]:
        """By default, age and each column that varies. A missing value is a level, as it is in the table."""
        if self.plan.formula is not None:
            return patients, self.plan.formula
        frame = patients.frame.copy(deep=False)
        names = [find_column(frame, records_of(self.cohort).options.columns.get("age", "age"), "age=")]
        for name, levels, codes in zip(self.layout.names, self.layout.levels, self._places(patients), strict=False):
            if codes.min() < codes.max() and (column := find_column(frame, name, "by=")) not in names:
                labels = ["(not known)" if level is None else label_of(level) for level in levels]
                frame[column] = pd.Categorical.from_codes(codes, pd.Index(labels)).remove_unused_categories()
                names.append(column)
        return replace(patients, frame=frame), " + ".join([f"`{names[0]}`", *(f"C(`{name}`)" for name in names[1:])])

    def _fit(self, patients: Patients) -> tuple[Model, Patients]:
        patients, formula = self._with_formula(patients)
        people = patients if patients.sampling is None else replace(patients, weights=patients.heads, sampling=None)
        weights = self.plan.sampling_weights
        model = fit(subset(self.cohort, people), formula, baseline="smooth", sampling_weights=weights)
        if not model.converged:
            raise DataError("It did not converge. Give a simpler formula=.")
        return model, patients

    def _population(self, patients: Patients, block: Block, wanted: Mask) -> pd.DataFrame:
        """The wanted cells' patients. A cell's empty age group is filled with others of that age, moved into it."""
        slots = block.slot_of_atom[atoms_of(patients)]
        cell, band = np.divmod(slots, block.bands)
        # Late entrants are survivors, and cannot stand for the newly diagnosed.
        fresh = (slots < block.slots) & (patients.start <= self.plan.start) & patients.is_first
        own = np.flatnonzero(fresh & np.append(wanted, False)[cell])
        cells, firsts = np.unique(cell[own], return_index=True)
        rows, homes, present = [own], [own], np.bincount(slots[own], minlength=block.slots) > 0
        for k in range(block.bands):
            lacking, donors = own[firsts][~present[cells * block.bands + k]], np.flatnonzero(fresh & (band == k))
            if lacking.size and not donors.size:
                return patients.frame.iloc[:0]
            assert patients.age is not None
            donors = donors[np.argsort(patients.age[donors])]
            donors = donors[((np.arange(_DONORS) + 0.5) / _DONORS * len(donors)).astype(int)] if donors.size else donors
            rows, homes = [*rows, np.tile(donors, len(lacking))], [*homes, np.repeat(lacking, len(donors))]
        row, home = np.concatenate(rows), np.concatenate(homes)
        frame = patients.frame.iloc[row].reset_index(drop=True)
        if (name := records_of(self.cohort).options.columns.get("id")) is not None:
            frame[find_column(frame, name, "id=")] = np.arange(len(frame))  # A donor counts in each cell.
        for name in (find_column(frame, self.layout.names[axis], "by=") for axis in block.axes):
            frame[name] = patients.frame[name].iloc[home].reset_index(drop=True)
        frame[_CELL], frame[_AGE] = cell[home], np.array(self.layout.standards.classes)[self._places(patients)[-1][row]]
        return frame

    def _predict(self, model: Model, patients: Patients, block: Block, thin: Mask, out: Array) -> None:
        plan, data = self.plan, self._population(patients, block, thin)
        followed = np.flatnonzero(plan.times <= patients.time.max() * (1 + ROUND_OFF))
        if data.empty or not followed.size:
            return
        bands, places = block.standard, self._places(patients)
        by = [self.layout.names[axis] for axis in block.axes if np.ptp(places[axis])]
        curves = model.net_survival(
            plan.times[followed],
            by=by,
            data=data,
            standard=None if bands is None else dict(zip(bands.starts, bands.weights, strict=True)),
            age=None if bands is None else _AGE,
            given=plan.start or None,
            level=plan.level,
        )
        members, cells, values = groups.split(data, by), data[_CELL].to_numpy(), curves[COLUMNS].to_numpy()
        for key, rows in groups.split(curves, by).items():
            out[cells[members[key]][0], followed] = values[rows]

    def estimates(self, block: Block, wanted: Mask) -> Array:
        """By cell, time and one of `COLUMNS`. A total over several models has none."""
        plan, result = self.plan, np.full((*wanted.shape, len(COLUMNS)), np.nan)
        if not set(plan.model_by) <= set(block.axes):
            return result
        places, which = self._places(self.patients), np.zeros(len(self.patients), np.int64)
        for axis in plan.model_by:
            which = which * len(self.layout.levels[axis]) + places[axis]
        thin = np.asarray(wanted.any(axis=1))
        in_thin_cell = np.append(thin, False)[block.slot_of_atom[atoms_of(self.patients)] // block.bands]
        for number in np.unique(which[in_thin_cell]).tolist():
            rows = np.flatnonzero(which == number)
            with collecting_warnings() as notes:
                try:
                    if number not in self._models:
                        self._models[number] = None  # So that one that fails is not tried again.
                        self._models[number] = self._fit(self.patients.take(rows))
                    if fitted := self._models[number]:
                        self._predict(*fitted, block, thin, result)
                except DataError as refusal:
                    notes.append(Note("no_model", "{reason} Its thin cells are withheld.", reason=refusal.args[0]))
            levels = [str(self.layout.levels[axis][places[axis][rows[0]]]) for axis in plan.model_by]
            for note in notes:
                name = ", ".join(filter(None, [*levels, self.label])) or "the table"
                warn(Note("fallback_model", "The model of {which}: {note}", which=name, note=note))
        _, error, lower, upper = np.moveaxis(result, -1, 0)
        # Where an effect runs off to infinity the standard error shrinks, and only the limits show it.
        spread = np.maximum(error, (upper - lower) / (2 * normal_quantile(plan.level)))
        result[plan.rules.is_imprecise(spread) | (error == 0) | ~wanted] = np.nan
        return result
