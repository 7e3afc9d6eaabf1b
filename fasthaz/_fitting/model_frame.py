"""A cohort's complete rows, as the columns of one specification."""

import operator

import numpy as np

from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.histories import changing, joined
from fasthaz._cohort.patients import Designed, Patients, complete_cases, describe_complete_cases
from fasthaz._errors import DataError, collecting_warnings, listing
from fasthaz._files.columns import find_column
from fasthaz._fitting.sandwich import INDEPENDENT, Sampling, require_plain_sampling, with_sampling_weights
from fasthaz._formula.design import Design
from fasthaz._formula.outcome import outcome_notes
from fasthaz._hazards.specification import Specification
from fasthaz._parts import Array, Parts


def with_columns(patients: Patients, design: Design) -> Designed:
    return patients, design.build(patients.frame, list(design.columns().values()))


def _ranges(designed: Designed) -> Array:
    """Each column's least and greatest value, and the mean of a few thousand rows, which only sets the coordinates."""
    rows = []
    for column in designed[1]:
        some = column[:: 1 + 2 * (len(column) // 8000)]
        some = column if some.size and some.min() == some.max() else some
        rows.append([column.min(), column.max(), some.mean()] if some.size else [np.nan] * 3)
    return np.array(rows, float).reshape(-1, 3)


class ModelFrame:
    """`also_needs` names more variables that a row must have, so that rival models are fitted to the same rows.

    A `design` is used as it is, knots and all, so that the coefficients mean what they do in the fit that learnt it.
    """

    def __init__(
        self,
        cohort: Cohort,
        specification: Specification,
        sampling: Sampling = INDEPENDENT,
        also_needs: tuple[str, ...] = (),
        design: Design | None = None,
    ) -> None:
        self.cohort, self.records = cohort, records_of(cohort)
        self.specification, self.sampling = specification, sampling
        if specification.correction is not None and not self.records.has_cumhaz:
            raise DataError(
                "A correction needs each patient's cumulative population hazard. Make the cohort with life_table=, or "
                "with rate= and cumhaz=, the column of the population rate integrated over follow-up."
            )
        if (cluster := sampling.cluster) is not None:
            self.records.parts.gather(lambda patients: find_column(patients.frame, cluster, "cluster="))
            if said := "".join(self.records.parts.gather(changing, [cluster])):
                raise DataError(f"{said}. A patient belongs to one cluster: give that of their first row.")
            also_needs = (*also_needs, cluster)
        if (random := specification.random) is not None:
            require_plain_sampling(sampling)
            find_column(self.records.parts.whole("random=").frame, random, "random=")
        needed = [*specification.variables, *also_needs]
        complete = self.records.parts.derive(joined, [*needed, *filter(None, [sampling.weights])]).derive(
            complete_cases, needed
        )
        self.parts: Parts[Patients] = complete.derive(operator.itemgetter(0))
        if sampling.weights is not None:
            self.parts = with_sampling_weights(self.parts, sampling.weights)
        self.notes = describe_complete_cases(complete.total(operator.itemgetter(1)), int(self.parts.total(len)))
        self.rows, self.patients, self.deaths, self.years = map(float, self.parts.total(Patients.totals))
        if not self.deaths:
            raise DataError(f"No deaths are left to fit: {' '.join(self.notes)} Take that variable out of the formula.")
        with collecting_warnings() as notes:
            self.design, self.deathless = specification.learn(self.parts) if design is None else (design, [])
        present = self.parts.gather(lambda patients: list(patients.frame.columns))[0]
        self.notes += [*notes, *outcome_notes(specification.variables, self.records.options.columns, present)]
        self.designed = self.parts.derive(with_columns, self.design)
        least, most, means = np.array(self.designed.gather(_ranges)).transpose(2, 0, 1)
        least, most = np.nanmin(least, axis=0), np.nanmax(most, axis=0)
        self.extremes, varies = np.column_stack([least, most]), most > least
        self.centre = np.where(varies, np.nanmean(means, axis=0), least)
        self.scale = np.where(varies, most - least, 1.0)
        self.specified_hazard = specification.hazard(self.design, self.centre, self.scale)
        self.hazard = self.specified_hazard.fixed
        self.likelihood = self.hazard.excess.likelihood(self.designed, self.hazard)
        for part, chosen in self.hazard.parts.items():
            names = ["the baseline", *(self.hazard.columns.names[j] for j in chosen)]
            _require_full_rank(part, names, self.likelihood.column_products(chosen))


def _require_full_rank(part: str, names: list[str], moments: Array) -> None:
    residual = moments.copy()
    for k in range(len(moments)):
        if residual[k, k] <= 1e-11 * moments[k, k]:
            weights = np.abs(np.linalg.solve(moments[:k, :k], moments[:k, k])) * np.sqrt(moments.diagonal()[:k])
            partners = [names[j] for j in range(1, k) if weights[j] > 1e-5 * np.sqrt(moments[k, k])]
            cause = f"collinear with {listing(partners)}" if partners else "constant, so collinear with the baseline"
            raise DataError(
                f"In the {part} part, {names[k]!r} is {cause}. Take one of them out of the formula, or merge the "
                "levels that leave a cell empty."
            )
        residual -= np.outer(residual[:, k], residual[k] / residual[k, k])
