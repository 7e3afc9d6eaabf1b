"""An estimate with the patients that it was fitted to, from which every measure starts."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of, require_cohort
from fasthaz._cohort.conditions import Condition, compared_values
from fasthaz._cohort.follow_up import non_negative
from fasthaz._cohort.histories import changing, first_rows, joined, patient_numbers, warn_of_first_rows, with_patients
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, warn
from fasthaz._files.columns import find_column, matching_columns, name_key
from fasthaz._files.files import Source, as_parts
from fasthaz._fitting.estimate import Estimate, fingerprint
from fasthaz._fitting.sandwich import cluster_codes, with_sampling_weights
from fasthaz._formula.terms import variables_of
from fasthaz._measures.check.result import Check, verdict_of
from fasthaz._measures.check.run import run_check
from fasthaz._measures.check.verdict import Verdict
from fasthaz._measures.clusters import is_cluster_column
from fasthaz._measures.new_patients import Declaration
from fasthaz._measures.subgroups import usable, warn_of_outside_columns, warn_of_unknown_levels, with_memberships
from fasthaz._notes import Note
from fasthaz._parts import Parts

Data = Cohort | Source | None


def _without_follow_up(frame: pd.DataFrame, weights_column: str | None, id_column: str | None) -> Patients:
    """Turn a plain frame into patients. The fit's columns of weights and ids apply if the frame has them."""
    weights = None
    if weights_column is not None and matching_columns(frame, weights_column):
        weights = non_negative(frame, matching_columns(frame, weights_column)[0], "weight", Counter())
    unknown = np.full(len(frame), np.nan)
    rows = Patients(frame, unknown, unknown, weights=weights)
    if id_column is None or not matching_columns(frame, id_column):
        return rows
    patient = patient_numbers(frame, matching_columns(frame, id_column)[0])
    return with_patients(rows.take(np.argsort(patient, kind="stable")), np.sort(patient))


def _columns_of(parts: Parts[Patients]) -> pd.DataFrame:
    """Return a frame with the patients' columns and no rows."""
    empty_frames: list[pd.DataFrame] = parts.gather(lambda patients: patients.frame.iloc[:0])
    return empty_frames[0]


