"""The lines that describe a fit, above its table of parameters. Each is a `Note`, so that a report can mask it."""

from fasthaz._cohort.resolution import describe_resolution
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards import operations
from fasthaz._model.choice import Choice, information_criterion
from fasthaz._model.parameters import share_of_frailty_above_one
from fasthaz._notes import Count, Level, Listing, Note, Personal

_STRUCTURES = {
    "PH": "proportional hazards",
    "non-PH": "time-varying effects",
    "AH": "accelerated hazards",
    "AFT": "accelerated failure time",
    "HH": "hybrid hazards",
    "GH": "general hazard",
}
_OPTIONS = {
    "formula": "Formula",
    "time_formula": "Time part",
    "tied_formula": "Tied in both parts",
    "correction": "Correction",
    "correction_formula": "Correction's covariates",
    "cure": "Cure model",
    "cure_formula": "Cure fraction's covariates",
}
# The codes of the lines that are true of one fit, but not of a result that is pooled over several.
OF_ONE_FIT = ("likelihood", "frailty_above_one", "profile_intervals")


def describe_fit(estimate: Estimate) -> list[Note]:
    """Describe the model, its patients, its likelihood and its standard errors."""
    return [
        *describe_specification(estimate),
        *describe_reference_levels([estimate]),
        *_describe_knots(estimate),
        *describe_patients(estimate),
        *_describe_likelihood(estimate),
        *_describe_random_effect(estimate),
        *_describe_correction(estimate),
        *describe_standard_errors(estimate),
    ]


def describe_specification(estimate: Estimate) -> list[Note]:
    """Name the kind of model, and give its formulas."""
    specification = estimate.specification
    lines = [
        Note(
            "model",
            "{kind} model: {structure} ({meaning}), {baseline} baseline",
            kind="Excess hazard" if estimate.relative else "Overall hazard",
            structure=specification.structure,
            meaning=_STRUCTURES[specification.structure],
            baseline=estimate.specified_hazard.excess.title,
        )
    ]
    for option, title in _OPTIONS.items():
        text = getattr(specification, option)
        if text is not None:
            lines.append(Note("formula", "{title}: {text}", title=title, text=text))
    return lines


def describe_reference_levels(estimates: list[Estimate]) -> list[Note]:
    """Name the level of each factor against which its coefficients compare the others."""
    references = {atom[0]: levels[0] for estimate in estimates for atom, levels in estimate.design.levels.items()}
    if not references:
        return []
    levels = [Level(name, label) for name, label in references.items()]
    return [Note("reference_levels", "Reference levels: {levels}", levels=Listing(levels, most=len(levels)))]


def describe_patients(estimate: Estimate) -> list[Note]:
    """Count the patients and deaths, and say whether the times of death were taken as rounded."""
    counts = {"patients": Count(estimate.patients, "patient"), "deaths": Count(estimate.deaths, "death")}
    lines = [Note("patients", "{patients}, {deaths}", **counts)]
    if estimate.resolution is not None:
        unit = describe_resolution(estimate.resolution)
        lines.append(Note("resolution", "Times of death are taken as rounded, to units of up to {unit}", unit=unit))
    return lines


def describe_standard_errors(estimate: Estimate) -> list[Note]:
    if estimate.standard_errors == "model":
        return []
    return [Note("standard_errors", "Standard errors: {kind}", kind=estimate.standard_errors)]


def _describe_knots(estimate: Estimate) -> list[Note]:
    in_years = operations.knots(estimate.excess)
    if in_years is None:
        return []
    knots = [Personal(f"{knot:.4g}") for knot in in_years]  # They lie at times of death.
    return [Note("knots", "Knots, in years: {knots}", knots=Listing(knots, most=len(knots)))]


def _describe_likelihood(estimate: Estimate) -> list[Note]:
    lines = [
        Note(
            "likelihood",
            "Log-likelihood {loglik:.2f}, AIC {aic:.2f}, BIC {bic:.2f}",
            loglik=estimate.loglik,
            aic=information_criterion(estimate, "aic"),
            bic=information_criterion(estimate, "bic"),
        )
    ]
    if estimate.shrinkage is not None:
        template = "{edf:.1f} effective degrees of freedom (edf), of {size} coefficients"
        lines.append(Note("edf", template, edf=estimate.edf, size=estimate.specified_hazard.size))
    return lines


def _describe_random_effect(estimate: Estimate) -> list[Note]:
    if estimate.clusters is None:
        return []
    template = "Random effect: {clusters:,} clusters of {column}"
    if estimate.specification.random_entry == "patient":
        template += "; entry is conditioned on for each patient"
    column = str(estimate.specification.random)
    return [
        Note("random_effect", template, clusters=len(estimate.clusters.labels), column=column),
        Note("profile_intervals", "Its sd has profile limits and a likelihood-ratio test"),
        Note("within_clusters", "Coefficients compare patients within a cluster"),
        Note(
            "over_clusters",
            "Measures average over clusters, as a population's survival does, unless cluster= says otherwise",
        ),
    ]


def _describe_correction(estimate: Estimate) -> list[Note]:
    lines = []
    share = share_of_frailty_above_one(estimate)
    if share is not None:
        template = "{share:.1%} of the frailty distribution is above 1"
        if estimate.specification.correction_formula is not None:
            template += " where its covariates are 0"
        lines.append(Note("frailty_above_one", template, share=share))
    if estimate.specification.correction is not None and estimate.standard_errors == "model":
        lines.append(Note("profile_intervals", "The correction's limits are from the profile likelihood"))
    return lines


def describe_choice(compared: int, choice: Choice | None) -> list[Note]:
    """Say how a model was chosen: among `compared` models by AIC, or by `select`."""
    template = "Chosen by {criterion} among {models}; the intervals do not allow for that choice"
    if choice is None or choice.search is None:
        return [Note("chosen", template, criterion="AIC", models=f"{compared} models")] if compared > 1 else []
    search = choice.search
    models = f"{search.models:,} model" if search.models == 1 else f"{search.models:,} models"
    roles = ", ".join(f"{name} {role}" for name, role in search.roles.items())
    among = f"all {models}" if search.exhaustive else f"{models} in a search"
    lines = [
        Note("chosen", template, criterion=choice.criterion.upper(), models=among),
        Note("roles", "Roles: {roles}", roles=roles),
    ]
    if not any("time" in weights for weights in search.role_weights.values()):
        reason = "The roles time, tied and both were left out: this baseline cannot tell them from level"
        lines.append(Note("roles_left_out", reason))
    return lines
