"""`ImputedModel`: one model, fitted to each imputation."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd
from scipy.special import stdtr

from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.groups import By
from fasthaz._cohort.histories import joined
from fasthaz._cohort.patients import complete_cases
from fasthaz._errors import warn
from fasthaz._fitting.maximum import maximise
from fasthaz._fitting.model_frame import ModelFrame, with_columns
from fasthaz._fitting.shrinkage import refitted
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._imputation.rules import PooledVariation, distinct_notes, of_each, pooled_ranks
from fasthaz._measures.check.result import Check, as_paragraph
from fasthaz._measures.explained.result import ExplainedVariation
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.pooling import by_rubins_rules, on_scale
from fasthaz._model import printing
from fasthaz._model.model import Model, RankingOptions, Variables, fitted_of
from fasthaz._model.pooled import Pooled
from fasthaz._progress import progress_bar
from fasthaz._signatures import options_of

if TYPE_CHECKING:
    from fasthaz._imputation.imputed import Imputed


def fitted_again(first: Model, cohort: Cohort) -> Model:
    """To another imputation, with the first's knots, so that the coefficients mean the same. It warns of nothing."""
    estimate = fitted_of(first).estimate
    asked, sampling, needed = estimate.specification, estimate.sampling, estimate.design.variables
    plain = estimate.converged and estimate.clusters is None and not sampling.needs_sandwich
    if plain and estimate.shrinkage is not None and estimate.bread is not None and estimate.hazard.correction is None:
        # Penalties leave one maximum, near the first's. They are held, and so is what their uncertainty adds.
        parts = records_of(cohort).parts.derive(joined, needed).derive(lambda rows: complete_cases(rows, needed)[0])
        again = refitted(estimate, parts.derive(with_columns, estimate.design))
        again = replace(
            again, covariance=again.covariance + estimate.covariance - estimate.bread, bread=again.covariance
        )
    else:
        frame = ModelFrame(cohort, asked, sampling, design=estimate.design)
        again, parts = maximise(frame), frame.parts
    fitted = Fitted(again, cohort, parts)
    fitted.excuse_misfit()  # The first speaks for them all.
    return Model(fitted)


