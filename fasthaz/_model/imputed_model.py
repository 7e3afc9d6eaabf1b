"""`ImputedModel`: one model, fitted to each imputation and pooled by Rubin's rules."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import group_names
from fasthaz._cohort.histories import joined
from fasthaz._cohort.patients import complete_cases
from fasthaz._errors import DataError, listing, true_or_false, warn
from fasthaz._files.columns import name_key
from fasthaz._fitting.maximum import maximise
from fasthaz._fitting.model_frame import ModelFrame, with_columns
from fasthaz._fitting.rounding import parts_with_resolution
from fasthaz._fitting.shrinkage import refitted
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.pooling import on_scale
from fasthaz._model import heading
from fasthaz._model.any_model import AnyModel
from fasthaz._model.choice import Choice
from fasthaz._model.combining import RubinsRules, distinct_notes
from fasthaz._model.file_format import Content, note_content
from fasthaz._model.model import Model, choice_of, fitted_of
from fasthaz._model.ratios import as_ratios
from fasthaz._model.several import Options, SeveralFits
from fasthaz._notes import Note, as_note
from fasthaz._progress import progress_bar


@dataclass(frozen=True)
class ImputationRecord:
    """This is what a pooled model needs to know of its imputations. It holds no patient's values."""

    imputed: list[str]  # The columns that were imputed.
    predictors: list[str]  # Every column of the imputation model, the imputed ones included.
    warnings: Sequence[str] = ()  # Those that `impute` raised.

    def involves(self, names: Sequence[str]) -> bool:
        """Say whether any of these columns was imputed."""
        return not set(map(name_key, names)).isdisjoint(map(name_key, self.imputed))

    def warn_of_outsiders(self, used: Sequence[str], among: Sequence[str] | None = None) -> None:
        """Warn of columns that are used along with an imputed one, but that the imputation model left out."""
        known = set(map(name_key, self.predictors))
        outsiders = [name for name in (used if among is None else among) if name_key(name) not in known]
        if outsiders and self.involves(used):
            template = (
                "The imputations were drawn without {outsiders}, which weakens any link to {imputed} and can bias this "
                "result. Impute again, with that in auxiliary=."
            )
            warn(Note("imputed_without", template, outsiders=listing(outsiders), imputed=listing(self.imputed)))


def _fit_again(first: Fitted, cohort: Cohort) -> Fitted:
    """Fit a model to another imputation, with the first fit's knots, so that the coefficients mean the same."""
    estimate = first.estimate
    is_plain = estimate.clusters is None and estimate.hazard.correction is None and not estimate.sampling.needs_sandwich
    is_penalised = estimate.shrinkage is not None and estimate.converged
    if is_plain and is_penalised and estimate.bread is not None:
        # The penalised likelihood has one maximum, near the first's. The smoothing parameters are held, and so is
        # what their uncertainty adds to the covariance.
        needed = estimate.design.variables
        parts = records_of(cohort).parts.derive(joined, needed).derive(lambda rows: complete_cases(rows, needed)[0])
        again = refitted(estimate, parts.derive(with_columns, estimate.design))
        covariance = again.covariance + estimate.covariance - estimate.bread
        again = replace(again, covariance=covariance, bread=again.covariance)
    else:
        specification = estimate.specification
        frame = ModelFrame(
            cohort, specification, estimate.sampling, first.rows_need, estimate.design, estimate.resolution
        )
        again = maximise(frame)
        parts = frame.parts
    fitted = Fitted(again, cohort, parts_with_resolution(parts, again.resolution), rows_need=first.rows_need)
    fitted.excuse_misfit()  # The first fit's check stands for them all.
    return fitted


def _own_choices(fitted: Fitted) -> tuple[bool, bool]:
    return fitted.estimate.specification.intercept, fitted.estimate.resolution is not None


def _fit_each(first: Fitted, cohorts: Sequence[Cohort], progress: bool) -> list[Fitted]:
    """Return the fit to each imputation, given the fit to the first."""
    fits = [first]
    with progress_bar("Fitting each imputation", len(cohorts) - 1, progress) as advance, one_blas_thread():
        for cohort in cohorts[1:]:
            fits.append(_fit_again(first, cohort))
            advance(1)
        # A fit may add an intercept, or take the times as rounded. If one does, all must, to be the same model.
        widest = max(fits, key=_own_choices)
        for k, fitted in enumerate(fits):
            if _own_choices(fitted) != _own_choices(widest):
                fits[k] = _fit_again(widest, cohorts[k])
                fits[k].warned_of.intersection_update(fitted.warned_of)
    return fits


