"""The report's check of the fit, and the smooth model that stands beside one that fails."""

from functools import partial

import numpy as np

from fasthaz import plot
from fasthaz._errors import DataError, collecting_warnings
from fasthaz._hazards.registry import smooth_counterpart
from fasthaz._imputation.model import ImputedModel
from fasthaz._measures.check.result import MATTERS, SIGNIFICANT, verdict_of
from fasthaz._model.fit import refit
from fasthaz._model.model import Model, fitted_of
from fasthaz._parts import Array
from fasthaz._report.disclosure import Disclosure
from fasthaz._report.fits import Fits, first_of
from fasthaz._report.sections import Section, heading_of, survival_section


def verdict(model: Model, rules: Disclosure) -> list[str]:
    return [*map(rules.text, verdict_of(model.check()).without_small_groups(rules.min_count).sentences())]


def _add_grid(section: Section, caption: str, model: Model, rules: Disclosure) -> None:
    cells = model.check().table
    if (cells["deaths"] >= rules.min_count).any():
        caption += f" A blank cell has fewer than {rules.min_count} deaths." * (rules.min_count > 1)
        section.figures[caption] = partial(plot.check, model, min_count=rules.min_count)
        section.heights[caption] = 1.4 + 0.22 * len(cells[["variable", "group"]].drop_duplicates())


def check_section(model: Model, rules: Disclosure) -> Section:
    check, relative = model.check(), fitted_of(model).estimate.relative
    deaths, survival = ("Deaths from the disease", "net survival") if relative else ("Deaths", "survival")
    section = Section("Check of fit")
    section.text = [
        f"{deaths} are compared with those that the model expects, in bands of time and in the groups of each "
        f"covariate. A model fails if p is under {SIGNIFICANT} and some group's {survival} is off by {MATTERS} or "
        "more.",
        f"The table gives each variable's part of the test, and where the model's {survival} is most surely off: "
        "the error is the model's less the data's.",
    ]
    table, sizes = check.by_variable, check.table.groupby(["variable", "group"])["deaths"].sum()
    small = [sizes.get(key, 0) < rules.min_count for key in zip(table["variable"], table["group"], strict=True)]
    table.loc[small, ["group", "time", "survival_error"]] = np.nan
    section.tables["check"] = table.rename(columns={"survival_error": "error"})
    _add_grid(section, "The chosen model's check, cell by cell.", model, rules)
    return section


def smooth_section(fits: Fits, times: Array, by: list[str], level: float, rules: Disclosure) -> Section | None:
    """None if the model passes, or is the smooth one."""
    if (model := first_of(fits)).check().passed:
        return None
    section = Section("Smooth model")
    try:
        if (asked := smooth_counterpart(fitted_of(model).estimate.specification)) is None:
            return None
        with collecting_warnings() as notes:
            smooth = refit(model, asked)
            fitted_of(smooth).excuse_misfit()
            rival = ImputedModel(fits.imputed, smooth) if isinstance(fits, ImputedModel) else smooth
            ours, theirs = (survival_section(one, times, by, level, rules.min_count) for one in (rival, fits))
    except DataError as error:
        section.text = [f"The chosen model fails its check, and no smooth model could be fitted in its place. {error}"]
        return section
    gain = model.aic - smooth.aic
    section.text = [
        "The chosen model fails its check, so here is the smooth model of the same variables, which learns each shape "
        f"from the data. Its AIC is {'lower' if gain > 0 else 'higher'} by {abs(gain):.1f}. The other sections are of "
        "the chosen model.",
        " ".join(verdict(smooth, rules))
        + " Prefer its estimates of survival." * (smooth.check().passed and smooth.converged),
    ]
    section.items = heading_of(rival, rules)
    section.items += [f"Warning for the smooth model: {note}" for note in notes if note not in model.warnings]
    for sheet, table in ours.tables.items():
        at = list(table.columns).index("time") + 1
        table = table.rename(columns={table.columns[at]: "smooth model"})
        table.insert(at, "chosen model", theirs.tables[sheet].iloc[:, at], allow_duplicates=True)
        section.tables[f"smooth_{sheet}"] = table
    section.figures = {f"Smooth model. {caption}": draw for caption, draw in ours.figures.items()}
    _add_grid(section, "The smooth model's check, cell by cell.", smooth, rules)
    return section
