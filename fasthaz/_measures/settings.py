"""Give every patient the same value of some covariates, after checking that the model can use those values."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fasthaz._cohort.status import codes_behind
from fasthaz._errors import DataError, suggestion, warn
from fasthaz._files.columns import code_key, fold, label_of, matching_columns, name_key
from fasthaz._fitting.estimate import Estimate
from fasthaz._formula.terms import Atom, variables_of
from fasthaz._hazards import operations
from fasthaz._measures.clusters import is_cluster_column
from fasthaz._measures.extrapolation import is_far_outside
from fasthaz._measures.fitted import Fitted
from fasthaz._notes import Note

Setting = Mapping[str, Any]  # The value of each of some variables of the model.


def with_setting(frame: pd.DataFrame, setting: Setting) -> pd.DataFrame:
    """Return the frame with those variables set in every row. One that it lacks is added."""
    if not setting:
        return frame
    frame = frame.copy(deep=False)
    for variable, value in setting.items():
        if isinstance(value, str):  # A column of text would take longer to build than the measure takes.
            value = pd.Categorical.from_codes(np.zeros(len(frame), np.int8), pd.Index([value]))
        for column in matching_columns(frame, variable) or [variable]:
            frame[column] = value
    return frame


def _model_variable(estimate: Estimate, name: object, asker: str) -> str:
    """Return the model's own spelling of a variable that is to be set."""
    known = estimate.hazard_variables
    for key in (lambda text: text, name_key):
        for variable in known:
            if key(variable) == key(name):
                return variable
    advice = suggestion(name, known) if known else "It has no covariates."
    if is_cluster_column(estimate, name):
        advice = "To place every patient in one cluster, use cluster=."
    elif name in ("set", "where", "life_table"):
        advice = f"Write the scenario as fasthaz.Scenario({name}=...)."
    elif name_key(name) in map(name_key, estimate.design.variables):
        advice = "Only the correction uses it, and other-cause mortality is changed by a Scenario's life_table=."
    raise DataError(f"{asker} sets {name!r}, which is not a variable of the model's excess hazard. {advice}")


def _refuse_level(asker: str, variable: str, value: object, levels: list[str]) -> NoReturn:
    raise DataError(
        f"{asker} sets {variable!r} to {value!r}, a level that the model has not seen. {suggestion(value, levels)}"
    )


def _as_fitted(fitted: Fitted, variable: str, value: object, asker: str) -> object:
    """Spell a label as the fitted patients do. The code behind a Stata or SPSS label also serves.

    A term such as I(stage == "IV") has no list of levels, and would take a misspelt one as "not IV".
    """
    if fitted.parts is None or not fitted.parts.local:
        return value
    frame = fitted.parts.whole(asker).frame
    columns = matching_columns(frame, variable)
    if len(columns) != 1 or not isinstance(frame[columns[0]].dtype, pd.CategoricalDtype):
        return value
    levels = frame[columns[0]].cat.categories.tolist()
    for key in (lambda level: fold(label_of(level)), code_key):
        for level in levels:
            if key(level) == key(value):
                return level
    behind = codes_behind(frame, columns[0])
    for level in levels:
        if behind.get(fold(level)) == label_of(value):
            return level
    _refuse_level(asker, variable, value, levels)


def _evaluated_atoms(estimate: Estimate, setting: Setting, asker: str) -> dict[Atom, Any]:
    """Evaluate the pieces of the formula that depend on these variables alone. Refuse a value that fails."""
    design = estimate.design
    row = with_setting(pd.DataFrame(index=[0]), setting)
    pieces: dict[Atom, Any] = {}
    for atom in [*design.levels, *design.widths]:
        variables = variables_of(((atom,),))
        if not variables or not set(variables) <= set(setting):
            continue
        try:
            with np.errstate(all="ignore"):
                pieces |= design.pieces(row, [atom])
        except DataError:
            variable = variables[0]
            if atom in design.levels:
                _refuse_level(asker, variable, setting[variable], design.levels[atom])
            raise DataError(
                f"{asker} sets {variable!r} to {setting[variable]!r}, for which the model's term {atom[0]!r} has no "
                "finite value. Give a number like those of the fitted patients."
            ) from None
    return pieces


def _warn_of_far_values(estimate: Estimate, pieces: dict[Atom, Any], setting: Setting, asker: str) -> None:
    design = estimate.design
    far: dict[str, None] = {}
    for j, column in enumerate(design.columns().values()):
        atom = column[0][0]
        is_set_number = len(column) == 1 and atom in pieces and atom in design.widths
        if is_set_number and is_far_outside(estimate, j, design.assemble(pieces, [column])[0]).any():
            far |= dict.fromkeys(variables_of(((atom,),)))
    for variable in far:
        warn(
            Note(
                "far_setting",
                "{asker} sets {variable!r} to {value}, far outside what the model was fitted to. Check its unit.",
                asker=asker,
                variable=variable,
                value=label_of(setting[variable]),
            )
        )


def checked_setting(fitted: Fitted, given: Mapping[Any, Any], asker: str, warn_if_far: bool = True) -> Setting:
    """Check the values that `asker`, such as "The scenario 'rich'", sets. Return them under the model's own names."""
    estimate = fitted.estimate
    setting = {}
    for name, value in given.items():
        variable = _model_variable(estimate, name, asker)
        if variable in setting:
            raise DataError(f"{asker} sets {variable!r} twice. Name the variables each once.")
        if not pd.api.types.is_scalar(value) or pd.isna([value])[0]:
            raise DataError(f"{asker} must give one value for {variable!r}, which is not missing.")
        setting[variable] = _as_fitted(fitted, variable, value, asker)
    if setting:
        pieces = _evaluated_atoms(estimate, setting, asker)
        # A family that does not simply go on past its data has a stricter warning of its own.
        if warn_if_far and estimate.extremes.size and not operations.beyond_data(estimate.excess):
            _warn_of_far_values(estimate, pieces, setting, asker)
    return setting