def fit_to_imputations(
    first: Model, cohorts: Sequence[Cohort], record: ImputationRecord, imputed: object, progress: bool
) -> ImputedModel:
    """Fit to every completed cohort the model that was fitted to the first. `imputed` is the `Imputed` they are of."""
    if not record.imputed:
        return ImputedModel([first] * len(cohorts), record, imputed)
    fits = _fit_each(fitted_of(first), cohorts, progress)
    model = ImputedModel([first if one is fitted_of(first) else Model(one) for one in fits], record, imputed)
    already_raised = distinct_notes([*record.warnings, *first.warnings])
    for note in model.warnings[len(already_raised) :]:
        warn(as_note(note))
    return model


class ImputedModel(SeveralFits):
    """A model that is pooled over imputations by Rubin's rules, made by `Imputed.fit`. Print it for a summary.

    It has the measures and methods of a `Model`. Their results gain two columns: `missing_information`, the share of
    the variance that is due to the missing values, and `monte_carlo_error`, the estimate's standard deviation from
    one seed to another.

    Examples
    --------
    >>> frame = fh.simulate("PH", 600, seed=1).data
    >>> frame["w"] = frame["w"].mask(frame.index % 5 == 0)
    >>> cohort = fh.Cohort(frame, time="time", event="dead")
    >>> model = fh.impute(cohort, "age + w", draws=3, seed=1).fit(structure="PH", baseline="weibull")
    >>> list(model.net_survival(5).columns[-2:])
    ['missing_information', 'monte_carlo_error']
    """

    __module__ = "fasthaz"
    _kind = "imputed"

    def __init__(self, members: Sequence[AnyModel], record: ImputationRecord, imputed: Any = None) -> None:
        self._models = list(members)
        self._record = record
        self._imputed = imputed

    def _members(self) -> list[AnyModel]:
        return self._models

    def _rule(self) -> RubinsRules:
        return RubinsRules()

    def _own_content(self) -> Content:
        return vars(self._record) | {"warnings": [note_content(note) for note in self._record.warnings]}

    def _measured(self, measure: Callable[..., pd.DataFrame], options: Options | None = None) -> pd.DataFrame:
        pooled = super()._measured(measure, options)
        by = group_names((options or {}).get("by"))
        self._record.warn_of_outsiders([*self._fits()[0].estimate.design.variables, *by], by)
        return pooled

    @property
    def warnings(self) -> list[str]:
        """The warnings that the imputation or any of the fits raised."""
        return distinct_notes([*self._record.warnings, *super().warnings])

    @property
    def imputed(self) -> Any:
        """The `Imputed` that it was fitted to."""
        if self._imputed is None:
            raise DataError("A saved model holds no patients, and so no imputations. Impute the cohort again.")
        return self._imputed

    @property
    def params(self) -> pd.Series:
        """The pooled estimates by (part, term). A positive parameter's is a geometric mean."""
        if not isinstance(self._models[0], Model):
            return self.summary()["estimate"]
        estimates = [fitted.estimate for fitted in self._fits()]
        means = np.mean([estimate.natural()[0] for estimate in estimates], axis=0)
        is_positive = [parameter.logged for parameter in estimates[0].specified_hazard.parameters]
        with np.errstate(over="ignore"):
            values = np.where(is_positive, np.exp(means), means)
        return pd.Series(values, self._models[0].params.index, name="estimate")

    def summary(self, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Pool `Model.summary`, with Rubin's t in the intervals and tests.

        A positive parameter is pooled as its logarithm.

        Parameters
        ----------
        level, exponentiate
            These are as for `Model.summary`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> frame = fh.simulate("PH", 600, seed=1).data
        >>> frame["w"] = frame["w"].mask(frame.index % 5 == 0)
        >>> cohort = fh.Cohort(frame, time="time", event="dead")
        >>> model = fh.impute(cohort, "age + w", draws=3, seed=1).fit(structure="PH", baseline="weibull")
        >>> model.summary(exponentiate=True).loc[("level", "w"), "meaning"]
        'hazard ratio'
        """
        estimates = [fitted.estimate for fitted in self._fits()]
        positive = [parameter[:2] for parameter in estimates[0].specified_hazard.parameters if parameter.logged]
        tables = self._summaries(level, positive)
        pooled = self._rule().frames({k: on_scale(table, "linear", level) for k, table in tables.items()})
        of_logarithms = self._rule().frames({k: on_scale(table, "log", level) for k, table in tables.items()})
        is_positive = pooled.index.isin(positive)
        pooled.loc[is_positive] = of_logarithms.loc[is_positive].to_numpy()
        pooled.attrs = {}
        return as_ratios(pooled, estimates) if true_or_false("exponentiate", exponentiate) else pooled

    def _summaries(self, level: float, positive: list[tuple[str, str]]) -> dict[int, pd.DataFrame]:
        """Return each imputation's table of parameters, ready to be pooled."""
        if not isinstance(self._models[0], Model):
            tables = self._ask(lambda member: member.summary(level=level))
            # A candidate with no weight in one imputation may take its coefficients with it.
            index = pd.concat(tables.values()).index.drop_duplicates()
            return {k: table.reindex(index, fill_value=0.0) for k, table in tables.items()}
        estimate = self._fits()[0].estimate
        used = [
            *estimate.specification.variables,
            *filter(None, [estimate.sampling.cluster, estimate.sampling.weights]),
        ]
        if not self._record.involves(used):  # The fits are all the same, so profile intervals and tests still hold.
            return dict.fromkeys(range(len(self._models)), self._models[0].summary(level=level))
        tables = self._ask(lambda member: member.summary(level=level, profile=False))
        # A Wald test cannot stand in for the likelihood-ratio test of a random effect's sd.
        return {k: one.assign(p_value=one["p_value"].mask(one.index.isin(positive))) for k, one in tables.items()}

    def averaged(self) -> ImputedModel:
        """Average the models among which `correction="auto"` chose, within each imputation, and pool the averages.

        Returns
        -------
        ImputedModel
            Its intervals allow for both the choice and the missing values.

        Examples
        --------
        >>> frame = fh.simulate("PH", 600, seed=1).data
        >>> frame["w"] = frame["w"].mask(frame.index % 5 == 0)
        >>> cohort = fh.Cohort(frame.assign(rate=0.02, cumhaz=0.02 * frame["time"]), time="time", event="dead",
        ...                    rate="rate", cumhaz="cumhaz")
        >>> imputed = fh.impute(cohort, "age + w", draws=2, seed=1)
        >>> len(imputed.fit(structure="PH", baseline="weibull", correction="auto").averaged().models)
        2
        """
        first = self._models[0]
        if not isinstance(first, Model):
            return self
        of_first = first.averaged()
        choice = choice_of(first)
        if choice is None or not self._record.imputed:
            return ImputedModel([of_first] * len(self._models), self._record, self._imputed)
        cohorts = [fitted.require_cohort("Averaging", "Save model.averaged() instead.") for fitted in self._fits()]
        by_candidate = [self._fits(), *(_fit_each(other, cohorts, False) for other in choice.candidates[1:])]
        members: list[AnyModel] = [of_first]
        for candidates in list(zip(*by_candidate, strict=True))[1:]:
            # AICs of exact and of rounded times cannot be weighed against each other.
            unit = candidates[0].estimate.resolution
            kept = [k for k, fitted in enumerate(candidates) if fitted.estimate.resolution == unit]
            own = Choice(choice.criterion, [candidates[k] for k in kept], [choice.names[k] for k in kept])
            members.append(Model(candidates[0], choice=own).averaged())
        return ImputedModel(members, self._record, self._imputed)

    def _heading(self) -> list[Note]:
        of_first = [line for line in self._models[0]._heading() if line.code not in heading.OF_ONE_FIT]
        template = "Pooled over {draws} imputations of {variables}"
        variables = ", ".join(self._record.imputed) or "nothing"
        return [*of_first, Note("imputations", template, draws=len(self._models), variables=variables)]
