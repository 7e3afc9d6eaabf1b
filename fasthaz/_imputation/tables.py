"""Tabulate what imputation did: who lacks a value, and how the imputed values compare with the observed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, subset
from fasthaz._imputation.diagnostics import outcome_groups
from fasthaz._imputation.incomplete import Incomplete
from fasthaz._imputation.variables import Codes, Variable
from fasthaz._parts import Integers


def missingness(data: Incomplete) -> pd.DataFrame:
    """Count who lacks each variable: overall, by outcome, and by each of the other variables."""
    common: list[tuple[str, Integers, list[str]]] = [
        ("everyone", np.zeros(len(data.patients), int), [""]),
        ("outcome", outcome_groups(data.patients), ["died in the first year", "died later", "censored"]),
    ]
    rows = []
    for variable in data.lacking:
        others = [other for other in data.predictors if other is not variable]
        groupings = [(other.name, other.group_of_row(), [*other.groups[1], "(missing)"]) for other in others]
        for name, group, labels in common + groupings:
            sizes = np.bincount(group, data.people, len(labels))
            missing = np.bincount(group, data.people * variable.missing, len(labels))
            rows += [(variable.name, name, labels[k], sizes[k], missing[k]) for k in np.flatnonzero(sizes)]
    table = pd.DataFrame(rows, columns=["variable", "by", "group", "patients", "missing"])
    return table.assign(share=table["missing"] / table["patients"])


def marked_cohort(data: Incomplete, variable: Variable) -> Cohort:
    """Return the cohort with only a column `value`, which says whether the variable is "known" or "missing"."""
    marks = pd.Categorical.from_codes(variable.missing.astype(np.int8), pd.Index(["known", "missing"]))
    return subset(data.cohort, replace(data.patients, frame=pd.DataFrame({"value": marks})))


def shares(data: Incomplete, imputations: Sequence[Codes]) -> pd.DataFrame:
    """Give each level's share of the observed values, of the imputed values and of both."""
    rows = []
    for variable in data.lacking:
        group, labels = variable.groups
        people = data.people[variable.missing]
        observed = np.bincount(group, variable.counts)
        each = [np.bincount(group[cells[variable.name]], people, len(labels)) for cells in imputations]
        imputed = np.mean(each, axis=0)
        columns = (counts / (counts.sum() or np.nan) for counts in (observed, imputed, observed + imputed))
        rows += [(variable.name, *row) for row in zip(labels, *columns, strict=True)]
    return pd.DataFrame(rows, columns=["variable", "level", "observed", "imputed", "completed"])
