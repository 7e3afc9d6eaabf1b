"""`Imputed`: the imputations of a cohort, and the analyses that pool over them."""

from __future__ import annotations

import functools
import inspect
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Concatenate, ParamSpec, Unpack, overload

import pandas as pd

from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import By, group_names
from fasthaz._errors import DataError, choose
from fasthaz._hazards.specification import Specification
from fasthaz._imputation import tables
from fasthaz._imputation.chain import Odds
from fasthaz._imputation.incomplete import Incomplete
from fasthaz._imputation.rules import pooled_frames, pooled_test
from fasthaz._imputation.sampling import Run
from fasthaz._imputation.variables import Codes
from fasthaz._measures.estimators import crude, curves, incidence, piecewise
from fasthaz._measures.estimators.actuarial import actuarial
from fasthaz._measures.estimators.log_rank import LogRank, log_rank
from fasthaz._measures.intervals import Times
from fasthaz._model.combining import of_each
from fasthaz._model.fit import FitOptions, fit
from fasthaz._model.imputed_model import ImputationRecord, ImputedModel, fit_to_imputations
from fasthaz._model.model import Model, fitted_of
from fasthaz._model.printing import as_text
from fasthaz._notes import Count, Level, Note, Personal
from fasthaz._parts import T
from fasthaz._progress import progress_bar
from fasthaz._signatures import options_of

P = ParamSpec("P")
_POOLED_ESTIMATOR = """Apply `fasthaz.{name}` to each imputation, and pool the results by Rubin's rules.

Parameters
----------
{parameters}
    As in `fasthaz.{name}`.

Returns
-------
DataFrame
    The estimator's columns, with `missing_information` and `monte_carlo_error`.

Examples
--------
>>> frame = fh.simulate("PH", 300, seed=1).data.assign(w=lambda rows: rows["w"].mask(rows.index < 50))
>>> columns = dict(time="time", event="dead", age="age", diagnosis="year")
>>> cohort = fh.Cohort(frame, life_table=fh.LifeTable.us(), recode={{"sex": {{0: "female", 1: "male"}}}}, **columns)
>>> imputed = fh.impute(cohort, "age + w", draws=2, seed=1, baseline="weibull", structure="PH")
>>> "monte_carlo_error" in imputed.{name}([0, 1], by="w"{extra})
True
"""


class Completed(Sequence[Cohort]):
    """The completed cohorts. It holds only the imputed cells, and makes each cohort when that is asked for."""

    def __init__(self, data: Incomplete, cells: list[Codes]) -> None:
        self._data = data
        self._cells = cells

    def __len__(self) -> int:
        return len(self._cells)

    @overload
    def __getitem__(self, index: int) -> Cohort: ...
    @overload
    def __getitem__(self, index: slice) -> Completed: ...
    def __getitem__(self, index: int | slice) -> Cohort | Completed:
        if isinstance(index, slice):
            return Completed(self._data, self._cells[index])
        return self._data.completed(self._cells[index])

    def __repr__(self) -> str:
        return f"{len(self)} completed cohorts"


def _pooled(
    estimator: Callable[Concatenate[Cohort, P], pd.DataFrame], scale: str, last: Sequence[str] = ()
) -> Callable[Concatenate[Imputed, P], pd.DataFrame]:
    """Make a method that pools the estimator on this `scale`. The columns `last` come after those that pooling adds."""
    signature = inspect.signature(estimator)

    @functools.wraps(estimator, ["__name__"])
    def method(self: Imputed, /, *arguments: P.args, **options: P.kwargs) -> pd.DataFrame:
        given = signature.bind(None, *arguments, **options).arguments
        by = group_names(given.get("by"))
        self.warn_of_outsiders([*by, *group_names(given.get("sampling_weights"))])
        frames = self._of_each(lambda cohort: estimator(cohort, *arguments, **options))
        # A life table has counts in front of its estimate, and they differ between imputations.
        labels = [*by, "start", "end"] if estimator is actuarial else None
        pooled = pooled_frames(frames, scale, given.get("level", 0.95), labels)
        return pooled[[*pooled.columns.drop(list(last)), *last]]

    cohort, *others = signature.parameters.values()
    own_cohort = cohort.replace(name="self", annotation=cohort.empty)
    method.__signature__ = signature.replace(parameters=[own_cohort, *others])  # type: ignore[attr-defined]
    method.__doc__ = _POOLED_ESTIMATOR.format(
        name=estimator.__name__,
        parameters=", ".join(parameter.name for parameter in others),
        extra=', cause="disease_death"' if "cause" in signature.parameters else "",
    )
    return method


