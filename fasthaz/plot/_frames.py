"""Work out what a result frame holds, so that `curves` can draw any of them."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from fasthaz._errors import DataError
from fasthaz._files.arrow import as_pandas
from fasthaz._model.ratios import AS_ESTIMATED, PER_UNIT
from fasthaz.plot import _style

SOURCE = "result"  # The column that tells several frames apart.
# These come before `estimate` in some results, but describe a row's figures rather than name its group.
_FIGURES = ("time", "start", "end", "at_risk", "entered", "deaths", "withdrawn", "patients", "person_years")


@dataclass(frozen=True)
class Result:
    """This is a result frame with its columns sorted by their part in a plot."""

    table: pd.DataFrame
    x: str | None  # The column of times, if there is more than one time.
    labels: list[str]  # The columns that tell its curves apart.
    measure: str
    contrasts: Mapping[str, str]  # The scale of each scenario that is a contrast.
    causes_add_up: bool  # They do not if each row is from one cause's model alone, as its hazard ratio is.

    @property
    def is_piecewise(self) -> bool:
        """Whether each estimate holds over an interval, as a piecewise hazard does."""
        return self.x == "time" and {"start", "end"} <= set(self.table.columns)

    @property
    def is_ratio(self) -> bool:
        return "ratio" in self.measure.casefold().split()

    @property
    def is_difference(self) -> bool:
        return self.measure.startswith(("Difference", "Coefficient"))


def _one_frame(frame: object) -> pd.DataFrame:
    frame = as_pandas(frame)
    if not isinstance(frame, pd.DataFrame) or "estimate" not in frame.columns:
        raise DataError(
            "Give a result that has the column estimate, such as model.net_survival(times) or "
            "fasthaz.pohar_perme(cohort, times); or a dict of several, by name."
        )
    table = frame.reset_index(drop=all(name is None for name in frame.index.names))
    if "meaning" in table:  # It is a table of ratios, in which the other parameters have no place.
        table = table[table["meaning"] != AS_ESTIMATED]
        against = (" vs " + table["reference"]).where(table["reference"] != PER_UNIT, "")
        table = table.assign(part=table["meaning"], term=table["term"] + against)
    if {"model", "variable"} <= set(table.columns):  # In the table of RE_w, the base and full models name none.
        table = table.fillna({"variable": "model"})
    if table.empty:
        raise DataError("That result has no rows to plot.")
    return table


def _measure_of(table: pd.DataFrame, attrs: Mapping[object, object]) -> str:
    if "measure" in attrs:
        return str(attrs["measure"])
    if "meaning" in table:
        return str(table["meaning"].iloc[0]).capitalize() if table["meaning"].nunique() == 1 else "Ratio"
    return "Coefficient" if {"part", "term"} <= set(table.columns) else "Estimate"


def _label_columns(table: pd.DataFrame) -> list[str]:
    """Find the columns before `estimate` that name groups. Figures such as the number at risk end them."""
    before = list(table.columns[: list(table.columns).index("estimate")])
    if "start" in before:  # A life table's counts and interval estimates all follow its `start`.
        before = before[: before.index("start")]
    return [name for name in before if name not in _FIGURES]


def read_result(result: pd.DataFrame | Mapping[str, pd.DataFrame]) -> Result:
    """Read one result frame, or several by name."""
    frames = dict(result) if isinstance(result, Mapping) and result else {"": result}
    tables = {name: _one_frame(frame) for name, frame in frames.items()}
    labels = list(dict.fromkeys(name for table in tables.values() for name in _label_columns(table)))
    attrs = getattr(next(iter(frames.values())), "attrs", {})
    if isinstance(result, Mapping):
        parts = [table.assign(**{SOURCE: str(name)}) for name, table in tables.items()]
        parts = [part if "time" in part or "end" not in part else part.assign(time=part["end"]) for part in parts]
        table = pd.concat([part.drop(columns=["start", "end"], errors="ignore") for part in parts], ignore_index=True)
        labels.append(SOURCE)
    else:
        table = tables[""]
    x = next((name for name in ("time", "end") if name in table and table[name].nunique() > 1), None)
    labels = [name for name in labels if table[name].nunique(dropna=False) > 1 or name in ("term", "cause")]
    ranks = [attrs.get("code_ranks", {}).get(name, {}) for name in labels]
    if any(ranks):
        table = table.iloc[_style.code_order(table[labels].to_numpy(object).tolist(), ranks)]
    contrasts = attrs.get("limits", {}).get("contrasts", {})
    if not contrasts and {"scenario", "p_value"} <= set(table.columns):  # A frame that was read from a file.
        contrasts = dict.fromkeys(table.loc[table["p_value"].notna(), "scenario"], "unknown")
    present = set(table["scenario"]) if "scenario" in table else set()
    contrasts = {name: scale for name, scale in contrasts.items() if name in present}
    return Result(table, x, labels, _measure_of(table, attrs), contrasts, "cause" not in attrs.get("fits_by", ()))
