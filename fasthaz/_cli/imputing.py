"""The work of `--impute`: build the imputation model from all that the command will use."""

from collections.abc import Sequence

from fasthaz._cli.candidates import choose_model, choose_model_by_group, specifications
from fasthaz._cli.console import say
from fasthaz._cli.flags import ImputeFlags, ModelFlags
from fasthaz._cli.options import items, numbers, pairs
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.strata import stratum_columns
from fasthaz._errors import DataError
from fasthaz._files.columns import find_column, name_key
from fasthaz._formula.terms import parse, variables_of, written
from fasthaz._imputation.impute import impute
from fasthaz._imputation.imputed import Imputed, pooled_model
from fasthaz._imputation.variables import MAX_LEVELS_OF_A_NUMBER
from fasthaz._model.any_model import AnyModel
from fasthaz._model.imputed_model import ImputedModel


def check_imputing(flags: ImputeFlags, for_each: Sequence[str] = ()) -> None:
    """Refuse flags that would be ignored, before a large file is read."""
    given = [name for name, value in vars(flags).items() if value is not None and name != "impute"]
    if given and not flags.impute:
        raise DataError(f"--{given[0]} shapes the imputations, so it needs --impute.")
    if flags.impute and for_each:
        raise DataError("--for-each does not work with --impute. Run the command once for each group, with --subset.")


def _unknown_labels(given: list[str]) -> dict[str, list[str]]:
    result: dict[str, list[str]] = {}
    for text in given:
        name, _, labels = text.partition("=")
        if not name.strip() or not items(labels):
            raise DataError(f"--unknown takes a column and its labels, as stage=Unknown,X, and was given {text!r}.")
        result.setdefault(name.strip(), []).extend(items(labels))
    return result


def _odds(given: list[str]) -> dict[str, dict[object, float]]:
    result: dict[str, dict[object, float]] = {}
    for text in given:
        name, _, rest = text.partition(":")
        factors = pairs(items(rest), "--odds", "stage:Distant=2")
        if not factors or not all(factors.values()):
            raise DataError(f"--odds takes a column, a level and a factor, as stage:Distant=2, and was given {text!r}.")
        result.setdefault(name.strip(), {}).update(
            {level: numbers(factor, "--odds")[0] for level, factor in factors.items()}
        )
    return result


def imputed_for(
    cohort: Cohort, flags: ImputeFlags, by: Sequence[str], also: Sequence[str | None], formula: str = "1"
) -> Imputed:
    """Impute and print. The imputation model holds the formula, `by`, `also`, age and the life table's strata."""
    options = records_of(cohort).options
    frame = records_of(cohort).parts.whole("Imputation").frame
    terms = parse(formula)
    named = set(map(name_key, variables_of(terms)))
    for name in (str(find_column(frame, name, "by=")) for name in by if name_key(name) not in named):
        atom = written((((name, True),),))
        # Groups are often numbered, and their numbers need have no order.
        is_code = frame[name].dtype.kind in "iuf" and 2 < frame[name].nunique() <= MAX_LEVELS_OF_A_NUMBER
        terms += parse(f"C({atom})" if is_code else atom)
    strata = [] if options.life_table is None else stratum_columns(options.life_table, frame, options)
    others = [find_column(frame, name, "A flag") for name in filter(None, [*also, options.columns.get("age"), *strata])]
    imputed = impute(
        cohort,
        written(terms),
        draws=20 if flags.draws is None else flags.draws,
        seed=flags.seed or 0,
        missing=_unknown_labels(flags.unknown or []),
        auxiliary=[*(name for name in others if frame[name].nunique() > 1), *items(flags.auxiliary)],
        odds=_odds(flags.odds or []),
        progress=True,
    )
    say(f"\n{imputed}")
    return imputed


def fit_as_flagged(
    cohort: Cohort,
    model: ModelFlags,
    imputing: ImputeFlags,
    by: Sequence[str] = (),
    for_each: Sequence[str] = (),
    rivals: Sequence[ModelFlags] = (),
) -> AnyModel:
    """Return the best model: of the cohort, of each group, or of the first imputation and then pooled over all.

    The imputations also allow for the variables of `rivals`, which are to be fitted to them later.
    """
    if for_each:
        return choose_model_by_group(cohort, model, list(for_each))
    if not imputing.impute:
        return choose_model(cohort, model)
    candidates = [one for flags in (model, *rivals) for one in specifications(flags)]
    variables = [name for one in candidates for name in one.variables if name != one.random]
    imputed = imputed_for(cohort, imputing, by, [*variables, model.sampling_weights], model.formula)
    return pooled_model(imputed, choose_model(imputed.cohorts[0], model), True)


def fit_beside(model: AnyModel, cohort: Cohort, flags: ModelFlags) -> AnyModel:
    """Return the best model that other flags give, on the same cohort or the same imputations as `model`."""
    if isinstance(model, ImputedModel):
        return pooled_model(model.imputed, choose_model(model.imputed.cohorts[0], flags), True)
    return choose_model(cohort, flags)
