"""The conclusion of a check, in numbers and in words. It is all that a saved model keeps of the check."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fasthaz._measures.check.cells import EVERYONE
from fasthaz._notes import Count, Level, Listing, Note

SIGNIFICANT = 0.01  # A p-value.
MATTERS = 0.01  # A difference in survival.
FITS, SMALL_MISFIT, FAILED, NOT_TESTED = "fits", "small misfit", "fails", "not tested"
UNCHECKED = Note(
    "check_not_saved",
    "Check of fit: none, as this model was saved without one. Check it against a cohort, or fit it again.",
)
_MOST_NAMED = 3


def _group_name(variable: str, group: str) -> Level | str:
    """Name a group, as in "stage = Distant" or "age 85 and over"."""
    if variable == EVERYONE:
        return "all patients"
    is_range = "under " in group or group.endswith(" and over")
    return Level(variable, group, f"{variable} {group}" if is_range else None)


def _years(time: float) -> str:
    return "1 year" if time == 1 else f"{time:g} years"


class Misfit(NamedTuple):
    """The group and the time at which one variable shows the model to be furthest off."""

    variable: str
    group: str
    time: float
    error: float  # The model's survival less the data's.
    deaths: float = np.inf  # On which it rests. A saved model does not keep the count.

    def note(self) -> Note:
        return Note(
            "check_misfit",
            "{size:.3f} too {direction} for {group} after {time}",
            size=abs(self.error),
            direction="high" if self.error > 0 else "low",
            group=_group_name(self.variable, self.group),
            time=_years(self.time),
        )


class Deficit(NamedTuple):
    """A group that has fewer deaths from `start` onwards than the life table alone expects."""

    variable: str
    group: str
    start: float
    ratio: float  # Deaths over those expected: the standardised mortality ratio.
    deaths: float = np.inf  # A saved model does not keep the count.

    def note(self) -> Note:
        return Note(
            "check_deficit",
            "{ratio:.2f} for {group}{when}",
            ratio=self.ratio,
            group=_group_name(self.variable, self.group),
            when=f" beyond {_years(self.start)}" if self.start else "",
        )


@dataclass(frozen=True)
class Verdict:
    """The test of all the cells, the errors that matter, and what to do about them."""

    passed: bool
    statistic: float
    df: float
    p_value: float
    misfits: list[Misfit]  # The largest that the data support is first.
    advice: str
    relative: bool
    sampled: int = 0  # The number of rows that were examined, if not all were.
    deficits: Sequence[Deficit] = ()  # The clearest is first.
    deficit_advice: str = ""  # It is empty if there are no deficits, and stays when small groups are left out.

    @property
    def grade(self) -> str:
        """Return "fits", "small misfit" or "fails"; or "not tested" if the data are too few."""
        if not self.passed:
            return FAILED
        if np.isnan(self.p_value):
            return NOT_TESTED
        return SMALL_MISFIT if self.p_value < SIGNIFICANT else FITS

    @property
    def _survival(self) -> str:
        return "net survival" if self.relative else "survival"

    def _test(self) -> Note:
        test = Note(
            "check_test",
            "chi-squared {statistic:.1f} on {df:.1f} df, {p_value}",
            statistic=self.statistic,
            df=self.df,
            p_value="p < 0.0001" if self.p_value < 1e-4 else f"p = {self.p_value:.2g}",
        )
        if not self.sampled:
            return test
        return Note("check_test_of_sample", "{test}, in a sample of {rows}", test=test, rows=Count(self.sampled, "row"))

    def headline(self) -> Note:
        """State the grade and the test."""
        if self.grade == NOT_TESTED:
            return Note(
                "check_not_tested", "Check of fit: not tested, as the data leave too little to test this model against."
            )
        if self.grade == FAILED:
            return Note("check_failed", "Check of fit: FAILED ({test}).", test=self._test())
        if self.grade == FITS:
            return Note("check_fits", "Check of fit: the model fits ({test}).", test=self._test())
        return Note("check_small_misfit", "Check of fit: small misfit ({test}).", test=self._test())

    def _misfit_list(self) -> Listing:
        return Listing([misfit.note() for misfit in self.misfits[:_MOST_NAMED]], separator="; ")

    def failure_warning(self) -> Note | None:
        """Return the warning that a measure gives if the model fails. Users filter it by its first words."""
        if self.passed:
            return None
        if not self.misfits:
            return Note(
                "check_fails", "The model fails its check, so this result may be wrong. {advice}", advice=self.advice
            )
        return Note(
            "check_fails",
            "The model fails its check, so this result may be wrong. Its {survival} is about {misfits}. {advice}",
            survival=self._survival,
            misfits=self._misfit_list(),
            advice=self.advice,
        )

    def deficit_warning(self) -> Note | None:
        """Return the warning of groups with too few deaths, if there are any."""
        if not self.deficit_advice:
            return None
        ratios = [deficit.note() for deficit in self.deficits[:_MOST_NAMED]]
        return Note(
            "fewer_deaths_than_expected",
            "Some patients have fewer deaths than the life table alone expects: the standardised mortality ratio is "
            "{ratios}. Either the table overstates their other-cause mortality or deaths were missed, so net survival "
            "may be too high, in other groups too. {advice}",
            ratios=Listing(ratios, separator="; ") if ratios else "under 1 for a small group",
            advice=self.deficit_advice,
        )

    def warnings(self) -> list[Note]:
        """Return all that a measure of this model must warn of."""
        return [note for note in (self.failure_warning(), self.deficit_warning()) if note is not None]

    def sentences(self) -> list[str]:
        """Return the headline; where a model that fails is off, and what to try; and any warning of too few deaths."""
        sentences: list[str] = [self.headline()]
        if self.grade == FITS and self.p_value < 0.05:
            template = "Only a p-value under {significant} is taken as a sign of misfit."
            sentences.append(Note("check_threshold", template, significant=SIGNIFICANT))
        if self.grade == SMALL_MISFIT:
            note = Note(
                "check_misfit_is_small",
                "A misfit can be detected, but it is not shown to move {survival} by {matters} in any group.",
                survival=self._survival,
                matters=MATTERS,
            )
            sentences.append(note)
        if self.misfits:
            note = Note(
                "check_misfits",
                "The model fails because its {survival} is about {misfits}.",
                survival=self._survival,
                misfits=self._misfit_list(),
            )
            sentences.append(note)
        if not self.passed:
            sentences.append(self.advice)
        if (deficits := self.deficit_warning()) is not None:
            sentences.append(deficits)
        return sentences

    def without_small_groups(self, min_count: int) -> "Verdict":
        """Leave out the groups that have some deaths, but fewer than `min_count`."""
        return replace(
            self,
            misfits=[misfit for misfit in self.misfits if not 0 < misfit.deaths < min_count],
            deficits=[deficit for deficit in self.deficits if not 0 < deficit.deaths < min_count],
        )

    def saved(self, min_count: int) -> dict[str, Any]:
        """Return the verdict in JSON's types, with no count of deaths and no small group."""
        public = self.without_small_groups(min_count)
        return {
            "passed": self.passed,
            "statistic": self.statistic,
            "df": self.df,
            "p_value": self.p_value,
            "misfits": [misfit[:-1] for misfit in public.misfits[:_MOST_NAMED]],
            "advice": str(self.advice),
            "relative": self.relative,
            "sampled": self.sampled,
            "deficits": [deficit[:-1] for deficit in public.deficits[:_MOST_NAMED]],
            "deficit_advice": str(self.deficit_advice),
        }

    @classmethod
    def loaded(cls, saved: dict[str, Any]) -> "Verdict":
        """Read what `saved` wrote. Files of the second format have no deficits."""

        def fields(rows: Sequence[Any]) -> list[tuple[str, str, float, float]]:
            return [(str(variable), str(group), float(time), float(size)) for variable, group, time, size in rows]

        return cls(
            passed=bool(saved["passed"]),
            statistic=float(saved["statistic"]),
            df=float(saved["df"]),
            p_value=float(saved["p_value"]),
            misfits=[Misfit(*row) for row in fields(saved["misfits"])],
            advice=str(saved["advice"]),
            relative=bool(saved["relative"]),
            sampled=int(saved["sampled"]),
            deficits=[Deficit(*row) for row in fields(saved.get("deficits", []))],
            deficit_advice=str(saved.get("deficit_advice", "")),
        )


def as_paragraph(sentences: Sequence[str]) -> str:
    """Wrap sentences for a terminal, with all but the first line indented."""
    wrapped = [
        textwrap.fill(sentence, 110, initial_indent="  " if k else "", subsequent_indent="  ", break_on_hyphens=False)
        for k, sentence in enumerate(sentences)
    ]
    return "\n".join(wrapped)


def as_html(sentences: Sequence[str]) -> str:
    """Write sentences as one paragraph of HTML, with the first in bold."""
    return f"<p><strong>{html.escape(sentences[0])}</strong> {html.escape(' '.join(sentences[1:]))}</p>"
