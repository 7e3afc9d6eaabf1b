"""`Model`: a fit, and the questions that can be put to it."""

import html
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypedDict, Unpack

import numpy as np
import pandas as pd

from fasthaz._cohort.cohort import Cohort
from fasthaz._cohort.groups import By, group_names
from fasthaz._cohort.status import Codes
from fasthaz._errors import DataError, choose, true_or_false
from fasthaz._files.files import Source, as_frame
from fasthaz._measures import prediction
from fasthaz._measures.check.result import Check, as_html
from fasthaz._measures.clusters import Cluster, effects_table, seen_from
from fasthaz._measures.explained.of_model import explain
from fasthaz._measures.explained.result import ExplainedVariation
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.intervals import Times, checked_times
from fasthaz._measures.late_entry import warn_of_unseen_start
from fasthaz._measures.methods import Measures
from fasthaz._model import printing
from fasthaz._model.choice import Averaged, Choice
from fasthaz._model.parameters import Limits, ParameterTable, Profile, share_above_one
from fasthaz._signatures import options_of

Variables = str | Sequence[str] | None


class RankingOptions(TypedDict, total=False):
    until: float | None
    censoring: str
    data: Cohort | None
    cause: str | None
    cause_codes: Codes | None
    level: float
    cluster: str | None