@dataclass(frozen=True)
class Fitted:
    """An estimate and its patients. A saved model has no patients, and keeps a few facts about them instead."""

    estimate: Estimate
    cohort: Cohort | None = None
    parts: Parts[Patients] | None = None  # The rows that were fitted, with any sampling weights.
    saved_fingerprint: str = ""
    saved_verdict: Verdict | None = None
    warned_of: set[str] = field(default_factory=set, init=False, compare=False)  # These are raised only once.
    rows_need: tuple[str, ...] = ()  # The variables of other candidate models, which the fitted rows had to have too.
    saved_declaration: Declaration | None = None

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the fitted follow-up, which tells whether two likelihoods can be compared."""
        return self.saved_fingerprint if self.parts is None else fingerprint(self.parts)

    @property
    def declaration(self) -> Declaration:
        """How to read the ages, dates and life-table strata of new patients."""
        if self.cohort is not None:
            return Declaration.of(records_of(self.cohort).options)
        return self.saved_declaration or Declaration().overridden(age=self.estimate.age_column)

    def require_cohort(self, purpose: str, remedy: str = "Fit it to the cohort again.") -> Cohort:
        """Return the fitted cohort, or refuse a saved model."""
        if self.cohort is None:
            raise DataError(f"{purpose} needs the patients, and a saved model holds no patients. {remedy}")
        return self.cohort

    def warn_if_untrusted(self) -> None:
        """Warn if the fit did not converge."""
        if not self.estimate.converged:
            warn(Note("untrusted", "This model's fit has not converged, so nothing computed from it can be trusted."))

    @cached_property
    def own_check(self) -> Check | None:
        """The check of fit on the fitted rows. It is made on first use, so that a fit does not pay for it."""
        if self.parts is None:
            return None if self.saved_verdict is None else Check(self.saved_verdict)
        return run_check(self.estimate, self.parts, self.estimate.sampling.cluster)

    @property
    def verdict(self) -> Verdict | None:
        """The outcome of `own_check`."""
        return None if self.own_check is None else verdict_of(self.own_check)

    def _require_comparable(self, cohort: Cohort) -> None:
        """Refuse a cohort that lacks the expected mortality that the model needs, or has some that it does not."""
        records = records_of(cohort)
        if self.estimate.relative and not records.is_relative:
            raise DataError("This is a model of excess mortality, so make the cohort with life_table= or rate=.")
        if records.is_relative and not self.estimate.relative:
            raise DataError("This is a model of overall mortality, so make the cohort without life_table= or rate=.")
        if self.estimate.hazard.correction is not None and not records.has_cumhaz:
            raise DataError("A corrected model is checked on a cohort made with life_table=, or with cumhaz=.")

    def check(self, data: Cohort | None, by: Sequence[str], all_rows: bool) -> Check:
        """Check the fit on the fitted rows or on another cohort, by the model's variables and by any more in `by`."""
        estimate = self.estimate
        self.warn_if_untrusted()
        if data is None and not by and not all_rows and self.own_check is not None:
            return self.own_check
        cohort = self.require_cohort("A new check", "Give a Cohort as data=.") if data is None else require_cohort(data)
        self._require_comparable(cohort)

        # A patient's fitted rows were joined wherever the model's variables agree, which loses any change in `by`.
        can_reuse_rows = data is None and not any(records_of(cohort).parts.gather(changing, by))
        parts = self.parts if can_reuse_rows and self.parts is not None else self._patients_in(cohort)
        parts = parts.derive(joined, [*estimate.design.variables, *by])
        columns = _columns_of(parts)
        by = [find_column(columns, name, "by=") for name in by]
        cluster = estimate.sampling.cluster
        if cluster is not None and not matching_columns(columns, cluster):
            cluster = None
        parts = usable(parts, [*estimate.specification.variables, *([] if cluster is None else [cluster])])
        were_fitted = data is None or (
            np.isclose(parts.total(Patients.size), estimate.patients) and fingerprint(parts) == self.fingerprint
        )
        parts = usable(parts, by)
        if cluster is not None:
            some_clusters = parts.gather(lambda patients, name: cluster_codes(patients, name)[1][:2], cluster)
            if len(set().union(*some_clusters)) < 2:
                cluster = None  # One hospital's patients are checked as they are.
        if not parts.total(lambda patients: patients.event.sum()):
            raise DataError("No deaths are left to check the model against. Look at data= and by=.")
        return run_check(estimate, parts, cluster, by, were_fitted, all_rows)

    def warn_of_misfit(self, title: str = "") -> None:
        """Warn, the first time only, of what the model's check found. `title` goes before each warning."""
        if "misfit" in self.warned_of:
            return
        verdict = self.verdict
        self.excuse_misfit()
        for warning in [] if verdict is None else verdict.warnings():
            warn(Note("misfit", "{title}{warning}", title=title, warning=warning) if title else warning)

    def excuse_misfit(self) -> None:
        """Let measures neither run the check nor warn of it, where it is shown anyway or the model is only a step."""
        self.warned_of.add("misfit")

    def needed_variables(self, frame: pd.DataFrame, with_correction: bool, optional: Collection[str] = ()) -> list[str]:
        """List the variables that each row of `frame` must have.

        `optional` holds the keys of those that will be set for everyone. The frame need not have such a column.
        """
        needed = [
            name
            for name in self.estimate.hazard_variables
            if name_key(name) not in optional or matching_columns(frame, name)
        ]
        if with_correction:
            needed += variables_of(self.estimate.design.terms.get("correction", ()))
        return list(dict.fromkeys(needed))

    def members(
        self,
        data: Data = None,
        where: Condition | None = None,
        by: Sequence[str] = (),
        with_correction: bool = False,
        first_only: bool = False,
        scenario_conditions: Mapping[str, Condition] | None = None,
        optional: Collection[str] = (),
    ) -> Parts[Patients]:
        """Return the patients of `data`, or by default of the fit, who meet `where` and have every variable.

        `first_only` keeps one row for each patient, as an average needs. Each of `scenario_conditions` adds a column
        that marks those who meet it.
        """
        self.warn_if_untrusted()
        parts = self.parts if data is None else self._patients_in(data)
        if parts is None:
            raise DataError("A saved model holds no patients. Give them with data=.")
        needed = self.needed_variables(_columns_of(parts) if optional else pd.DataFrame(), with_correction, optional)
        conditions = [where, *(scenario_conditions or {}).values()]
        choosing = [*by, *(name for condition in conditions for name in compared_values(condition))]
        if first_only:
            as_given = parts if data is not None or self.cohort is None else records_of(self.cohort).parts
            warn_of_first_rows(as_given, [*needed, *choosing])
            parts = parts.derive(first_rows)
        elif data is not None:
            parts = parts.derive(joined, [*needed, *choosing])
        for condition in conditions:
            warn_of_unknown_levels(parts, condition)
        members = usable(with_memberships(parts, scenario_conditions or {}), needed, where)
        choosing = [name for name in choosing if not is_cluster_column(self.estimate, name)]
        warn_of_outside_columns(parts, choosing, self.estimate.hazard_variables)
        return members

    def _patients_in(self, data: Cohort | Source) -> Parts[Patients]:
        """Read a cohort or a plain frame. The patients carry the fit's weights, where they have those columns."""
        estimate = self.estimate
        if isinstance(data, Cohort):
            parts = records_of(data).parts
        else:
            variables = list(dict.fromkeys([*estimate.design.variables, *estimate.considered]))
            frames = as_parts(data, Counter(), variables)
            parts = frames.derive(_without_follow_up, estimate.weights_column, estimate.id_column)
        sampling_weights = estimate.sampling.weights
        if sampling_weights is not None and matching_columns(_columns_of(parts), sampling_weights):
            return with_sampling_weights(parts, sampling_weights)
        return parts
