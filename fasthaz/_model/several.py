"""`SeveralFits`: the one type behind averaged models, imputed models and fits by group."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from fasthaz._measures.fitted import Fitted
from fasthaz._measures.pooling import on_scale
from fasthaz._model.any_model import AnyModel
from fasthaz._model.assessment import Assessment
from fasthaz._model.combining import Rule, Stacking
from fasthaz._model.file_format import Content
from fasthaz._progress import progress_bar
from fasthaz._signatures import options_of

Variables = str | Sequence[str] | None
Result = TypeVar("Result")
Options = Mapping[str, Any]


class SeveralFits(AnyModel):
    """Several fits answer as one model: each question is put to every member, and a rule combines the answers.

    A member may itself be several fits, as when each imputation's candidate models are averaged.
    """

    _kind: str  # Its name in a saved file.

    def _members(self) -> list[AnyModel]:
        raise NotImplementedError

    def _rule(self) -> Rule:
        raise NotImplementedError

    def _own_content(self) -> Content:
        """Return what its file holds beside the members."""
        raise NotImplementedError

    def _options_by_member(self, options: Options) -> dict[int, Options]:
        """Return the options that each member is given, by its position."""
        return dict.fromkeys(range(len(self._members())), options)

    def _ask(
        self, question: Callable[..., Result], options: Mapping[int, Options] | None = None, progress: bool = False
    ) -> dict[int, Result]:
        """Return `question(member, **options)` for each member, by its position."""
        members = self._members()
        if options is None:
            options = {k: {} for k in range(len(members))}
        answers: dict[int, Result] = {}

        with progress_bar("Working through the fits", len(options), progress) as advance:

            def answer(member: AnyModel, own_options: Options) -> Result:
                # With nothing to impute, every imputation has the same fit, which need answer only once.
                if id(member) not in answers:
                    answers[id(member)] = question(member, **own_options)
                advance(1)
                return answers[id(member)]

            return self._rule().run({k: partial(answer, members[k], own) for k, own in options.items()})

    def _measured(self, measure: Callable[..., pd.DataFrame], options: Options | None = None) -> pd.DataFrame:
        return self._rule().frames(self._ask(lambda member: member._measured(measure, options)))

    @property
    def models(self) -> list[Any]:
        """The members, each of which is a model in its own right."""
        return list(self._members())

    @property
    def warnings(self) -> list[str]:
        """The warnings that any of the fits raised."""
        return self._rule().notes({k: member.warnings for k, member in enumerate(self._members())})

    @options_of(Assessment.check)
    def check(self, **options: Any) -> Any:
        """Check the first member, which stands for the others: the best model, or the fit to the first imputation.

        Parameters
        ----------
        data, by, all_rows
            These are as for `Model.check`.

        Returns
        -------
        Check

        Examples
        --------
        >>> best = fh.select(fh.simulate("PH", 1000, seed=1), "agec + w", baseline="weibull")
        >>> best.averaged().check().p_value == best.check().p_value
        True
        """
        return self._members()[0].check(**options)

    @options_of(Assessment.explained_variation)
    def explained_variation(self, until: float | None = None, *, progress: bool = False, **options: Any) -> Any:
        """Find each member's RE_w, and combine them.

        Parameters
        ----------
        until, progress, **options
            These are as for `Model.explained_variation`.

        Returns
        -------
        object
            It has `summary`, `cumulative` and `local`, as an `ExplainedVariation` does. For fits by group it is also
            a dict of each group's result. Otherwise it has the pooled `estimate`, `lower` and `upper`.

        Examples
        --------
        >>> fits = fh.fit_by_group(fh.simulate("PH", 2000, seed=1), "agec", by="sex", structure="PH")
        >>> list(fits.explained_variation().summary()["sex"])
        [0, 1]
        """
        by_member = self._options_by_member(options)
        results = self._ask(lambda member, **own: member.explained_variation(until, **own), by_member, progress)
        return self._rule().explained(results, options.get("level", 0.95))

    @options_of(Assessment.explained_variation)
    def explained_by_variable(
        self,
        base: Variables = None,
        *,
        variables: Variables | Mapping[str, Variables] = None,
        progress: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Make each member's `Model.explained_by_variable`, and combine the tables.

        Parameters
        ----------
        base, variables, progress, **options
            These are as for `Model.explained_by_variable`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> fits = fh.fit_by_group(fh.simulate("PH", 2000, seed=1), "agec", by="sex", structure="PH")
        >>> list(fits.explained_by_variable().columns[:3])
        ['sex', 'model', 'variable']
        """
        by_member = self._options_by_member({**options, "variables": variables})
        tables = self._ask(lambda member, **own: member.explained_by_variable(base, **own), by_member, progress)
        return self._rule().explained_frames(tables, options.get("level", 0.95))

    def random_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Make each member's `Model.random_effects`, and combine the tables.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> frame = fh.simulate("PH", 2000, seed=1).data.assign(hospital=np.arange(2000) % 8)
        >>> cohort = fh.Cohort(frame, time="time", event="dead")
        >>> fits = fh.fit_by_group(cohort, by="sex", structure="PH", baseline="weibull", random="hospital")
        >>> len(fits.random_effects())
        16
        """
        tables = self._ask(lambda member: on_scale(member.random_effects(level=level), "linear", level))
        return self._rule().frames(tables)

    def _fits(self) -> list[Fitted]:
        return [fitted for member in self._members() for fitted in member._fits()]

    def _saved_fits(self) -> list[Fitted]:
        return [fitted for member in self._members() for fitted in member._saved_fits()]

    def _content(self, min_count: int, in_full: bool = True) -> Content:
        # Where results are pooled, the first member's check stands for them all.
        is_stacked = isinstance(self._rule(), Stacking)
        options = {k: {"in_full": in_full and (is_stacked or k == 0)} for k in range(len(self._members()))}
        members = self._ask(lambda member, **own: member._content(min_count, **own), options)
        return {"kind": self._kind, **self._own_content(), "members": list(members.values())}


def combine(model: AnyModel, analysis: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
    """Run any analysis of one `Model` on a model of any kind, and combine the frames by that model's rule.

    A frame that is to be pooled must be marked by `on_scale`.
    """
    if not isinstance(model, SeveralFits):
        return analysis(model)
    return model._rule().frames(model._ask(lambda member: combine(member, analysis)))


def single_models(model: AnyModel) -> list[Any]:
    """Return every `Model` in a model of any kind. The first is the chosen model, imputation or group."""
    if not isinstance(model, SeveralFits):
        return [model]
    return [single for member in model._members() for single in single_models(member)]
