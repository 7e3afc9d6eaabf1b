"""`Imputed`: the imputations of a cohort, and the analyses that pool over them."""

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Concatenate, ParamSpec, Unpack, overload

import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import By, group_names
from fasthaz._errors import DataError, choose, listing, warn
from fasthaz._files.columns import name_key
from fasthaz._hazards.specification import Specification
from fasthaz._imputation import tables
from fasthaz._imputation.chain import Odds, Run
from fasthaz._imputation.incomplete import Incomplete
from fasthaz._imputation.model import ImputedModel
from fasthaz._imputation.rules import of_each, pooled_test
from fasthaz._imputation.variables import Codes
from fasthaz._measures.estimators import crude, curves, piecewise
from fasthaz._measures.estimators.log_rank import LogRank, log_rank
from fasthaz._measures.intervals import Times, normal_quantile, wald_limits
from fasthaz._measures.pooling import by_rubins_rules, on_scale
from fasthaz._model.fit import FitOptions, fit
from fasthaz._model.model import Model, fitted_of
from fasthaz._model.printing import as_text
from fasthaz._parts import T
from fasthaz._signatures import options_of

P = ParamSpec("P")


class Completed(Sequence[Cohort]):
    """It holds only the imputed cells, and makes each cohort when that is asked for."""

    def __init__(self, data: Incomplete, cells: list[Codes]) -> None:
        self._data, self._cells = data, cells

    def __len__(self) -> int:
        return len(self._cells)

    @overload
    def __getitem__(self, at: int) -> Cohort: ...
    @overload
    def __getitem__(self, at: slice) -> "Completed": ...
    def __getitem__(self, at: int | slice) -> "Cohort | Completed":
        return (
            Completed(self._data, self._cells[at]) if isinstance(at, slice) else self._data.completed(self._cells[at])
        )

    def __repr__(self) -> str:
        return f"{len(self)} completed cohorts"


def _pooled(
    estimator: Callable[Concatenate[Cohort, P], pd.DataFrame], scale: str, last: Sequence[str] = ("at_risk",)
) -> Callable[Concatenate["Imputed", P], pd.DataFrame]:
    """The estimator as a method, pooled on the scale of its own limits."""
    signature = inspect.signature(estimator)

    @functools.wraps(estimator, ["__name__"])
    def method(self: "Imputed", /, *arguments: P.args, **options: P.kwargs) -> pd.DataFrame:
        given = signature.bind(None, *arguments, **options).arguments
        self.warn_of_outsiders([*group_names(given.get("by")), *group_names(given.get("sampling_weights"))])
        level = given.get("level", 0.95)
        pooled = self.pool(lambda one: estimator(one, *arguments, **options), scale=scale, level=level)
        return pooled[[*pooled.columns.drop(list(last)), *last]]

    cohort, *others = signature.parameters.values()
    method.__signature__ = signature.replace(parameters=[cohort.replace(name="self"), *others])  # type: ignore[attr-defined]
    method.__doc__ = f"As `fasthaz.{estimator.__name__}`, pooled over the imputations."
    return method


