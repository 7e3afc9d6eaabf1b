"""Notice a formula that explains the outcome by the outcome."""

from collections.abc import Collection, Mapping, Sequence

from fasthaz._files.columns import name_key

# By the argument of `Cohort` that names the column. None of these is known when follow-up starts.
_KNOWN_AT_EXIT = {
    "time": "the follow-up time",
    "exit": "the date of exit",
    "event": "the status at exit",
    "rate": "the population's rate at exit",
    "cumhaz": "the population's hazard over the whole follow-up",
}


def outcome_notes(variables: Sequence[str], columns: Mapping[str, object], present: Collection[str] = ()) -> list[str]:
    """A warning for each variable that is known only at exit. `present` tells apart columns such as `d` and `_d`."""

    def same(variable: str, column: object) -> bool:
        distinct = variable != column and variable in present and column in present
        return name_key(variable) == name_key(column) and not distinct

    return [
        f"The formula uses {variable!r}, which is {meaning} ({option}=). A covariate must be known when follow-up "
        "starts, so this fit means nothing. Take it out; for an effect that changes with time, use "
        "Spline(time_varying=...) or structure='GH'."
        for variable in variables
        for option, meaning in _KNOWN_AT_EXIT.items()
        if option in columns and same(variable, columns[option])
    ]
