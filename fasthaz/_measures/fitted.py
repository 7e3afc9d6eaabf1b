"""An estimate with the patients that it was fitted to: what every measure starts from."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of, require_cohort
from fasthaz._cohort.conditions import Condition, compared_values
from fasthaz._cohort.episodes import patient_numbers
from fasthaz._cohort.follow_up import non_negative
from fasthaz._cohort.histories import changing, first_rows, joined, warn_of_first_rows, with_patients
from fasthaz._cohort.patients import Patients
from fasthaz._errors import DataError, warn
from fasthaz._files.columns import find_column, matching_columns
from fasthaz._files.files import Source, as_parts
from fasthaz._fitting.estimate import Estimate, fingerprint
from fasthaz._fitting.sandwich import cluster_codes, with_sampling_weights
from fasthaz._measures.check.result import Check, Verdict, verdict_of
from fasthaz._measures.check.run import run_check
from fasthaz._measures.clusters import is_of_clusters
from fasthaz._measures.population import usable
from fasthaz._measures.subgroups import warn_of_outside_columns, warn_of_unknown_levels
from fasthaz._parts import Parts

Data = Cohort | Source | None


@dataclass(frozen=True)
class Fitted:
    estimate: Estimate
    cohort: Cohort | None = None  # A saved model has neither this nor the parts.
    parts: Parts[Patients] | None = None  # The rows that were fitted, with any sampling weights.
    saved_fingerprint: str = ""
    saved_verdict: Verdict | None = None
    said: set[str] = field(default_factory=set, init=False, compare=False)  # The warnings that are raised only once.
    rows_need: tuple[str, ...] = ()  # Its rivals' variables, which the fitted rows had to have too.

    @cached_property
    def fingerprint(self) -> str:
        return self.saved_fingerprint if self.parts is None else fingerprint(self.parts)

    def require_cohort(self, purpose: str, remedy: str = "Fit it to the cohort again.") -> Cohort:
        if self.cohort is None:
            raise DataError(f"{purpose} needs the patients, and a saved model holds no patients. {remedy}")
        return self.cohort

    def warn_if_untrusted(self) -> None:
        if not self.estimate.converged:
            warn("This model's fit has not converged, so nothing computed from it can be trusted.")

    @cached_property
    def own_check(self) -> Check | None:
        """Of the fitted rows. It is made on first use, so that a fit does not pay for it."""
        if self.parts is None:
            return None if self.saved_verdict is None else Check(self.saved_verdict)
        return run_check(self.estimate, self.parts, self.estimate.sampling.cluster)

    @property
    def verdict(self) -> Verdict | None:
        return None if self.own_check is None else verdict_of(self.own_check)

    def check(self, data: Cohort | None, by: Sequence[str], all_rows: bool) -> Check:
        estimate, cluster = self.estimate, self.estimate.sampling.cluster
        self.warn_if_untrusted()
        if data is None and not by and not all_rows and self.own_check is not None:
            return self.own_check
        cohort = self.require_cohort("A new check", "Give a Cohort as data=.") if data is None else require_cohort(data)
        records = records_of(cohort)
        if records.is_relative != estimate.relative:
            raise DataError(
                f"This is a model of {'excess' if estimate.relative else 'overall'} mortality, so make the cohort "
                f"{'with' if estimate.relative else 'without'} life_table= or rate=."
            )
        if estimate.hazard.correction is not None and not records.has_cumhaz:
            raise DataError("A corrected model is checked on a cohort made with life_table=, or with cumhaz=.")
        # The fitted rows were joined wherever the model's own variables agree.
        as_fitted = data is None and not any(records.parts.gather(changing, by))
        parts = self.parts if as_fitted and self.parts is not None else self._patients_in(cohort)
        parts = parts.derive(joined, [*estimate.design.variables, *by])
        columns = parts.gather(lambda patients: patients.frame.iloc[:0])[0]
        by = [find_column(columns, name, "by=") for name in by]
        cluster = cluster if cluster is not None and matching_columns(columns, cluster) else None
        parts = usable(parts, [*estimate.specification.variables, *([] if cluster is None else [cluster])])
        own = data is None or (
            np.isclose(parts.total(Patients.size), estimate.patients) and fingerprint(parts) == self.fingerprint
        )
        parts = usable(parts, by)
        found = [] if cluster is None else parts.gather(lambda one, name: cluster_codes(one, name)[1][:2], cluster)
        if len(set().union(*found)) < 2:
            cluster = None  # One hospital's patients are checked as they are.
        if not parts.total(lambda patients: patients.event.sum()):
            raise DataError("No deaths are left to check the model against. Look at data= and by=.")
        return run_check(estimate, parts, cluster, by, own, all_rows)

    def warn_of_misfit(self, whose: str = "") -> None:
        """Once, if the model fails its check."""
        if "misfit" not in self.said:
            verdict = self.verdict
            self.excuse_misfit()
            if verdict is not None and not verdict.passed:
                warn(whose + verdict.warning())

    def excuse_misfit(self) -> None:
        """Let measures neither run the check nor warn of it, where it is shown anyway or the model is only a step."""
        self.said.add("misfit")

    def members(
        self,
        data: Data = None,
        where: Condition | None = None,
        by: Sequence[str] = (),
        with_correction: bool = False,
        first_only: bool = False,
    ) -> Parts[Patients]:
        """Those of `data`, or of the fit, who meet `where` and have every variable.

        `first_only` keeps one row a patient, as an average needs.
        """
        self.warn_if_untrusted()
        parts, variables = self.parts if data is None else self._patients_in(data), self.estimate.hazard_variables
        if parts is None:
            raise DataError("A saved model holds no patients. Give them with data=.")
        needed = list(dict.fromkeys([*variables, *self.estimate.design.variables * with_correction]))
        if first_only:
            as_given = parts if data is not None or self.cohort is None else records_of(self.cohort).parts
            warn_of_first_rows(as_given, [*needed, *by, *compared_values(where)])
            parts = parts.derive(first_rows)
        elif data is not None:
            parts = parts.derive(joined, [*needed, *by, *compared_values(where)])
        warn_of_unknown_levels(parts, where)
        members = usable(parts, needed, where)
        named = [name for name in (*by, *compared_values(where)) if not is_of_clusters(self.estimate, name)]
        warn_of_outside_columns(parts, named, variables)
        return members

    def _patients_in(self, data: Cohort | Source) -> Parts[Patients]:
        """They carry the weights that the fit used, where they have the columns."""
        column, name = self.estimate.weights_column, self.estimate.sampling.weights

        def as_patients(frame: pd.DataFrame) -> Patients:
            named, unknown = [] if column is None else matching_columns(frame, column), np.full(len(frame), np.nan)
            weights = non_negative(frame, named[0], "weight", Counter()) if named else None
            rows = Patients(frame, unknown, unknown, weights=weights)
            if self.estimate.id_column is None or not (ids := matching_columns(frame, self.estimate.id_column)):
                return rows
            patient = patient_numbers(frame, ids[0])
            return with_patients(rows.take(np.argsort(patient, kind="stable")), np.sort(patient))

        if isinstance(data, Cohort):
            parts = records_of(data).parts
        else:
            variables = [*self.estimate.design.variables, *self.estimate.considered]
            parts = as_parts(data, Counter(), list(dict.fromkeys(variables))).derive(as_patients)
        sampled = name is not None and parts.gather(lambda patients: matching_columns(patients.frame, name))[0]
        return with_sampling_weights(parts, str(name)) if sampled else parts