class Imputed:
    """A cohort's imputations, made by `fasthaz.impute`. Print it to see what was done.

    Pooled frames have two more columns: `missing_information`, the share of the estimate's variance that is due to the
    missing values, and `monte_carlo_error`, the estimate's standard deviation from one seed to another.

    Examples
    --------
    >>> frame = fh.simulate("PH", 300, seed=1).data.assign(w=lambda rows: rows["w"].mask(rows.index < 50))
    >>> cohort = fh.Cohort(frame, time="time", event="dead")
    >>> imputed = fh.impute(cohort, "age + w", draws=2, seed=1, baseline="weibull", structure="PH")
    >>> imputed.variables, imputed.draws, imputed.warnings
    (['w'], 2, [])
    """

    __module__ = "fasthaz"

    def __init__(
        self,
        data: Incomplete,
        run: Run,
        formula: str,
        model: Specification,
        odds: Odds,
        warnings: Sequence[str],
        progress: bool,
    ) -> None:
        self._data = data
        self._run = run
        self._formula = formula
        self._model = model
        self._odds = odds
        self._warnings = list(warnings)
        self._progress = progress
        self._record = ImputationRecord(self.variables, [variable.name for variable in data.variables], self.warnings)

    @property
    def draws(self) -> int:
        """The number of imputations."""
        return len(self._run.cells)

    @property
    def variables(self) -> list[str]:
        """The columns that were imputed, including any that are derived from another."""
        return [variable.name for variable in self._data.lacking]

    @property
    def cohort(self) -> Cohort:
        """The cohort as it was given."""
        return self._data.cohort

    @property
    def cohorts(self) -> Sequence[Cohort]:
        """The completed cohorts. They share every column but the imputed ones."""
        return Completed(self._data, self._run.cells)

    @property
    def warnings(self) -> list[str]:
        """Every warning that `impute` gave, such as that its chain has not mixed."""
        return list(self._warnings)

    def involves(self, names: Sequence[str]) -> bool:
        """Tell whether any of some columns was imputed.

        Parameters
        ----------
        names : list of str
            The columns.

        Returns
        -------
        bool

        Examples
        --------
        >>> frame = fh.simulate("PH", 300, seed=1).data.assign(w=lambda rows: rows["w"].mask(rows.index < 50))
        >>> cohort = fh.Cohort(frame, time="time", event="dead")
        >>> imputed = fh.impute(cohort, "age + w", draws=2, seed=1, baseline="weibull", structure="PH")
        >>> imputed.involves(["age", "w"]), imputed.involves(["age"])
        (True, False)
        """
        return self._record.involves(names)

    def warn_of_outsiders(self, used: Sequence[str], among: Sequence[str] | None = None) -> None:
        """Warn of columns that an analysis uses along with an imputed one, but that the imputation model left out.

        The pooled estimators and models do this themselves. Call it for an analysis that is given to `pool`.

        Parameters
        ----------
        used : list of str
            The columns that the analysis uses.
        among : list of str, optional
            Warn only of these.

        Examples
        --------
        >>> frame = fh.simulate("PH", 300, seed=1).data.assign(w=lambda rows: rows["w"].mask(rows.index < 50))
        >>> cohort = fh.Cohort(frame, time="time", event="dead")
        >>> imputed = fh.impute(cohort, "age + w", draws=2, seed=1, baseline="weibull", structure="PH")
        >>> imputed.warn_of_outsiders(["w", "age"])  # Both were in the formula, so nothing is said.
        """
        self._record.warn_of_outsiders(used, among)

    def _of_each(self, analysis: Callable[[Cohort], T]) -> list[T]:
        if not self.variables:
            return [analysis(self.cohort)] * self.draws
        with progress_bar("Analysing each imputation", self.draws, self._progress) as advance:

            def cohorts() -> Iterator[Cohort]:
                for cohort in self.cohorts:
                    yield cohort
                    advance(1)

            return of_each(analysis, cohorts())

    def pool(
        self, analysis: Callable[[Cohort], pd.DataFrame], *, scale: str = "linear", level: float = 0.95
    ) -> pd.DataFrame:
        """Apply any analysis to each completed cohort, and pool the results by Rubin's rules.

        Parameters
        ----------
        analysis : function
            It takes a cohort and returns a frame: any columns that label the rows, then `estimate` and `std_error`.
        scale : {"linear", "log", "survival"}
            The scale on which to pool. "survival" is log(−log S).
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            The analysis's columns, with `lower`, `upper`, `missing_information` and `monte_carlo_error`.

        Examples
        --------
        >>> frame = fh.simulate("PH", 300, seed=1).data.assign(w=lambda rows: rows["w"].mask(rows.index < 50))
        >>> cohort = fh.Cohort(frame, time="time", event="dead")
        >>> imputed = fh.impute(cohort, "age + w", draws=2, seed=1, baseline="weibull", structure="PH")
        >>> def mean_of_w(cohort):
        ...     return pd.DataFrame({"estimate": [cohort.data["w"].mean()], "std_error": [cohort.data["w"].sem()]})
        >>> imputed.pool(mean_of_w)["estimate"].round(1).tolist()
        [0.5]
        """
        scale = choose("scale", scale, ["linear", "log", "survival"])
        frames = self._of_each(analysis)
        if not isinstance(frames[0], pd.DataFrame) or not {"estimate", "std_error"} <= set(frames[0].columns):
            raise DataError("The analysis must return a DataFrame with the columns estimate and std_error.")
        return pooled_frames(frames, scale, level)

    pohar_perme = _pooled(curves.pohar_perme, "log", last=["at_risk"])
    ederer2 = _pooled(curves.ederer2, "log", last=["at_risk"])
    kaplan_meier = _pooled(curves.kaplan_meier, "survival")
    actuarial = _pooled(actuarial, "log")
    crude_probability = _pooled(crude.crude_probability, "linear", last=["at_risk"])
    cumulative_incidence = _pooled(incidence.cumulative_incidence, "failure")
    piecewise_hazard = _pooled(piecewise.piecewise_hazard, "log", last=["at_risk"])

    def log_rank(self, by: By, *, strata: By = None, sampling_weights: str | None = None) -> LogRank:
        """Test whether net survival differs between groups, pooling the tests of the imputations.

        Parameters
        ----------
        by, strata, sampling_weights
            As in `fasthaz.log_rank`.

        Returns
        -------
        LogRank
            Its p-value is from an F distribution, and is rough with few imputations.

        Examples
        --------
        >>> frame = fh.simulate("PH", 300, seed=1).data.assign(w=lambda rows: rows["w"].mask(rows.index < 50))
        >>> columns = dict(time="time", event="dead", age="age", diagnosis="year")
        >>> cohort = fh.Cohort(frame, life_table=fh.LifeTable.us(), recode={"sex": {0: "female", 1: "male"}}, **columns)
        >>> imputed = fh.impute(cohort, "age + w", draws=2, seed=1, baseline="weibull", structure="PH")
        >>> imputed.log_rank("w").df
        1
        """
        self.warn_of_outsiders([*group_names(by), *group_names(strata), *group_names(sampling_weights)])
        tests = self._of_each(lambda cohort: log_rank(cohort, by, strata=strata, sampling_weights=sampling_weights))
        return pooled_test(tests)

    @options_of(fit)
    def fit(self, formula: str | None = None, *, progress: bool = False, **options: Unpack[FitOptions]) -> ImputedModel:
        """Fit a model to each imputation, and pool the fits.

        Knots, smoothness and any choice by AIC are settled on the first imputation, and held for the others.

        Parameters
        ----------
        formula : str, optional
            By default, that of `impute`.
        progress : bool
            Show a progress bar.
        **options
            Those of `fasthaz.fit`.

        Returns
        -------
        ImputedModel
            It has every measure of a `Model`.

        Examples
        --------
        >>> frame = fh.simulate("PH", 300, seed=1).data.assign(w=lambda rows: rows["w"].mask(rows.index < 50))
        >>> cohort = fh.Cohort(frame, time="time", event="dead")
        >>> imputed = fh.impute(cohort, "age + w", draws=2, seed=1, baseline="weibull", structure="PH")
        >>> len(imputed.fit(baseline="weibull", structure="PH").models)
        2
        """
        first = fit(self.cohorts[0], self._formula if formula is None else formula, **options)
        return pooled_model(self, first, progress)

    def missingness(self) -> pd.DataFrame:
        """Count who lacks each variable: overall, by outcome, and by each of the other variables.

        Returns
        -------
        DataFrame
            The `variable`, the grouping it is split `by`, the `group`, its `patients`, the number `missing` and their
            `share`.

        Examples
        --------
        >>> frame = fh.simulate("PH", 300, seed=1).data.assign(w=lambda rows: rows["w"].mask(rows.index < 50))
        >>> cohort = fh.Cohort(frame, time="time", event="dead")
        >>> imputed = fh.impute(cohort, "age + w", draws=2, seed=1, baseline="weibull", structure="PH")
        >>> imputed.missingness().query("by == 'everyone'")[["variable", "patients", "missing"]]
          variable  patients  missing
        0        w     300.0     50.0
        """
        return tables.missingness(self._data)

    def survival_by_missingness(self, times: Times, *, level: float = 0.95) -> pd.DataFrame:
        """Compare the survival of the patients who lack each variable with that of the others.

        Parameters
        ----------
        times, level
            As in `fasthaz.pohar_perme`, which gives the estimates. Without a life table they are Kaplan-Meier's.

        Returns
        -------
        DataFrame
            The `variable`, whether its `value` is "known" or "missing", `time`, `estimate`, `std_error`, `lower` and
            `upper`.

        Examples
        --------
        >>> frame = fh.simulate("PH", 300, seed=1).data.assign(w=lambda rows: rows["w"].mask(rows.index < 50))
        >>> cohort = fh.Cohort(frame, time="time", event="dead")
        >>> imputed = fh.impute(cohort, "age + w", draws=2, seed=1, baseline="weibull", structure="PH")
        >>> imputed.survival_by_missingness([1])["value"].tolist()
        ['known', 'missing']
        """
        has_table = records_of(self.cohort).options.life_table is not None
        estimator = curves.pohar_perme if has_table else curves.kaplan_meier
        columns = ["variable", "value", "time", "estimate", "std_error", "lower", "upper"]
        frames = [
            estimator(tables.marked_cohort(self._data, one), times, by="value", level=level).assign(variable=one.name)
            for one in self._data.lacking
        ]
        return pd.concat(frames, ignore_index=True)[columns] if frames else pd.DataFrame(columns=columns)

    def shares(self) -> pd.DataFrame:
        """Compare the imputed values with the observed ones. A number is cut into quarters.

        Returns
        -------
        DataFrame
            For each `variable` and `level`, its share of the values that were `observed`, of those that were
            `imputed`, and of the `completed` cohorts.

        Examples
        --------
        >>> frame = fh.simulate("PH", 300, seed=1).data.assign(w=lambda rows: rows["w"].mask(rows.index < 50))
        >>> cohort = fh.Cohort(frame, time="time", event="dead")
        >>> imputed = fh.impute(cohort, "age + w", draws=2, seed=1, baseline="weibull", structure="PH")
        >>> imputed.shares()["level"].tolist()
        ['0', '1']
        """
        return tables.shares(self._data, self._run.cells)

    def trace(self) -> pd.DataFrame:
        """Return the path of the chain, before any shift of `odds`.

        Returns
        -------
        DataFrame
            For each `round`, `variable` and `level`, its `value`: the level's share of the imputed values, or a
            number's mean. The rounds that were `kept` gave the imputations, and should show no drift.

        Examples
        --------
        >>> frame = fh.simulate("PH", 300, seed=1).data.assign(w=lambda rows: rows["w"].mask(rows.index < 50))
        >>> cohort = fh.Cohort(frame, time="time", event="dead")
        >>> imputed = fh.impute(cohort, "age + w", draws=2, seed=1, baseline="weibull", structure="PH")
        >>> imputed.trace().query("kept")["round"].nunique()
        2
        """
        return self._run.trace.copy()

    def __repr__(self) -> str:
        warnings = [textwrap.fill(f"Warning: {note}", 110, subsequent_indent="  ") for note in self._warnings]
        if not self.variables:
            heading = f"Nothing is missing in {self._model.formula}, so every result is the plain one."
            return "\n".join([heading, *warnings])
        return "\n".join([*description(self), "", as_text(self.shares()).to_string(index=False), *warnings])


