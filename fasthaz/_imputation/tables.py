"""What imputation did: who lacks a value, how they fare, and how the imputed values compare with the observed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, subset
from fasthaz._imputation.incomplete import Incomplete
from fasthaz._imputation.variables import Codes, Variable


def missingness(data: Incomplete) -> pd.DataFrame:
    patients, rows = data.patients, list[tuple[str, str, str, float, float]]()
    owners = np.cumsum(patients.is_first) - 1
    died = (np.bincount(owners, patients.event) > 0)[owners]
    early = (np.bincount(owners, patients.event * (patients.time <= 1)) > 0)[owners]
    splits = [("everyone", np.zeros(len(patients), int), [""])]
    splits.append(("outcome", 2 - died.astype(int) - early, ["died in the first year", "died later", "censored"]))
    for variable in data.lacking:
        others = [one for one in data.variables if one is not variable]
        by = [(v.name, np.append(v.groups[0], len(v.groups[1]))[v.codes], [*v.groups[1], "(missing)"]) for v in others]
        for name, groups, labels in splits + by:
            sizes, lacking = (np.bincount(groups, data.people * own, len(labels)) for own in (1, variable.missing))
            rows += [(variable.name, name, *row) for row in zip(labels, sizes, lacking, strict=True) if row[1]]
    table = pd.DataFrame(rows, columns=["variable", "by", "group", "patients", "missing"])
    return table.assign(share=table["missing"] / table["patients"])


def marked(data: Incomplete, variable: Variable) -> Cohort:
    """The cohort, with only a column `value` that says whether the variable is "known" or "missing"."""
    marks = pd.Categorical.from_codes(variable.missing.astype(np.int8), pd.Index(["known", "missing"]))
    return subset(data.cohort, replace(data.patients, frame=pd.DataFrame({"value": marks})))


def shares(data: Incomplete, imputations: Sequence[Codes]) -> pd.DataFrame:
    rows = []
    for variable in data.lacking:
        (groups, labels), people = variable.groups, data.people[variable.missing]
        observed = np.bincount(groups, variable.counts)
        imputed = np.mean([np.bincount(groups[one[variable.name]], people, len(labels)) for one in imputations], axis=0)
        columns = (counts / (counts.sum() or np.nan) for counts in (observed, imputed, observed + imputed))
        rows += [(variable.name, *row) for row in zip(labels, *columns, strict=True)]
    return pd.DataFrame(rows, columns=["variable", "level", "observed", "imputed", "completed"])
