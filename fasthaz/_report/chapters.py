"""Put the report's sections in order. A model has one chapter, and fits by group have one for each group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from fasthaz._cohort.cohort import records_of
from fasthaz._errors import DataError, collecting_warnings, counted, warn
from fasthaz._files.columns import name_key
from fasthaz._measures.intervals import Times
from fasthaz._model.any_model import AnyModel, fits_of
from fasthaz._model.by_group import GroupFits
from fasthaz._model.combining import group_levels, in_group
from fasthaz._model.imputed_model import ImputedModel
from fasthaz._model.model import Model
from fasthaz._notes import Note
from fasthaz._report import check_sections, cohort_sections, model_sections
from fasthaz._report.analysis import Analysis, analyse, is_trusted
from fasthaz._report.code_order import rows_in_code_order
from fasthaz._report.disclosure import Disclosure
from fasthaz._report.opening import CHECK_WARNINGS, opening_section
from fasthaz._report.results import Table, first_model
from fasthaz._report.section import Picture, Section
from fasthaz._report.survival import SurvivalEstimates

Draw = Callable[[Picture], str]


@dataclass(frozen=True)
class Request:
    """What a report is asked to show."""

    times: Times | None
    by: list[str]
    level: float
    min_count: int


@dataclass(frozen=True)
class Chapter:
    """The account of one model. Its first section is the summary."""

    group: str  # It is empty unless the fits are by group.
    sections: list[Section]
    warnings: list[str]
    images: dict[int, str]  # By the `id` of their picture.
    failure: str  # The verdict on the given model, if that cannot be trusted.
    exclusions: list[str]
    disclosure: Disclosure


def _sections(analysis: Analysis) -> list[Section]:
    estimates = SurvivalEstimates(analysis)
    estimate = fits_of(analysis.model)[0].estimate
    sections = [opening_section(analysis, estimates), estimates.section(), model_sections.model_section(analysis)]
    if estimate.clusters is not None:
        sections.append(model_sections.clusters_section(analysis))
    has_cure = first_model(analysis.given).cure is not None
    if has_cure and analysis.model is analysis.given:
        sections.append(estimates.cure_section())
    sections += [model_sections.explained_section(analysis), check_sections.check_section(analysis)]
    if analysis.is_relative:
        sections.append(check_sections.mismatch_section(analysis))
    if analysis.rejected is not None:
        sections.append(check_sections.rejected_section(analysis, estimates))
    if has_cure and analysis.model is not analysis.given:
        with collecting_warnings():  # They would only repeat that this model cannot be trusted.
            sections.append(estimates.cure_section())
    sections += [model_sections.comparison_section(analysis), cohort_sections.cohort_section(analysis)]
    if analysis.imputed is not None and analysis.imputed.variables:
        analysis.imputed.warn_of_outsiders([*estimate.hazard_variables, *analysis.by])
        sections.append(cohort_sections.imputation_section(analysis.imputed, analysis.disclosure))
    return sections


def _mark_what_is_not_pooled(sections: list[Section], model: AnyModel) -> None:
    """Say which sections and pictures are of one fit, where the rest are of several."""
    if isinstance(model, Model) or (isinstance(model, ImputedModel) and not model.imputed.variables):
        return
    which = "the first imputation" if isinstance(model, ImputedModel) else "the best of the averaged models"
    for section in sections:
        if section.is_of_first_fit:
            section.text.insert(0, f"This section is of {which} alone.")
            continue
        section.pictures = [
            replace(picture, caption=f"{picture.caption} Of {which} alone.") if picture.is_of_first_fit else picture
            for picture in section.pictures
        ]


def _in_code_order(table: Table, analysis: Analysis) -> Table:
    order = rows_in_code_order(table.frame, analysis.cohort.data)
    return replace(table, frame=table.frame.iloc[order], display=table.shown.iloc[order])


def _warnings(analysis: Analysis, others: Sequence[str]) -> list[str]:
    """Gather the warnings that concern the cohort and the report's model. The rejected model's stand beside it."""
    of_rejected = [] if analysis.rejected is None else analysis.rejected.warnings
    notes = [*records_of(analysis.cohort).warnings, *analysis.model.warnings]
    if analysis.imputed is not None:
        notes += analysis.imputed.warnings
    notes += [note for note in others if note not in of_rejected and getattr(note, "code", "") not in CHECK_WARNINGS]
    if (deficit := analysis.verdict(analysis.model).deficit_warning()) is not None:
        notes.append(deficit)
    return analysis.disclosure.messages(notes)


def chapter(model: AnyModel, request: Request, earlier: Sequence[str], draw: Draw, group: str = "") -> Chapter:
    """Analyse one model. `earlier` are the warnings that were raised before it was at hand."""
    with collecting_warnings() as raised:
        analysis = analyse(model, request.times, request.by, request.level, request.min_count)
        fits_of(model)[0].warn_of_misfit()
        sections = _sections(analysis)
        _mark_what_is_not_pooled(sections, analysis.model)
        for section in sections:
            section.tables = [_in_code_order(table, analysis) for table in section.tables]
        images: dict[int, str] = {}
        for section in sections:
            with collecting_warnings() as of_pictures:
                images |= {id(picture): draw(picture) for picture in section.pictures}
            if section.tone != "rejected":
                raised += [note for note in of_pictures if getattr(note, "code", "") != "correction_was_chosen"]
        failure = (
            "" if is_trusted(model) else " ".join(analysis.disclosure.messages(analysis.verdict(model).sentences()))
        )
    for note in dict.fromkeys(raised):
        warn(note)
    exclusions = analysis.disclosure.messages(records_of(analysis.cohort).changes)
    warnings = _warnings(analysis, [*earlier, *raised])
    return Chapter(group, sections, warnings, images, failure, exclusions, analysis.disclosure)


def chapters_by_group(fits: GroupFits, request: Request, draw: Draw) -> tuple[list[Chapter], list[str]]:
    """Analyse each group that is large enough. Also return remarks on the groups that are left out."""
    columns = list(fits._by)
    by = [name for name in request.by if name_key(name) not in map(name_key, columns)]
    chapters = []
    for key, model in fits.items():
        if fits_of(model)[0].estimate.deaths < request.min_count:
            continue
        label = Note("group", "{columns}: {levels}", columns=", ".join(columns), levels=group_levels(columns, key))
        with collecting_warnings() as raised:
            chapters.append(chapter(model, replace(request, by=by), [], draw, str(label)))
        for note in raised:
            warn(in_group(columns, key, note))
    if not chapters:
        raise DataError(f"Every group has fewer than {request.min_count} deaths, so all would be withheld.")
    remarks = []
    if too_small := len(fits) - len(chapters):
        remarks.append(f"Left out, as each has fewer than {request.min_count} deaths: {counted(too_small, 'group')}.")
    if fits.failures:
        remarks.append(f"Left out, as no model could be fitted: {counted(len(fits.failures), 'group')}.")
    return chapters, remarks