class Model(Measures):
    """A fitted model, made by `fasthaz.fit` or `fasthaz.load`. Print it for a summary."""

    __module__ = "fasthaz"

    def __init__(
        self,
        fitted: Fitted,
        selection: pd.DataFrame | None = None,
        profiled: Limits | None = None,
        choice: Choice | None = None,
    ) -> None:
        self._choice, self._search = choice, None if choice is None else choice.search
        self._fitted, self._estimate, self._selection = fitted, fitted.estimate, selection
        self._table = ParameterTable(fitted.estimate, fitted.parts, profiled or {})

    @property
    def formula(self) -> str:
        return self._estimate.specification.formula

    @property
    def structure(self) -> str:
        return self._estimate.specification.structure

    @property
    def baseline(self) -> object:
        """Its name, or its options such as a `Spline`."""
        return self._estimate.specification.baseline

    @property
    def correction(self) -> str | None:
        return self._estimate.specification.correction

    @property
    def cure(self) -> str | None:
        """The kind of cure model, if it is one: "mixture" or "nonmixture"."""
        return self._estimate.specification.cure

    @property
    def knots(self) -> list[float] | None:
        """A spline baseline's knots, in years, the boundary ones included."""
        return self._estimate.excess.knots and list(self._estimate.excess.knots)

    @property
    def loglik(self) -> float:
        """The maximum, without the constant −ΣΔH."""
        return self._estimate.loglik

    @property
    def edf(self) -> float:
        """The effective degrees of freedom, which AIC and BIC use. With no penalty, the number of parameters."""
        return self._estimate.edf

    @property
    def aic(self) -> float:
        return 2 * self.edf - 2 * self.loglik

    @property
    def bic(self) -> float:
        """With the number of patients as the sample size."""
        return float(np.log(self._estimate.patients)) * self.edf - 2 * self.loglik

    @property
    def converged(self) -> bool:
        return self._estimate.converged

    @property
    def at_boundary(self) -> bool:
        """Whether a parameter ran to the edge of its range. `warnings` says which."""
        return self._estimate.at_boundary

    @property
    def warnings(self) -> list[str]:
        """What `fit` warned of."""
        return list(self._estimate.notes)

    @property
    def selection(self) -> pd.DataFrame | None:
        """If this model was chosen by AIC, as under `correction="auto"`, the comparison that it won."""
        return None if self._selection is None else self._selection.copy()

    @property
    def roles(self) -> pd.Series | None:
        """If `select` chose this model, each variable's role: "none", "time", "level", "tied" or "both"."""
        return None if self._search is None else self._search.role_series()

    @property
    def role_weights(self) -> pd.DataFrame | None:
        """And each variable's weight for each role, over all the models that were searched. A row sums to 1."""
        return None if self._search is None else self._search.weight_table()

    @property
    def rivals(self) -> pd.DataFrame | None:
        """If it was chosen, by `select` or by `correction="auto"`, this model and the next best, with their weights."""
        return None if self._choice is None else self._choice.table([Model(one) for one in self._choice.rivals])

    def averaged(self) -> Averaged:
        """Those rivals as one, whose measures, `predict` and `summary` have intervals that allow for the choice."""
        if self._choice is None:
            raise DataError("This model has no rivals to average over. Choose one with select, or correction='auto'.")
        self._fitted.warn_of_misfit()
        return Averaged(self._choice, [Model(member) for member in self._choice.members()])

    @property
    def frailty_above_one(self) -> float | None:
        """The share of patients whose other-cause hazard exceeds the life table's, at correction covariates of 0."""
        if self.correction != "frailty":
            return None
        return share_above_one(*self.params["correction"][["mu", "b"]])

    @property
    def params(self) -> pd.Series:
        """The estimates by (part, term), on the natural scale."""
        return pd.Series(self._table.unlogged(self._estimate.natural()[0]), self._table.index, name="estimate")

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the coefficients, and of the logarithms of the positive parameters (sigma, kappa, alpha, gamma, mu, b)."""
        return pd.DataFrame(self._estimate.natural()[1], self._table.index, self._table.index)

    def summary(self, *, level: float = 0.95, profile: Profile = None) -> pd.DataFrame:
        """Estimates with standard errors, limits and Wald tests of 0.

        A positive parameter has no test. Its Wald limits are formed on its logarithm, whose standard error is
        `std_error / estimate`. A smooth model's shapes have one row each, with their effective degrees of freedom.
        A random effect's sd does have a test, by the likelihood ratio.

        Args:
            profile: The parameters that get profile-likelihood limits: terms, parts or (part, term) pairs; True for
                all; False for none. By default, the correction's gamma, mu and b, and a random effect's sd.
        """
        return self._table.summary(level, profile)

    def random_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's effect on the log excess hazard: its posterior mean, with limits that allow for the fit."""
        self._fitted.warn_if_untrusted()
        return effects_table(self._estimate, level)

    def predict(
        self,
        new_data: Source | Cohort,
        times: Times,
        *,
        kind: str = "survival",
        level: float = 0.95,
        cluster: Cluster = None,
    ) -> pd.DataFrame:
        """Net "survival", excess "hazard" or "cumulative_hazard" for each row at each time, with delta intervals.

        The result runs by row, then time. Its column `row` holds the index of `new_data`. Under a random effect,
        `cluster` is "average" (the default), "typical" or one cluster's label, as in `net_survival`.
        """
        kind, times = choose("kind", kind, prediction.KINDS), checked_times(times)
        rows = pd.DataFrame([new_data]) if isinstance(new_data, pd.Series) else new_data
        frame = rows.data if isinstance(rows, Cohort) else as_frame(rows, Counter(), self._estimate.hazard_variables)
        self._fitted.warn_if_untrusted()
        prediction.warn_of_far_times(self._estimate, times)
        if kind != "hazard":
            warn_of_unseen_start(self._estimate)
        return prediction.predict(seen_from(self._estimate, cluster), frame, times, kind, level)

    def check(self, *, data: Cohort | None = None, by: By = None, all_rows: bool = False) -> Check:
        """Whether the model fits: deaths from the disease against those it expects, by time and by each covariate.

        A saved model gives the verdict that it was saved with.

        Args:
            data: Another cohort, on which to validate the model.
            by: More columns to check it by, such as those that the formula leaves out.
            all_rows: Of a large cohort, examine every row. A sample of 100,000 or more can miss a rare group's misfit.
        """
        return self._fitted.check(data, group_names(by), true_or_false("all_rows", all_rows))

    def explained_variation(
        self,
        until: float | None = None,
        *,
        censoring: str = "stare",
        data: Cohort | None = None,
        cause: str | None = None,
        cause_codes: Codes | None = None,
        level: float = 0.95,
        progress: bool = False,
        cluster: str | None = None,
    ) -> ExplainedVariation:
        """RE_w: how well the predicted excess hazards rank the deaths, each weighted by its chance of being excess.

        For a model of overall survival every death has weight 1, which gives RE.

        Args:
            until: Count only the deaths up to this time.
            censoring: Weight each death by 1/G² ("stare"), 1/G ("single", as the 2018 paper prints it) or 1 ("none").
            data: Another cohort, on which to validate the model.
            cause: A 0/1 column that marks deaths from the disease, for cause-specific RE.
            cause_codes: The codes or labels that do so, if that column is not 0/1.
            progress: Show a progress bar.
            cluster: Under a random effect: "own" (the default) adds each patient's cluster's, and "typical" none.
        """
        return explain(self._fitted, until, censoring, data, cause, cause_codes, level, progress, cluster)

    @options_of(explained_variation)
    def explained_by_variable(
        self,
        base: Variables = None,
        *,
        variables: Variables | Mapping[str, Variables] = None,
        progress: bool = False,
        **options: Unpack[RankingOptions],
    ) -> pd.DataFrame:
        """Each variable's gain in RE_w when added to a base model, and the loss when it is removed from this one.

        A variable leaves both parts of the model, with every term that involves it. `percent` is of the base model's
        RE_w for a gain, and of the full model's for a loss.

        Args:
            base: The base model's variables, as a list or a formula. By default it has none.
            variables: Those to assess, by default all. A mapping names sets that move together: {"TNM": ["T", "N"]}.
            options: Those of `explained_variation`, such as `until`.
        """
        from fasthaz._model.variables import variable_table

        return variable_table(self, base, variables, progress, options)

    def save(self, path: str | os.PathLike[str], *, min_count: int = 5) -> None:
        """Write the model as JSON, for `fasthaz.load`. The file holds no patient's row.

        It warns of any factor level that has fewer than `min_count` patients.
        """
        from fasthaz._model.saving import save

        save(self, self._table.profiled, path, min_count)

    def __repr__(self) -> str:
        return printing.printed(self, self._estimate, self._fitted.verdict)

    def _repr_html_(self) -> str:
        head = "<br>".join(map(html.escape, printing.heading(self, self._estimate)))
        notes = "".join(f"<p><strong>Warning:</strong> {html.escape(note)}</p>" for note in self.warnings)
        notes = as_html(printing.checked(self._fitted.verdict)) + notes
        return f"<p>{head}</p>{printing.as_text(self.summary()).to_html()}{notes}"


def fitted_of(model: Model) -> Fitted:
    """What a model holds, for the rest of fasthaz."""
    if not isinstance(model, Model):
        remedy = "Give one of its .models." if hasattr(model, "models") else "Make one with fasthaz.fit(cohort)."
        raise DataError(f"Expected a fitted Model, not a {type(model).__name__}. {remedy}")
    return model._fitted


def choice_of(model: Model) -> Choice | None:
    return model._choice
