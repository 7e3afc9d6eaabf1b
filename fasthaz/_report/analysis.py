"""Decide which model a report should rest on: the one that it was given, or the smooth model of the same variables."""

from dataclasses import dataclass

from fasthaz._cohort.cohort import Cohort, records_of, subset
from fasthaz._cohort.histories import require_constant
from fasthaz._errors import DataError, collecting_warnings
from fasthaz._hazards.registry import smooth_counterpart
from fasthaz._imputation.imputed import Imputed, pooled_model
from fasthaz._measures.check.result import Check, verdict_of
from fasthaz._measures.check.verdict import Verdict
from fasthaz._measures.intervals import Times, checked_times
from fasthaz._model.any_model import AnyModel, fits_of
from fasthaz._model.fit import refit
from fasthaz._model.imputed_model import ImputedModel
from fasthaz._model.model import Model, choice_of, fitted_of
from fasthaz._parts import Array
from fasthaz._report.disclosure import Disclosure
from fasthaz._report.results import first_model


def check_of(model: AnyModel) -> Check:
    """Return a model's check without raising its warnings, which the report puts beside the model that they concern."""
    with collecting_warnings():
        return first_model(model).check()


def is_trusted(model: AnyModel) -> bool:
    """Whether a model has converged and passes its check."""
    return model.converged and check_of(model).passed


def aic_gain(model: Model, over: Model) -> float | None:
    """Return how much lower one model's AIC is than another's, or None if their likelihoods are of different kinds."""
    if fitted_of(model).estimate.resolution != fitted_of(over).estimate.resolution:
        return None
    return over.aic - model.aic


def fitted_cohort(model: Model) -> Cohort:
    """Return the patients to whom a model was fitted."""
    fitted = fitted_of(model)
    assert fitted.parts is not None
    return subset(fitted.require_cohort("A report"), fitted.parts.whole("A report"))


def allowing_for_choice(model: AnyModel) -> AnyModel:
    """Average over the corrections among which AIC chose, because one correction's intervals are far too narrow."""
    choice = choice_of(first_model(model))
    return model.averaged() if choice is not None and choice.is_open_on_correction() else model


@dataclass(frozen=True)
class Analysis:
    """The models of one report, and what is asked of them."""

    given: AnyModel
    smooth: AnyModel | None  # It is fitted only if the given model cannot be trusted.
    smooth_refusal: DataError | None
    cohort: Cohort
    imputed: Imputed | None
    times: Array
    by: list[str]
    level: float
    disclosure: Disclosure

    @property
    def model(self) -> AnyModel:
        """The model that the sections describe. If neither can be trusted, it is the one of lower AIC."""
        if self.smooth is None or not self.smooth.converged:
            return self.given
        gain = aic_gain(first_model(self.smooth), first_model(self.given))
        is_better = is_trusted(self.smooth) or not self.given.converged or (gain is not None and gain > 0)
        return self.smooth if is_better else self.given

    @property
    def rejected(self) -> AnyModel | None:
        """The other model, if there are two."""
        return self.smooth if self.model is self.given else self.given

    @property
    def is_relative(self) -> bool:
        """Whether the survival is net, and not overall."""
        return fits_of(self.given)[0].estimate.relative

    @property
    def survival(self) -> str:
        """The name of that survival."""
        return "net survival" if self.is_relative else "overall survival"

    @property
    def interval(self) -> str:
        """The short name of the confidence intervals."""
        return f"{100 * self.level:g}% CI"

    def name_of(self, model: AnyModel) -> str:
        """Name a model within a sentence, as in "the GH model with the Weibull baseline"."""
        estimate = fits_of(model)[0].estimate
        specification = estimate.specification
        if model is self.smooth or smooth_counterpart_is_itself(first_model(model)):
            return "the smooth model"
        kind = "model" if specification.cure is None else "cure model"
        return f"the {specification.structure} {kind} with the {estimate.specified_hazard.excess.title} baseline"

    def verdict(self, model: AnyModel) -> Verdict:
        """Return the verdict of a model's check, without the groups that are too small to name."""
        return verdict_of(check_of(model)).without_small_groups(self.disclosure.min_count)


def smooth_counterpart_is_itself(model: Model) -> bool:
    """Whether a model is already the automatic smooth model of its variables."""
    try:
        return smooth_counterpart(fitted_of(model).estimate.specification) is None
    except DataError:
        return False


def _smooth_model(given: AnyModel) -> AnyModel | None:
    first = first_model(given)
    specification = smooth_counterpart(fitted_of(first).estimate.specification)
    if specification is None:
        return None
    with collecting_warnings():  # They are kept with the model, and shown beside it.
        smooth = refit(first, specification)
        fitted_of(smooth).excuse_misfit()
        return pooled_model(given.imputed, smooth, False) if isinstance(given, ImputedModel) else smooth


def analyse(given: AnyModel, times: Times | None, by: list[str], level: float, min_count: int) -> Analysis:
    """Check a model of one cohort, and fit the smooth model if it fails or has not converged."""
    imputed = given.imputed if isinstance(given, ImputedModel) else None
    cohort = fits_of(given)[0].require_cohort("A report") if imputed is None else imputed.cohort
    records = records_of(cohort)
    times = checked_times(records.usual_times() if times is None else times)
    require_constant(records.parts.whole("A report"), by, "a report")
    disclosure = Disclosure(cohort, min_count)
    disclosure.allow_for(given, by)
    smooth = refusal = None
    if not is_trusted(given):
        try:
            smooth = _smooth_model(given)
        except DataError as error:
            refusal = error
    if smooth is not None:
        disclosure.allow_for(smooth, by)
    return Analysis(given, smooth, refusal, cohort, imputed, times, by, level, disclosure)
