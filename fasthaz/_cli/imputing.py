"""The work of `--impute`: build the imputation model from all that the command will use."""

from collections.abc import Sequence

from fasthaz._cli.candidates import choose_model, specifications
from fasthaz._cli.console import say
from fasthaz._cli.options import ImputeFlags, ModelFlags, items, numbers, pairs
from fasthaz._cohort.cohort import Cohort, records_of
from fasthaz._cohort.strata import stratum_columns
from fasthaz._errors import DataError
from fasthaz._files.columns import find_column, name_key
from fasthaz._formula.terms import parse, variables_of, written
from fasthaz._imputation.impute import impute
from fasthaz._imputation.imputed import Imputed, pooled_model
from fasthaz._imputation.model import ImputedModel
from fasthaz._imputation.variables import MOST_STEPS
from fasthaz._model.model import Model


def check_imputing(flags: ImputeFlags) -> None:
    given = [name for name, value in vars(flags).items() if value is not None and name != "impute"]
    if given and not flags.impute:
        raise DataError(f"--{given[0]} shapes the imputations, so it needs --impute.")


def _unknown(given: list[str]) -> dict[str, list[str]]:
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
        result.setdefault(name.strip(), {}).update({k: numbers(v, "--odds")[0] for k, v in factors.items()})
    return result


def imputed_for(
    cohort: Cohort, flags: ImputeFlags, by: Sequence[str], also: Sequence[str | None], formula: str = "1"
) -> Imputed:
    """The imputations, once shown. They know of the formula, the groups, `also`, age and the life table's strata."""
    options, frame = records_of(cohort).options, records_of(cohort).parts.whole("Imputation").frame
    terms = parse(formula)
    named = set(map(name_key, variables_of(terms)))
    for name in (str(find_column(frame, name, "by=")) for name in by if name_key(name) not in named):
        atom = written((((name, True),),))
        # Groups are often numbered, and their numbers need have no order.
        is_code = frame[name].dtype.kind in "iuf" and 2 < frame[name].nunique() <= MOST_STEPS
        terms += parse(f"C({atom})" if is_code else atom)
    strata = [] if options.life_table is None else stratum_columns(options.life_table, frame, options)
    usual = [find_column(frame, name, "A flag") for name in filter(None, [*also, options.columns.get("age"), *strata])]
    imputed = impute(
        cohort,
        written(terms),
        draws=20 if flags.draws is None else flags.draws,
        seed=flags.seed or 0,
        missing=_unknown(flags.unknown or []),
        auxiliary=[*(name for name in usual if frame[name].nunique() > 1), *items(flags.auxiliary)],
        odds=_odds(flags.odds or []),
        progress=True,
    )
    say(f"\n{imputed}")
    return imputed


def fits_of(
    cohort: Cohort, model: ModelFlags, flags: ImputeFlags, by: Sequence[str] = ()
) -> tuple[Model, Model | ImputedModel]:
    """The best model, and what answers for it. With --impute: its fit to the first imputation, and the pooled fits."""
    if not flags.impute:
        return (best := choose_model(cohort, model)), best
    others = [name for one in specifications(model) for name in one.variables if name != one.random]
    imputed = imputed_for(cohort, flags, by, [*others, model.sampling_weights], model.formula)
    best = choose_model(imputed.cohorts[0], model)
    return best, pooled_model(imputed, best, True)
