"""`report`: one HTML page that needs no network, and its tables as a workbook."""

import base64
import datetime
import io
import os
import warnings
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from fasthaz._cohort.cohort import records_of
from fasthaz._cohort.groups import By, group_names
from fasthaz._cohort.histories import require_constant
from fasthaz._errors import DataError, collecting_warnings, warn, whole_number
from fasthaz._files.output import check_destination, write_atomically, write_tables
from fasthaz._imputation.model import ImputedModel
from fasthaz._measures.check.result import FAILS
from fasthaz._measures.intervals import Times, checked_times
from fasthaz._model.model import Model, fitted_of
from fasthaz._model.printing import as_text
from fasthaz._report import fit_check, missing_values, sections
from fasthaz._report.disclosure import Disclosure
from fasthaz._report.fits import Fits, first_of
from fasthaz._version import __version__


def _picture(draw: Callable[..., Any], height: float = 0.0) -> str:
    """An SVG as a data address. As an image it can run nothing, and its text is drawn in the reader's own fonts."""
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "font.size": 10, "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, content = Figure((5.2, max(height, 3.9)), layout="constrained"), io.BytesIO()
        draw(ax=figure.subplots())
        figure.savefig(content, format="svg", metadata={"Creator": None, "Date": None, "Format": None, "Type": None})
    return "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()


def _for_the_page(table: pd.DataFrame) -> dict[str, Any]:
    return {
        "head": [
            str(name).replace("_", " ").replace("aic", "AIC").replace("bic", "BIC") if name in _OURS else name
            for name in table.columns
        ],
        "numeric": [dtype.kind in "iuf" or name == "value" for name, dtype in table.dtypes.items()],
        "rows": as_text(table).to_numpy().tolist(),
    }


_OURS = ("aic", "delta_aic", "bic", "std_error", "p_value", "missing_information", "monte_carlo_error")


def write_report(
    fits: Fits,
    path: Path,
    times: Times | None,
    by: By,
    workbook: Path | None,
    title: str,
    level: float,
    command: str,
    earlier: Sequence[str] = (),
    min_count: int = 5,
) -> None:
    """`earlier` are warnings that were raised before the model was at hand."""
    model, imputed = first_of(fits), fits.imputed if isinstance(fits, ImputedModel) else None
    cohort = fitted_of(model).cohort if isinstance(model, Model) else None
    if cohort is None:
        raise DataError("A report needs a model that was fitted here: a saved one holds no patients.")
    cohort = cohort if imputed is None else imputed.cohort
    check_destination(path, (".html", ".htm"))
    check_destination(workbook, (".xlsx",))
    times = checked_times(records_of(cohort).usual_times() if times is None else times)
    require_constant(records_of(cohort).parts.whole("A report"), group_names(by), "a report")
    rules = Disclosure(model, cohort, group_names(by), whole_number("min_count", min_count, 0))
    fitted_of(model).warn_of_misfit()
    earlier = [note for note in earlier if FAILS not in note]  # The page opens with the check.
    with collecting_warnings() as raised:
        passed, verdict = model.check().passed, fit_check.verdict(model, rules)
        content = [sections.cohort_section(cohort, rules), sections.comparison_section(model, rules)]
        content += [sections.model_section(fits, level, rules), fit_check.check_section(model, rules)]
        if fitted_of(model).estimate.clusters is not None:
            content.append(sections.clusters_section(fits, level, rules))
        content.append(sections.survival_section(fits, times, group_names(by), level, rules.min_count))
        if smooth := fit_check.smooth_section(fits, times, group_names(by), level, rules):
            content.append(smooth)
            verdict += ["This report shows it beside the chosen model."] * bool(smooth.tables)
        if model.cure is not None:
            content.append(sections.cure_section(fits, group_names(by), level, rules.min_count))
        if fitted_of(model).estimate.relative:
            content.append(sections.mismatch_section(model, float(times.max()), rules))
        content.append(sections.explained_section(fits, times, level, rules))
        if imputed is not None and imputed.variables:
            imputed.warn_of_outsiders([*fitted_of(model).estimate.hazard_variables, *group_names(by)])
            missing_values.mark_what_is_not_pooled(content)
            content.insert(1, missing_values.imputation_section(imputed, rules))
        pictures = {
            caption: _picture(draw, section.heights.get(caption, 0.0))
            for section in content
            for caption, draw in section.figures.items()
        }
    for section in content:
        section.text, section.items = ([*map(rules.text, lines)] for lines in (section.text, section.items))
    notes = list(dict.fromkeys(map(rules.text, [*earlier, *records_of(cohort).warnings, *fits.warnings, *raised])))
    today = datetime.date.today().isoformat()
    made = {"command": rules.without_levels(command), "version": f"fasthaz {__version__}", "date": today}
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    template = environment.from_string((resources.files(__package__) / "page.html").read_text("utf-8"))
    page = template.render(
        title=title,
        sections=content,
        pictures=pictures,
        warnings=notes,
        made=made,
        passed=passed,
        verdict=verdict,
        shown=_for_the_page,
    )
    write_atomically(path, page.encode("utf-8", "replace"))
    if workbook is not None:
        tables = {name: table for section in content for name, table in section.tables.items()}
        tables["exclusions"] = pd.DataFrame({"rows": [*map(rules.text, records_of(cohort).changes)]})
        tables["warnings"] = pd.DataFrame({"warning": [" ".join(verdict)] * (not passed) + notes})
        write_tables(workbook, tables | {"made_by": pd.DataFrame([made])})
    for note in raised:
        warn(note)


def report(
    model: Model | ImputedModel,
    path: str | os.PathLike[str],
    *,
    times: Times | None = None,
    by: By = None,
    workbook: str | os.PathLike[str] | None = None,
    title: str = "Survival report",
    level: float = 0.95,
    min_count: int = 5,
) -> None:
    """Write a page on a model and its cohort, with checks of the fit and of the life table. It has no patient's row.

    Args:
        times: For the tables, in years. By default 1, 2, 3, 5 and 10, within follow-up.
        by: Columns by which survival is also given.
        workbook: Also write the tables to this .xlsx file.
        min_count: Withhold smaller counts, levels with fewer patients, and single patients' times. 0 or 1 shows all.
    """
    command = f"fasthaz.report(model, {Path(path).name!r}, times={times!r}, by={by!r}, level={level}, {min_count=})"
    workbook = None if workbook is None else Path(workbook)
    write_report(model, Path(path), times, by, workbook, title, level, command, min_count=min_count)
