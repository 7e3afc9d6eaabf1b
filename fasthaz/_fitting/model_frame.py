"""A cohort's complete rows, as the columns of one specification."""

import operator
from functools import cached_property

import numpy as np

from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.histories import changing, joined
from fasthaz._cohort.patients import Designed, Patients, complete_cases, describe_complete_cases
from fasthaz._cohort.split_rows import split_row_notes
from fasthaz._errors import DataError, collecting_warnings
from fasthaz._files.columns import find_column
from fasthaz._fitting.rounding import apparent_resolution, parts_with_resolution
from fasthaz._fitting.samples import gathered
from fasthaz._fitting.sandwich import INDEPENDENT, Sampling, require_plain_sampling, with_sampling_weights
from fasthaz._formula.design import Design
from fasthaz._formula.outcome import outcome_notes
from fasthaz._formula.wild_values import wild_value_notes
from fasthaz._hazards.likelihood import likelihood_of
from fasthaz._hazards.specification import Specification
from fasthaz._notes import Coefficient, Listing, Note
from fasthaz._parts import Array, Parts

# A subsample has this many deaths, or more for a large model. It is taken only from a cohort four times its size.
_FEWEST_DEATHS_SAMPLED = 2500
_DEATHS_A_PARAMETER = 150


def with_columns(patients: Patients, design: Design) -> Designed:
    return patients, design.build(patients.frame, list(design.columns().values()))