class Imputed:
    """A cohort's imputations, made by `fasthaz.impute`. Print it to see what was done.

    Pooled frames have two more columns: `missing_information`, the share of the estimate's variance that is due to the
    missing values, and `monte_carlo_error`, the estimate's standard deviation from one seed to another.
    """

    __module__ = "fasthaz"

    def __init__(self, data: Incomplete, run: Run, formula: str, model: Specification, odds: Odds) -> None:
        self._data, self._run, self._formula, self._model, self._odds = data, run, formula, model, odds

    @property
    def draws(self) -> int:
        return len(self._run.cells)

    @property
    def variables(self) -> list[str]:
        """Those that were imputed."""
        return [variable.name for variable in self._data.lacking]

    @property
    def cohort(self) -> Cohort:
        """As it was given."""
        return self._data.cohort

    @property
    def cohorts(self) -> Sequence[Cohort]:
        """The completed cohorts. They share every column but the imputed ones."""
        return Completed(self._data, self._run.cells)

    def involves(self, names: Iterable[str]) -> bool:
        """Whether any of these columns was imputed."""
        return not set(map(name_key, names)).isdisjoint(map(name_key, self.variables))

    def warn_of_outsiders(self, used: Sequence[str], among: Sequence[str] | None = None) -> None:
        """Of columns that an analysis uses along with an imputed one, but that the imputations knew nothing of."""
        known = {name_key(variable.name) for variable in self._data.variables}
        outside = [name for name in (used if among is None else among) if name_key(name) not in known]
        if outside and self.involves(used):
            warn(
                f"The imputations were drawn without {listing(outside)}, which weakens any link to "
                f"{listing(self.variables)} and can bias this result. Impute again, with that in auxiliary=."
            )

    def _of_each(self, analysis: Callable[[Cohort], T]) -> list[T]:
        return of_each(analysis, self.cohorts) if self.variables else [analysis(self.cohort)] * self.draws

    def pool(
        self, analysis: Callable[[Cohort], pd.DataFrame], *, scale: str = "linear", level: float = 0.95
    ) -> pd.DataFrame:
        """Any analysis of a cohort, pooled by Rubin's rules.

        Args:
            analysis: It returns a frame: any columns that label the rows, then `estimate` and `std_error`.
            scale: On which to pool: "linear", "log", or "survival" for log(−log S).
        """
        scale, frames = choose("scale", scale, ["linear", "log", "survival"]), self._of_each(analysis)
        if not isinstance(frames[0], pd.DataFrame) or not {"estimate", "std_error"} <= set(frames[0].columns):
            raise DataError("The analysis must return a DataFrame with the columns estimate and std_error.")
        if not {"lower", "upper"} <= set(frames[0].columns):
            frames = [_with_limits(frame, scale, level) for frame in frames]
        return by_rubins_rules([on_scale(frame, scale, level) for frame in frames])

    pohar_perme = _pooled(curves.pohar_perme, "log")
    ederer2 = _pooled(curves.ederer2, "log")
    kaplan_meier = _pooled(curves.kaplan_meier, "survival", last=())
    crude_probability = _pooled(crude.crude_probability, "linear")
    piecewise_hazard = _pooled(piecewise.piecewise_hazard, "log")

    def log_rank(self, by: By, *, strata: By = None, sampling_weights: str | None = None) -> LogRank:
        """As `fasthaz.log_rank`. The p-value is from an F distribution, and is rough with few imputations."""
        self.warn_of_outsiders([*group_names(by), *group_names(strata), *group_names(sampling_weights)])
        return pooled_test(
            self._of_each(lambda one: log_rank(one, by, strata=strata, sampling_weights=sampling_weights))
        )

    @options_of(fit)
    def fit(self, formula: str | None = None, *, progress: bool = False, **options: Unpack[FitOptions]) -> ImputedModel:
        """As `fasthaz.fit`, on each imputation. The formula is by default that of `impute`.

        Knots, smoothness and any choice by AIC are settled on the first imputation, and held for the others.
        """
        return pooled_model(
            self, fit(self.cohorts[0], self._formula if formula is None else formula, **options), progress
        )

    def missingness(self) -> pd.DataFrame:
        """Who lacks each variable: the number and share, by outcome and by each of the other variables."""
        return tables.missingness(self._data)

    def survival_by_missingness(self, times: Times, *, level: float = 0.95) -> pd.DataFrame:
        """How they fare: Pohar-Perme where each variable is known and where not. With no life table, Kaplan-Meier."""
        estimator = curves.kaplan_meier if records_of(self.cohort).options.life_table is None else curves.pohar_perme
        columns = ["value", "time", "estimate", "std_error", "lower", "upper"]
        found = {
            one.name: estimator(tables.marked(self._data, one), times, by="value", level=level)[columns]
            for one in self._data.lacking
        }
        if not found:
            return pd.DataFrame(columns=["variable", *columns])
        return pd.concat(found, names=["variable"]).reset_index("variable").reset_index(drop=True)

    def shares(self) -> pd.DataFrame:
        """Each level's share of the observed values, of the imputed and of both. A number is cut into quarters."""
        return tables.shares(self._data, self._run.cells)

    def trace(self) -> pd.DataFrame:
        """In each round, each level's share of the imputed values, or a number's mean, before any shift of `odds`.

        The rounds that were `kept` gave the imputations. They should show no drift.
        """
        return self._run.trace.copy()

    def __repr__(self) -> str:
        if not self.variables:
            return f"Nothing is missing in {self._model.formula}, so every result is the plain one."
        return "\n".join([*description(self), "", as_text(self.shares()).to_string(index=False)])

    def _description(self) -> list[str]:
        data, run = self._data, self._run
        lines = [f"{self.draws} imputations from the model {self._model.formula}, with baseline {self._model.baseline}"]
        lines.append(f"One chain: {run.burn_in} rounds of burn-in, then {run.rounds} for each imputation")
        for variable in data.lacking:
            count = data.people @ variable.missing
            lines.append(f"{variable.name} is missing for {count:,.0f} patients ({count / data.people.sum():.1%})")
            shifted = zip(variable.groups[1], self._odds.get(variable.name, ()), strict=False)
            lines += [f"Among them the odds of {level} are multiplied by {by:g}" for level, by in shifted if by != 1]
        return lines


def description(imputed: Imputed) -> list[str]:
    return imputed._description()


def pooled_model(imputed: Imputed, first: Model, progress: bool) -> ImputedModel:
    """From the fit to the first imputation."""
    estimate = fitted_of(first).estimate
    imputed.warn_of_outsiders([*estimate.specification.variables, *group_names(estimate.sampling.weights)])
    return ImputedModel(imputed, first, progress)


def _with_limits(frame: pd.DataFrame, scale: str, level: float) -> pd.DataFrame:
    estimate, error = frame[["estimate", "std_error"]].to_numpy(float).T
    lower, upper = wald_limits(estimate, error, scale, normal_quantile(level))
    return frame.assign(lower=lower, upper=upper)
