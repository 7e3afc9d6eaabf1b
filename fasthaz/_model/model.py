"""`Model`: one fit, and the questions that can be put to it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from fasthaz._errors import DataError, collecting_warnings, true_or_false, warn
from fasthaz._hazards import operations
from fasthaz._measures.fitted import Fitted
from fasthaz._model import heading, writing
from fasthaz._model.any_model import AnyModel, require_model
from fasthaz._model.assessment import Assessment
from fasthaz._model.averaged import Averaged, Weighting
from fasthaz._model.choice import Choice, information_criterion
from fasthaz._model.file_format import Content
from fasthaz._model.parameters import ParameterTable, Profile, ProfileIntervals, share_of_frailty_above_one
from fasthaz._model.ratios import as_ratios
from fasthaz._notes import Note

_NEAREST_CANDIDATES = 3
_LEAST_WEIGHT_COMPARED = 0.05
_ROUND_OFF = 1e-6


class Model(Assessment, AnyModel):
    """A fitted model, made by `fasthaz.fit`, `fasthaz.select` or `fasthaz.load`. Print it for a summary.

    Examples
    --------
    >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + sex + w", structure="PH")
    >>> model.converged
    True
    >>> list(model.params["level"].index)
    ['agec', 'sex', 'w']
    """

    __module__ = "fasthaz"

    def __init__(
        self,
        fitted: Fitted,
        selection: pd.DataFrame | None = None,
        profiled: ProfileIntervals | None = None,
        choice: Choice | None = None,
    ) -> None:
        self._fitted = fitted
        self._estimate = fitted.estimate
        self._selection = selection
        self._choice: Choice | None = choice
        self._search = None if choice is None else choice.search
        self._table = ParameterTable(fitted.estimate, fitted.parts, profiled or {})

    @property
    def formula(self) -> str:
        """The formula of the covariates."""
        return self._estimate.specification.formula

    @property
    def structure(self) -> str:
        """The structure of the hazard, such as "PH" or "GH"."""
        return self._estimate.specification.structure

    @property
    def baseline(self) -> object:
        """The name of the baseline hazard, or its options, such as a `Spline`."""
        return self._estimate.specification.baseline

    @property
    def correction(self) -> str | None:
        """The correction of the life table, if there is one: "constant" or "frailty"."""
        return self._estimate.specification.correction

    @property
    def cure(self) -> str | None:
        """The kind of cure model, if it is one: "mixture" or "nonmixture"."""
        return self._estimate.specification.cure

    @property
    def resolution(self) -> float | None:
        """The coarsest unit, in years, to which the fit took times of death as rounded. None if all were exact."""
        return self._estimate.resolution

    @property
    def knots(self) -> list[float] | None:
        """A spline baseline's knots in years, with the boundary knots."""
        knots = operations.knots(self._estimate.excess)
        return None if knots is None else list(knots)

    @property
    def loglik(self) -> float:
        """The maximum of the log-likelihood, without the constant −ΣΔH."""
        return self._estimate.loglik

    @property
    def edf(self) -> float:
        """The effective degrees of freedom, which AIC and BIC use. With no penalty, the number of parameters."""
        return self._estimate.edf

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return information_criterion(self._estimate, "aic")

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of patients as the sample size."""
        return information_criterion(self._estimate, "bic")

    @property
    def warnings(self) -> list[str]:
        """The warnings that the fit raised."""
        return list(self._estimate.notes)

    @property
    def selection(self) -> pd.DataFrame | None:
        """The comparison that this model won, if it was chosen by AIC, as under `correction="auto"`."""
        return None if self._selection is None else self._selection.copy()

    @property
    def roles(self) -> pd.Series | None:
        """Each variable's role, if `select` chose this model: "none", "time", "level", "tied" or "both"."""
        return None if self._search is None else self._search.role_series()

    @property
    def role_weights(self) -> pd.DataFrame | None:
        """Each variable's weight for each role, over all the models that `select` fitted. A row sums to 1."""
        return None if self._search is None else self._search.weight_table()

    @property
    def rivals(self) -> pd.DataFrame | None:
        """This model and the next best, with their weights, if `select` or `correction="auto"` chose it."""
        return None if self._choice is None else self._choice.table()

    @property
    def frailty_above_one(self) -> float | None:
        """The share of patients whose other-cause hazard exceeds the life table's, under `correction="frailty"`.

        It is for patients whose covariates in `correction_formula` are 0.
        """
        return share_of_frailty_above_one(self._estimate)

    @property
    def params(self) -> pd.Series:
        """The estimates by (part, term), on the natural scale."""
        return pd.Series(self._table.on_natural_scale(self._estimate.natural()[0]), self._table.index, name="estimate")

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates. A positive parameter, such as sigma, enters as its logarithm."""
        return pd.DataFrame(self._estimate.natural()[1], self._table.index, self._table.index)

    def summary(self, *, level: float = 0.95, profile: Profile = None, exponentiate: bool = False) -> pd.DataFrame:
        """Tabulate the estimates with their standard errors, confidence intervals and Wald tests.

        A positive parameter has no test, and its Wald interval is formed on its logarithm. A random effect's sd has
        a likelihood-ratio test. Each of a smooth model's shapes has one row, with its effective degrees of freedom.

        Parameters
        ----------
        level : float
            The confidence level.
        profile : bool, str or list, optional
            The parameters that get profile-likelihood intervals: terms, parts or (part, term) pairs; True for all;
            False for none. By default they are the correction's gamma, mu and b, and a random effect's sd.
        exponentiate : bool
            Whether to give the covariates' effects as ratios. The column `meaning` then says what each is a ratio
            of, since only under proportional hazards is it a hazard ratio, and `reference` what it is compared with.

        Returns
        -------
        DataFrame
            It is indexed by (part, term).

        Examples
        --------
        >>> model = fh.fit(fh.simulate("PH", 2000, seed=1), "agec + C(sex)", structure="PH")
        >>> model.summary(exponentiate=True).loc["level", ["meaning", "reference"]].to_numpy().tolist()
        [['excess hazard ratio', 'per unit'], ['excess hazard ratio', '0']]
        """
        table = self._table.summary(level, profile)
        return as_ratios(table, [self._estimate]) if true_or_false("exponentiate", exponentiate) else table

    def averaged(self) -> Averaged:
        """Average the models among which this one was chosen, by `select` or by `correction="auto"`.

        Returns
        -------
        object
            It has the measures and methods of a `Model`, and its intervals allow for the choice.

        Examples
        --------
        >>> best = fh.select(fh.simulate("PH", 1000, seed=1), "agec + w", baseline="weibull")
        >>> len(best.averaged().net_survival([1, 5]))
        2
        """
        if self._choice is None:
            raise DataError("This model has no rivals to average over. Choose one with select, or correction='auto'.")
        self._fitted.warn_of_misfit()
        members = self._choice.to_average()
        share = None if self._search is None else self._search.share
        weighting = Weighting([weight for _, weight in members], self._choice.criterion, share)
        return Averaged([Model(fitted) for fitted, _ in members], weighting)

    def _measured(self, measure: Callable[..., pd.DataFrame], options: Mapping[str, Any] | None = None) -> pd.DataFrame:
        frame = measure(self)
        if self._search is None:
            self._warn_if_correction_was_chosen()
        elif (options or {}).get("interval", "delta") == "delta":  # Others would take too long to repeat.
            self._warn_if_candidates_disagree(measure, frame)
        return frame

    def _warn_if_candidates_disagree(self, measure: Callable[..., pd.DataFrame], frame: pd.DataFrame) -> None:
        """Warn if the nearest candidates of `select` differ from this result by more than its standard error.

        Most results, such as a cohort's mean survival, hardly depend on the roles, and need no warning.
        """
        assert self._choice is not None
        squared_deviations = np.zeros(len(frame))
        for candidate, weight in self._choice.to_average()[1 : 1 + _NEAREST_CANDIDATES]:
            if weight >= _LEAST_WEIGHT_COMPARED:
                # New patients may lack a variable that only another candidate uses.
                with collecting_warnings(), suppress(DataError):
                    other = measure(Model(candidate))["estimate"].to_numpy()
                    if len(other) == len(frame):
                        squared_deviations += weight * np.nan_to_num(other - frame["estimate"].to_numpy()) ** 2
        if (np.sqrt(squared_deviations) > frame["std_error"] + _ROUND_OFF * frame["estimate"].abs()).any():
            message = (
                "Other models that select found nearly as good give a different result, and these confidence intervals "
                "ignore that, so they are too narrow. Ask model.averaged() instead."
            )
            warn(Note("candidates_disagree", message))

    def _warn_if_correction_was_chosen(self) -> None:
        """Warn that the intervals are too narrow. The corrections fit much alike, but give different survival."""
        if self._choice is not None:
            is_open = self._choice.is_open_on_correction()
            remedy = "Ask model.averaged() instead, or give --averaged on the command line."
        else:  # A file of format 1 holds the comparison, but not the other models.
            is_open = self._selection is not None and self._selection["correction"].nunique() > 1
            remedy = "Fit the model again, and ask model.averaged() instead."
        if is_open:
            template = (
                "This model's correction was chosen by AIC, and these confidence intervals ignore that choice, so they "
                "can be far too narrow. {remedy}"
            )
            warn(Note("correction_was_chosen", template, remedy=remedy))

    def _fits(self) -> list[Fitted]:
        return [self._fitted]

    def _saved_fits(self) -> list[Fitted]:
        return [self._fitted] if self._choice is None else self._choice.candidates

    def _heading(self) -> list[Note]:
        compared = 1 if self._selection is None else len(self._selection)
        return [*heading.describe_fit(self._estimate), *heading.describe_choice(compared, self._choice)]

    def _content(self, min_count: int, in_full: bool = True) -> Content:
        content = writing.fit_content(self._fitted, self._table, None if in_full else False)
        content["selection"] = writing.table_content(self._selection)
        verdict = self._fitted.verdict if in_full else None
        content["check"] = None if verdict is None else verdict.saved(min_count)
        if self._choice is not None:
            content["choice"] = {
                "criterion": self._choice.criterion,
                # The chosen model is not repeated among them.
                "rivals": [Model(other)._content(min_count, False) for other in self._choice.candidates[1:]],
                "names": self._choice.names,
                "search": None if self._search is None else asdict(self._search),
            }
        return content


def fitted_of(model: object) -> Fitted:
    """Return what a single `Model` holds, for the rest of fasthaz."""
    if not isinstance(model, Model):
        kind = type(require_model(model)).__name__
        raise DataError(f"Expected a fitted Model, not a {kind}. Give one of its .models.")
    return model._fitted


def choice_of(model: Model) -> Choice | None:
    """Return the candidates among which a model was chosen, if it was."""
    return model._choice
