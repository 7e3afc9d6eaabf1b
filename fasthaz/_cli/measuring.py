"""Turn the flags that name a measure, its scenarios and its contrasts into the arguments of a model's method."""

import inspect
from typing import Any

from fasthaz._cli.flags import FitFlags, MeasureFlags, PredictionFlags, ResultFlags
from fasthaz._cli.options import items
from fasthaz._cli.steps import read_standard
from fasthaz._errors import DataError, choose
from fasthaz._measures.definitions import MEASURES
from fasthaz._measures.scenario_text import parsed_contrasts, parsed_scenarios

# These three compare values of a variable, which the command line does with --scenario and --contrast.
_NOT_OFFERED = ("contrast", "hazard_ratio", "avoidable_deaths")


def measure_named(flag: str, name: str) -> str:
    """Check the name of an averaged measure, which may be written with hyphens."""
    return choose(flag, name.replace("-", "_"), [known for known in MEASURES if known not in _NOT_OFFERED])


def patient_options(flags: ResultFlags) -> dict[str, Any]:
    """Gather the options that say over which patients a measure is averaged."""
    return {
        "by": items(flags.by),
        "standard": read_standard(flags.standard),
        "where": flags.where,
        "level": flags.level,
    }


def scenario_options(flags: MeasureFlags) -> dict[str, Any]:
    """Read the flags that every measure takes."""
    return {
        "scenarios": parsed_scenarios(flags.scenario),
        "contrasts": parsed_contrasts(flags.contrast),
        "interval": flags.interval,
        "cluster": flags.in_cluster,
    }


def own_options(name: str, flags: FitFlags | PredictionFlags) -> dict[str, Any]:
    """Read the flags that only some measures take, and refuse those that this one would ignore."""
    parameters = inspect.signature(MEASURES[name]).parameters
    options = {"given": flags.given, "cured_after": flags.cured_after}
    for option, value in options.items():
        if value is not None and option not in parameters:
            raise DataError(f"--{option.replace('_', '-')} does not apply to {name}. Leave it out.")
    if "probabilities" in parameters and not flags.times:
        raise DataError(f"{name} takes its probabilities from --times, as in --times 0.25,0.5.")
    if flags.times and not {"times", "probabilities"} & set(parameters):
        raise DataError(f"--times does not apply to {name}. Leave it out.")
    return {option: value for option, value in options.items() if value is not None}
