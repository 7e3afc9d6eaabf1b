"""`Check`: a verdict on a fit, with its table and its words."""

import html
import textwrap
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fasthaz._errors import DataError
from fasthaz._measures.check.cells import EVERYONE

SIGNIFICANT, MATTERS = 0.01, 0.01  # A p-value, and a difference in survival.
FAILS = "The model fails its check"  # pyproject.toml filters the warning by these words.
UNCHECKED = "Check of fit: none, as this model was saved without one. Check it against a cohort, or fit it again."
_MOST_NAMED = 3


class Misfit(NamedTuple):
    """Where one variable's groups show the model to be furthest off."""

    variable: str
    group: str
    time: float
    error: float  # The model's survival less the data's.
    deaths: float = np.inf  # That it rests on. A saved model does not keep the count.

    def __str__(self) -> str:
        is_range = "under " in self.group or self.group.endswith(" and over")
        whom = (
            "all patients" if self.variable == EVERYONE else f"{self.variable}{' ' if is_range else ' = '}{self.group}"
        )
        direction = "high" if self.error > 0 else "low"
        return f"{abs(self.error):.3f} too {direction} for {whom} after {self.time:g} year{'s' * (self.time != 1)}"


@dataclass(frozen=True)
class Verdict:
    """What a saved model keeps."""

    passed: bool
    statistic: float
    df: float
    p_value: float
    misfits: list[Misfit]  # The surest first.
    advice: str
    relative: bool
    sampled: int = 0  # The rows that were examined, if not all were.

    def headline(self) -> str:
        if np.isnan(self.p_value):
            return "Check of fit: not tested, as the data leave too little to test this model against."
        p_value = "p < 0.0001" if self.p_value < 1e-4 else f"p = {self.p_value:.2g}"
        test = f"chi-squared {self.statistic:.1f} on {self.df:.1f} df, {p_value}"
        test += f", in a sample of {self.sampled:,} rows" * bool(self.sampled)
        if not self.passed:
            return f"Check of fit: FAILED ({test})."
        small = f" A misfit can be detected, but it is not shown to move {self._survival} by {MATTERS} in any group."
        return f"Check of fit: passed ({test})." + small * (self.p_value < SIGNIFICANT)

    @property
    def _survival(self) -> str:
        return "net survival" if self.relative else "survival"

    def sentences(self) -> list[str]:
        """The headline; then, if the model fails, where it is off and what to try."""
        if self.passed:
            return [self.headline()]
        places = "; ".join(map(str, self.misfits[:_MOST_NAMED]))
        return [self.headline(), *[f"Its {self._survival} is about {places}."] * bool(places), self.advice]

    def warning(self) -> str:
        return " ".join([f"{FAILS}, so this result may be wrong.", *self.sentences()[1:]])

    def without_small_groups(self, min_count: int) -> "Verdict":
        return replace(self, misfits=[misfit for misfit in self.misfits if not 0 < misfit.deaths < min_count])

    def saved(self, min_count: int) -> dict[str, Any]:
        named = self.without_small_groups(min_count).misfits[:_MOST_NAMED]
        return asdict(self) | {"misfits": [misfit[:-1] for misfit in named]}

    @classmethod
    def loaded(cls, saved: dict[str, Any]) -> "Verdict":
        misfits = [Misfit(str(name), str(group), float(t), float(error)) for name, group, t, error in saved["misfits"]]
        test = float(saved["statistic"]), float(saved["df"]), float(saved["p_value"])
        return cls(
            bool(saved["passed"]), *test, misfits, str(saved["advice"]), bool(saved["relative"]), int(saved["sampled"])
        )


def as_paragraph(sentences: list[str]) -> str:
    return "\n".join(
        textwrap.fill(one, 110, initial_indent="  " * bool(k), subsequent_indent="  ", break_on_hyphens=False)
        for k, one in enumerate(sentences)
    )


def as_html(sentences: list[str]) -> str:
    return f"<p><strong>{html.escape(sentences[0])}</strong> {html.escape(' '.join(sentences[1:]))}</p>"


class Check:
    """Whether a model fits some patients, made by `Model.check`. Print it for the verdict in words."""

    __module__ = "fasthaz"

    def __init__(self, verdict: Verdict, tables: tuple[pd.DataFrame, pd.DataFrame] | None = None) -> None:
        self._verdict, self._tables = verdict, tables

    @property
    def passed(self) -> bool:
        """False only if p is under 0.01, and some group's net survival is clearly off, by 0.01 or more."""
        return self._verdict.passed

    @property
    def p_value(self) -> float:
        """Of the one test of all the cells. NaN if the data are too few to test the model."""
        return self._verdict.p_value

    @property
    def statistic(self) -> float:
        return self._verdict.statistic

    @property
    def df(self) -> float:
        return self._verdict.df

    def _table(self, which: int) -> pd.DataFrame:
        if self._tables is None:
            raise DataError("A saved model keeps its verdict, but no table. For that, run check(data=cohort).")
        return self._tables[which].copy()

    @property
    def table(self) -> pd.DataFrame:
        """One row for each `variable`, `group` and band of time, from `start` to `end`.

        Of the `deaths`, `observed` are due to the disease, where the model `expected` so many. `ratio` is the data's
        excess hazard over the model's, with 95% limits. `survival_error` is the model's net survival at `end`, less
        the data's.
        """
        return self._table(0)

    @property
    def by_variable(self) -> pd.DataFrame:
        """Each variable's own part of the test, and the group and time at which the model is most surely off."""
        return self._table(1)

    def __repr__(self) -> str:
        words = as_paragraph(self._verdict.sentences())
        if self._tables is None:
            return words
        return f"{words}\n\n{self._shown().to_string(index=False)}"

    def _shown(self) -> pd.DataFrame:
        formats = {"statistic": "{:.1f}", "df": "{:.1f}", "p_value": "{:.4f}", "time": "{:g}"}
        table = self.by_variable
        for name, form in (formats | {"survival_error": "{:+.3f}"}).items():
            table[name] = ["" if np.isnan(value) else form.format(value) for value in table[name]]
        return table.replace({"p_value": {"0.0000": "<0.0001"}})

    def _repr_html_(self) -> str:
        return as_html(self._verdict.sentences()) + ("" if self._tables is None else self._shown().to_html(index=False))


def verdict_of(check: Check) -> Verdict:
    """What a check holds, for the rest of fasthaz."""
    return check._verdict