class ImputedModel(Pooled):
    """A model pooled by Rubin's rules, made by `Imputed.fit`. It has every measure of a `Model`. Print it."""

    __module__ = "fasthaz"

    def __init__(self, imputed: "Imputed", first: Model, progress: bool = False) -> None:
        models, self._imputed = [first], imputed
        asked, sampling = fitted_of(first).estimate.specification, fitted_of(first).estimate.sampling
        self._alike = not imputed.involves([*asked.variables, *filter(None, [sampling.cluster, sampling.weights])])
        with progress_bar("Fitting each imputation", imputed.draws - 1, progress) as advance, one_blas_thread():
            for k in range(1, imputed.draws):
                models.append(fitted_again(first, imputed.cohorts[k]) if imputed.variables else first)
                advance(1)
        super().__init__(models, by_rubins_rules)
        for note in self.warnings[len(distinct_notes(first.warnings)) :]:
            warn(note)

    def _of_each(self, measure: Callable[[Model], pd.DataFrame]) -> pd.DataFrame:
        frames = of_each(measure, self._models if self._imputed.variables else self._models[:1])
        pooled = by_rubins_rules(frames * (len(self._models) // len(frames)))
        labels = pooled.columns[: list(pooled.columns).index("estimate")].difference(["time", "row", "cause"])
        by = list(labels.intersection(records_of(self._imputed.cohort).patients.frame.columns))
        self._imputed.warn_of_outsiders([*fitted_of(self._models[0]).estimate.design.variables, *by], by)
        return pooled

    @property
    def imputed(self) -> "Imputed":
        return self._imputed

    @property
    def models(self) -> list[Model]:
        """The fit to each imputation."""
        return list(self._models)

    @property
    def converged(self) -> bool:
        return all(model.converged for model in self._models)

    @property
    def warnings(self) -> list[str]:
        """What any of the fits warned of."""
        return distinct_notes(note for model in self._models for note in model.warnings)

    @property
    def params(self) -> pd.Series:
        """The pooled estimates by (part, term). A positive parameter's is a geometric mean."""
        estimates = [fitted_of(model).estimate for model in self._models]
        mean = np.mean([estimate.natural()[0] for estimate in estimates], axis=0)
        with np.errstate(over="ignore"):
            values = np.where([one.logged for one in estimates[0].specified_hazard.parameters], np.exp(mean), mean)
        return pd.Series(values, self._models[0].params.index, name="estimate")

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """As `Model.summary`, with Rubin's t in limits and tests. A positive parameter is pooled as its logarithm."""
        if self._alike:
            tables = [self._models[0].summary(level=level)] * len(self._models)
        else:
            tables = of_each(lambda model: model.summary(level=level, profile=False), self._models)
        parameters = fitted_of(self._models[0]).estimate.specified_hazard.parameters
        logged = tables[0].index.isin([one[:2] for one in parameters if one.logged])
        pooled, of_logs = (
            by_rubins_rules([on_scale(one, scale, level) for one in tables]) for scale in ("linear", "log")
        )
        pooled.loc[logged] = of_logs.loc[logged].to_numpy()
        if not self._alike:
            between, tested = (len(tables) + 1) * pooled["monte_carlo_error"] ** 2, pooled["p_value"].notna() & ~logged
            freedom = (len(tables) - 1) * (pooled["std_error"] ** 2 / between) ** 2
            chances = 2 * stdtr(freedom.clip(None, 1e12), -(pooled["estimate"] / pooled["std_error"]).abs())
            pooled["p_value"] = chances.where(tested & (pooled.index.get_level_values("part") != "random"))
        pooled.attrs = {}
        return pooled

    def random_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """As `Model.random_effects`."""
        tables = of_each(lambda model: model.random_effects(level=level), self._models)
        return by_rubins_rules([on_scale(table, "linear", level) for table in tables])

    def check(self, *, data: Cohort | None = None, by: By = None, all_rows: bool = False) -> Check:
        """As `Model.check`, of the fit to the first imputation."""
        return self._models[0].check(data=data, by=by, all_rows=all_rows)

    @options_of(Model.explained_variation)
    def explained_variation(  # type: ignore[misc]  # `until` is an option too, but may be given by position.
        self, until: float | None = None, *, progress: bool = False, **options: Unpack[RankingOptions]
    ) -> PooledVariation:
        """As `Model.explained_variation`."""
        options["until"] = until
        with progress_bar("Ranking deaths in each imputation", len(self._models), progress) as advance:

            def one(model: Model) -> ExplainedVariation:
                result = model.explained_variation(**options)
                advance(1)
                return result

            return PooledVariation(of_each(one, self._models), options.get("level", 0.95))

    @options_of(Model.explained_variation)
    def explained_by_variable(
        self,
        base: Variables = None,
        *,
        variables: Variables | Mapping[str, Variables] = None,
        progress: bool = False,
        **options: Unpack[RankingOptions],
    ) -> pd.DataFrame:
        """As `Model.explained_by_variable`."""
        with progress_bar("Fitting and ranking each imputation", len(self._models), progress) as advance:

            def one(model: Model) -> pd.DataFrame:
                table = model.explained_by_variable(base, variables=variables, **options)
                advance(1)
                return table

            return pooled_ranks(of_each(one, self._models), options.get("level", 0.95))

    def __repr__(self) -> str:
        verdict = printing.checked(fitted_of(self._models[0]).verdict)
        lines = [*heading(self), "", printing.as_text(self.summary()).to_string(), "", as_paragraph(verdict)]
        notes = (textwrap.fill(f"Warning: {note}", 110, subsequent_indent="  ") for note in self.warnings)
        return "\n".join([*lines, *notes])


def heading(model: ImputedModel) -> Sequence[str]:
    """The first fit's, without what belongs to that fit alone."""
    first, imputed = model.models[0], model.imputed
    lines = printing.heading(first, fitted_of(first).estimate)
    kept = [line for line in lines if not any(word in line for word in ("Log-likelihood", "profile", "frailty distri"))]
    return [*kept, f"Pooled over {imputed.draws} imputations of {', '.join(imputed.variables) or 'nothing'}"]
