"""`report`: write one HTML page that needs no network, and its tables as a workbook."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from fasthaz._cohort.groups import By, group_names
from fasthaz._errors import DataError, whole_number
from fasthaz._files.output import check_destination, table_files, write_together
from fasthaz._measures.intervals import Times, normal_quantile
from fasthaz._model.any_model import AnyModel, fits_of
from fasthaz._model.by_group import GroupFits
from fasthaz._model.cause_fits import CauseFits
from fasthaz._progress import progress_bar
from fasthaz._report.chapters import Chapter, Request, chapter, chapters_by_group
from fasthaz._report.cohort_sections import glossary_section
from fasthaz._report.disclosure import Disclosure
from fasthaz._report.section import Picture, Section, for_the_page
from fasthaz._report.templates import PAGE_SUFFIXES, made_by, render

_PICTURE_STYLE: Any = {
    "svg.fonttype": "none",
    "font.size": 10,
    "text.usetex": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}
_PICTURE_WIDTH = 5.2  # Inches.
_PICTURE_HEIGHT = 3.9


def _picture(picture: Picture) -> str:
    """Draw an SVG, and return it as a data address. As an image it can run nothing, and it uses the reader's fonts."""
    content = io.BytesIO()
    with matplotlib.rc_context(_PICTURE_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        layout = ConstrainedLayoutEngine()
        figure = Figure((_PICTURE_WIDTH, max(picture.height, _PICTURE_HEIGHT)), dpi=72, layout=layout)
        FigureCanvasSVG(figure)
        picture.draw(ax=figure.subplots())
        # Left to `savefig`, the layout would cost a whole extra drawing.
        layout.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(content, format="svg", metadata={"Creator": None, "Date": None, "Format": None, "Type": None})
    return "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()


def _sheets(chapters: list[Chapter]) -> dict[str, pd.DataFrame]:
    """Gather the tables by name. Those of several groups are stacked, after a column that names the group."""
    by_name: dict[str, list[pd.DataFrame]] = {}
    for one in chapters:
        frames = {table.name: table.frame for section in one.sections for table in section.tables}
        frames = {"summary": pd.DataFrame({"summary": one.sections[0].text})} | frames
        frames["exclusions"] = pd.DataFrame({"rows": one.exclusions})
        frames["warnings"] = pd.DataFrame({"warning": [*filter(None, [one.failure]), *one.warnings]})
        for name, frame in frames.items():
            if one.group:
                frame = pd.concat([pd.Series(one.group, frame.index, name="fitted to"), frame], axis=1)
            by_name.setdefault(name, []).append(frame)
    return {name: pd.concat(frames, ignore_index=True) for name, frames in by_name.items()}


def _overview_of_groups(chapters: list[Chapter], remarks: list[str]) -> Section:
    items = [f"{one.group}. {one.sections[0].text[0]}" for one in chapters]
    tone = "good" if all(one.sections[0].tone == "good" for one in chapters) else "doubtful"
    return Section(
        "Summary", ["Each group has its own model, and its own part of this report.", *remarks], items, tone=tone
    )


def write_report(
    model: AnyModel,
    path: Path,
    workbook: Path | None,
    request: Request,
    *,
    title: str,
    command: str,
    earlier: Sequence[str] = (),
    source: Disclosure | None = None,
) -> None:
    """Write the page and the workbook together.

    `earlier` are the warnings that were raised before the model was at hand. For fits by group they are those of the
    whole cohort, and are masked by `source`.
    """
    if any(fitted.cohort is None for fitted in fits_of(model)):
        raise DataError("A report needs a model that was fitted here: a saved one holds no patients.")
    if isinstance(model, CauseFits):
        raise DataError(
            "A report describes survival, which no one cause's model gives. Report on a model of all the deaths, and "
            "draw the causes with plot.curves(fits.cumulative_incidence(times))."
        )
    check_destination(path, PAGE_SUFFIXES)
    check_destination(workbook, (".xlsx",))
    normal_quantile(request.level)
    whole_number("min_count", request.min_count, 0)

    with progress_bar("Writing the report", None, False) as advance:

        def draw(picture: Picture) -> str:
            advance(1)
            return _picture(picture)

        if isinstance(model, GroupFits):
            chapters, remarks = chapters_by_group(model, request, draw)
            overview = _overview_of_groups(chapters, remarks + (source.messages(earlier) if source else []))
        else:
            chapters = [chapter(model, request, earlier, draw)]
            overview = None

    for disclosure in filter(None, [source, *(one.disclosure for one in chapters)]):
        command = disclosure.without_rare_labels(command)
    made = {"command": command} | made_by()
    glossary = glossary_section(fits_of(model)[0].estimate.relative)
    content = {"overview": overview, "chapters": chapters, "glossary": glossary}
    files = {path: render("page.html", title=title, made=made, shown=for_the_page, identity=id, **content)}
    if workbook is not None:
        files |= table_files(workbook, _sheets(chapters) | {"made_by": pd.DataFrame([made])})
    write_together(files)


def report(
    model: AnyModel,
    path: str | os.PathLike[str],
    *,
    times: Times | None = None,
    by: By = None,
    workbook: str | os.PathLike[str] | None = None,
    title: str = "Survival report",
    level: float = 0.95,
    min_count: int = 5,
) -> None:
    """Write a page that gives a cohort's survival, says which model to trust, and shows the checks behind that.

    If the model fails its check of fit, the smooth model of the same variables is fitted too, and the page uses the
    better of the two. The page needs no network and holds no patient's row.

    Parameters
    ----------
    model : Model, ImputedModel, GroupFits or an average of models
        It must have been fitted in this session, because a saved model holds no patients.
    path : str or path
        The .html file to write.
    times : array-like, optional
        The years at which survival is tabulated. By default they are 1, 2, 3, 5 and 10, within follow-up.
    by : str or list of str, optional
        Columns by which survival is also given.
    workbook : str or path, optional
        An .xlsx file to which the tables are also written.
    title : str
        The page's heading.
    level : float
        The confidence level of the tables.
    min_count : int
        Smaller counts are withheld, as are levels with fewer patients and single patients' times. 0 or 1 shows all.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> model = fh.fit(fh.simulate("PH", 1000, seed=1), "agec + sex + w", structure="PH")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fh.report(model, pathlib.Path(folder, "report.html"))
    ...     "Net survival at 5 years is" in pathlib.Path(folder, "report.html").read_text("utf-8")
    True
    """
    command = f"fasthaz.report(model, {Path(path).name!r}, times={times!r}, by={by!r}, level={level}, {min_count=})"
    request = Request(times, group_names(by), level, min_count)
    write_report(model, Path(path), None if workbook is None else Path(workbook), request, title=title, command=command)
