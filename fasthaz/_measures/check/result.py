"""`Check` is the verdict on a fit, with its tables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from fasthaz._errors import DataError
from fasthaz._measures.check.verdict import Verdict, as_html, as_paragraph

_FORMATS = {"statistic": "{:.1f}", "df": "{:.1f}", "p_value": "{:.4f}", "time": "{:g}", "survival_error": "{:+.3f}"}


class Tables(NamedTuple):
    cells: pd.DataFrame
    by_variable: pd.DataFrame


class Check:
    """The result of `Model.check`, which says whether a model fits some patients. Print it for the verdict in words.

    Examples
    --------
    >>> cohort = fh.simulate("PH", 1000, seed=1)
    >>> check = fh.fit(cohort, "agec + sex + w", structure="PH").check()
    >>> check.grade, check.passed
    ('fits', True)
    """

    __module__ = "fasthaz"

    def __init__(self, verdict: Verdict, tables: Tables | None = None) -> None:
        self._verdict = verdict
        self._tables = tables

    @property
    def grade(self) -> str:
        """The verdict in words: "fits", "small misfit" or "fails". It is "not tested" if the data are too few.

        A model fits if p is 0.01 or more. Below that it fails if some group's net survival is clearly off by 0.01 or
        more, and otherwise has a small misfit.
        """
        return self._verdict.grade

    @property
    def passed(self) -> bool:
        """False if the model fails, which needs both a p under 0.01 and a misfit that is large enough to matter."""
        return self._verdict.passed

    @property
    def p_value(self) -> float:
        """The p-value of the one test of all the cells. It is NaN if the data are too few to test the model."""
        return self._verdict.p_value

    @property
    def statistic(self) -> float:
        """The chi-squared statistic of that test."""
        return self._verdict.statistic

    @property
    def df(self) -> float:
        """The degrees of freedom of that test, which need not be a whole number."""
        return self._verdict.df

    def _require_tables(self) -> Tables:
        if self._tables is None:
            raise DataError("A saved model keeps its verdict, but no table. For that, run check(data=cohort).")
        return self._tables

    @property
    def table(self) -> pd.DataFrame:
        """A table with one row for each `variable`, `group` and band of time, from `start` to `end`.

        Of the `deaths`, `observed` are due to the disease, where the model `expected` so many. `ratio` is the data's
        excess hazard over the model's, with 95% limits. `survival_error` is the model's net survival at `end`, less
        the data's.
        """
        return self._require_tables().cells.copy()

    @property
    def by_variable(self) -> pd.DataFrame:
        """A table of each variable's part of the test, and of the largest error that the data support in its groups."""
        return self._require_tables().by_variable.copy()

    def _formatted(self) -> pd.DataFrame:
        table = self.by_variable
        for name, form in _FORMATS.items():
            table[name] = ["" if np.isnan(value) else form.format(value) for value in table[name]]
        return table.replace({"p_value": {"0.0000": "<0.0001"}})

    def __repr__(self) -> str:
        words = as_paragraph(self._verdict.sentences())
        if self._tables is None:
            return words
        return f"{words}\n\n{self._formatted().to_string(index=False)}"

    def _repr_html_(self) -> str:
        words = as_html(self._verdict.sentences())
        if self._tables is None:
            return words
        return words + self._formatted().to_html(index=False)


def verdict_of(check: Check) -> Verdict:
    """Return the verdict that a check holds, for the rest of fasthaz."""
    return check._verdict