def _describe_chain(run: Run) -> Note:
    if run.met_after is None:
        check = "It has not mixed: a second chain from another start never agreed with it"
    else:
        check = f"A second chain from an extreme start agreed with it by round {run.met_after}"
    template = "One chain: {burn_in} rounds of burn-in, then {rounds} for each imputation. {check}"
    return Note("chain", template, burn_in=run.burn_in, rounds=run.rounds, check=check)


def description(imputed: Imputed) -> list[Note]:
    """Say how the imputations were made, in lines for printing and for the report."""
    data = imputed._data
    model = imputed._model
    template = "{draws} imputations from the model {formula}, with baseline {baseline}"
    lines = [Note("imputations", template, draws=imputed.draws, formula=model.formula, baseline=str(model.baseline))]
    if data.drawn:
        lines.append(_describe_chain(imputed._run))
    for variable in data.lacking:
        count = data.people[variable.missing].sum()
        share = Personal(f"{count / data.people.sum():.1%}")  # It would give away a count that is withheld.
        patients = Count(count, "patient")
        template = "{variable} is missing for {patients} ({share})"
        lines.append(Note("missing_values", template, variable=variable.name, patients=patients, share=share))
        for label, factor in zip(variable.groups[1], imputed._odds.get(variable.name, ()), strict=False):
            if factor != 1:
                template = "Among them the odds of {level} are multiplied by {factor:g}"
                lines.append(Note("shifted_odds", template, level=Level(variable.name, label, label), factor=factor))
    for derivation in data.derivations:
        template = "{name} is a function of {source}, so the two agree in every imputation"
        lines.append(Note("derived_column", template, name=derivation.name, source=derivation.source))
    return lines


def pooled_model(imputed: Imputed, first: Model, progress: bool) -> ImputedModel:
    """Fit to every imputation the model that was fitted to the first."""
    estimate = fitted_of(first).estimate
    imputed.warn_of_outsiders([*estimate.specification.variables, *group_names(estimate.sampling.weights)])
    return fit_to_imputations(first, imputed.cohorts, imputed._record, imputed, progress)
