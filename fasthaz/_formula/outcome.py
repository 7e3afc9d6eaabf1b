"""Notice a formula that explains the outcome by the outcome."""

from collections.abc import Collection, Mapping, Sequence

from fasthaz._files.columns import name_key
from fasthaz._notes import Note

# By the argument of `Cohort` that names the column. None of these is known when follow-up starts.
_KNOWN_AT_EXIT = {
    "time": "the follow-up time",
    "exit": "the date of exit",
    "event": "the status at exit",
    "rate": "the population's rate at exit",
    "cumhaz": "the population's hazard over the whole follow-up",
}


def outcome_notes(variables: Sequence[str], columns: Mapping[str, object], present: Collection[str] = ()) -> list[Note]:
    """Warn of each variable that is known only at exit. `present` tells apart columns such as `d` and `_d`."""

    def is_same_column(variable: str, column: object) -> bool:
        both_exist = variable != column and variable in present and column in present
        return name_key(variable) == name_key(column) and not both_exist

    return [
        Note(
            "outcome_in_formula",
            "The formula uses {variable!r}, which is {meaning} ({option}=). A covariate must be known when follow-up "
            "starts, so this fit means nothing. Take it out; for an effect that changes with time, use "
            "Spline(time_varying=...) or structure='GH'.",
            variable=variable,
            meaning=meaning,
            option=option,
        )
        for variable in variables
        for option, meaning in _KNOWN_AT_EXIT.items()
        if option in columns and is_same_column(variable, columns[option])
    ]