def _ranges(designed: Designed) -> Array:
    """Return each column's least and greatest value, and a rough mean, which only sets the coordinates."""
    rows = []
    for column in designed[1]:
        if not column.size:
            rows.append([np.nan] * 3)
            continue
        some = column[:: 1 + 2 * (len(column) // 8000)]
        if some.min() == some.max():
            some = column
        rows.append([column.min(), column.max(), some.mean()])
    return np.array(rows, float).reshape(-1, 3)


def _coarsest_resolution(patients: Patients) -> float:
    return 0.0 if patients.resolution is None else float(patients.resolution[patients.event > 0].max(initial=0.0))


class ModelFrame:
    """The rows, the columns and the likelihood of one model.

    `also_needs` names more variables that a row must have, so that competing models are fitted to the same rows.
    A `design` is used as it is, knots and all, so that the coefficients mean what they do in the fit that learnt it.
    A `resolution`, in years, applies if the cohort has none of its own.
    """

    parts: Parts[Patients]
    centre: Array
    scale: Array

    def __init__(
        self,
        cohort: Cohort,
        specification: Specification,
        sampling: Sampling = INDEPENDENT,
        also_needs: tuple[str, ...] = (),
        design: Design | None = None,
        resolution: float | None = None,
    ) -> None:
        self.cohort = cohort
        self.records = records_of(cohort)
        self.specification = specification
        self.sampling = sampling
        self.also_needs = also_needs
        self._given_design = design
        self._require_columns()
        self._take_complete_rows()
        self.parts = parts_with_resolution(self.parts, resolution)
        self.resolution = None
        if resolution is not None or self.records.options.resolution is not None:
            self.resolution = max(self.parts.gather(_coarsest_resolution)) or None

        with collecting_warnings() as notes:
            self.design, self.deathless = specification.learn(self.parts) if design is None else (design, [])
        present = self.parts.gather(lambda patients: list(patients.frame.columns))[0]
        self.notes += [*notes, *outcome_notes(specification.variables, self.records.options.columns, present)]
        if specification.random is not None:
            self.notes += split_row_notes(self.records, specification.random)
        self.designed = self.parts.derive(with_columns, self.design)
        self.notes += wild_value_notes(self.design, self.parts, self.designed)
        self._standardise()

        self.specified_hazard = specification.hazard(self.design, self.centre, self.scale)
        self.hazard = self.specified_hazard.fixed
        self.likelihood = likelihood_of(self.hazard, self.designed)
        for part, chosen in self.hazard.parts.items():
            names = [self.hazard.columns.names[j] for j in chosen]
            _require_full_rank(part, names, self.likelihood.column_products(chosen))

    def _require_columns(self) -> None:
        records, cluster, random = self.records, self.sampling.cluster, self.specification.random
        if self.specification.correction is not None and not records.has_cumhaz:
            raise DataError(
                "A correction needs each patient's cumulative population hazard. Make the cohort with life_table=, or "
                "with rate= and cumhaz=, the column of the population rate integrated over follow-up."
            )
        if cluster is not None:
            records.parts.gather(lambda patients: find_column(patients.frame, cluster, "cluster="))
            changes = "".join(records.parts.gather(changing, [cluster]))
            if changes:
                raise DataError(f"{changes}. A patient belongs to one cluster: give that of their first row.")
        if random is not None:
            require_plain_sampling(self.sampling)
            find_column(records.parts.whole("random=").frame, random, "random=")

    def _take_complete_rows(self) -> None:
        sampling = self.sampling
        needed = [*self.specification.variables, *self.also_needs, *filter(None, [sampling.cluster])]
        unsplit = self.records.parts.derive(joined, [*needed, *filter(None, [sampling.weights])])
        complete = unsplit.derive(complete_cases, needed)
        self.parts = complete.derive(operator.itemgetter(0))
        if sampling.weights is not None:
            self.parts = with_sampling_weights(self.parts, sampling.weights)
        self.rows, self.patients, self.deaths, self.years = map(float, self.parts.total(Patients.totals))
        self.notes: list[str] = [*describe_complete_cases(complete.total(operator.itemgetter(1)), int(self.rows))]
        if not self.deaths:
            raise DataError(
                Note(
                    "no-deaths-left",
                    "No deaths are left to fit: {reasons} Take that variable out of the formula.",
                    reasons=Listing(self.notes, separator=" "),
                )
            )

    def _standardise(self) -> None:
        least, greatest, means = np.array(self.designed.gather(_ranges)).transpose(2, 0, 1)
        least, greatest = np.fmin.reduce(least), np.fmax.reduce(greatest)
        mean = np.nansum(means, axis=0) / np.isfinite(means).sum(axis=0)
        self.extremes = np.column_stack([least, greatest])
        self.centre = np.where(greatest > least, mean, least)
        self.scale = np.where(greatest > least, greatest - least, 1.0)

    def changed(self, specification: Specification | None = None, resolution: float | None = None) -> "ModelFrame":
        """Return the same rows for a model with the same columns, or at a resolution."""
        specification, resolution = specification or self.specification, resolution or self.resolution
        return ModelFrame(self.cohort, specification, self.sampling, self.also_needs, self._given_design, resolution)

    @property
    def crude_rate(self) -> float:
        return self.deaths / self.years

    @cached_property
    def subsample_sizes(self) -> list[float]:
        """The rows in each subsample, from the smallest. A small cohort has none."""
        deaths = max(_FEWEST_DEATHS_SAMPLED, _DEATHS_A_PARAMETER * self.hazard.size)
        smallest = deaths * max(self.patients, self.rows) / self.deaths
        if self.rows > 60 * smallest:
            return [smallest, self.rows / 12]
        return [smallest] if self.rows > 4 * smallest else []

    @cached_property
    def first_rows(self) -> Parts[Designed]:
        """The smallest subsample, or all rows of a small cohort, in this process."""
        if self.subsample_sizes:
            return gathered(self.designed, self.subsample_sizes[0] / self.rows)
        return self.designed if self.designed.local else gathered(self.designed, 1.0)

    @cached_property
    def apparent_resolution(self) -> float | None:
        """The unit to which times seem to be rounded, where the cohort takes them as exact."""
        if self.resolution is not None or self.records.options.resolution is not None:
            return None
        return apparent_resolution(self.first_rows.whole("A subsample")[0])


def _require_full_rank(part: str, names: list[str], moments: Array) -> None:
    """Refuse a column that is a combination of the constant and those before it. `moments` has the constant first."""
    residual = moments.copy()
    for k in range(len(moments)):
        if residual[k, k] <= 1e-11 * moments[k, k]:
            weights = np.abs(np.linalg.solve(moments[:k, :k], moments[:k, k])) * np.sqrt(moments.diagonal()[:k])
            partners = [names[j - 1] for j in range(1, k) if weights[j] > 1e-5 * np.sqrt(moments[k, k])]
            raise DataError(
                Note(
                    "collinear",
                    "In the {part} part, {column} is {cause}{partners}. Take one of them out of the formula, or merge "
                    "the levels that leave a cell empty.",
                    part=part,
                    column=Coefficient(repr(names[k - 1])),
                    cause="collinear with " if partners else "constant, so collinear with the baseline",
                    partners=Listing([Coefficient(repr(name)) for name in partners]),
                )
            )
        residual -= np.outer(residual[:, k], residual[k] / residual[k, k])
