"""The work of the commands that simulate their own patients."""

import itertools
from pathlib import Path
from typing import Any

from fasthaz._cli.candidates import choose_model
from fasthaz._cli.console import say
from fasthaz._cli.fitting import present
from fasthaz._cli.flags import FitFlags, ModelFlags, ReportFlags, StudyFlags
from fasthaz._cli.options import items, life_table_from, numbers
from fasthaz._cli.steps import TABLE_FILES, save
from fasthaz._files.output import check_destination
from fasthaz._report.results import Table
from fasthaz._simulation.simulate import simulate
from fasthaz._simulation.study import simulation_study


def demo(output: Path) -> None:
    """Simulate a cohort, fit it, and write its report."""
    from fasthaz._cli.reports import write_page  # A study has no need of Matplotlib, which is slow to import.

    check_destination(output, (".html", ".htm"))
    say("Simulating 20,000 patients under the general hazard model, with other-cause deaths from the US life table.\n")
    cohort = simulate("GH", 20_000, max_time=10, dropout=0.03, seed=1)
    say(cohort)
    best = choose_model(cohort, ModelFlags("agec + sex + w"))
    present(cohort, best, FitFlags())
    write_page(cohort, best, ReportFlags(by=["w"], output=output), "a simulated cohort")


def _mismatch(text: str | None) -> Any:
    """Read a name, a number, or a distribution with its two parameters."""
    words = items(text)
    if len(words) > 1:
        return words[0], *numbers(words[1:], "--mismatch")
    return numbers(text, "--mismatch")[0] if words and words[0][0] in "0123456789." else text


def _models(flags: StudyFlags) -> dict[str, dict[str, Any]]:
    """Name each combination of a structure and a correction, and give its options."""
    models = {}
    for structure, correction in itertools.product(items(flags.structure) or [""], items(flags.correction) or [""]):
        options: dict[str, Any] = {"correction": correction or None}
        if structure:
            options["structure"] = structure
        models[f"{structure} {correction}".strip() or flags.scenario] = options
    return models


def study(flags: StudyFlags) -> None:
    """Run a simulation study, and print and write its results."""
    check_destination(flags.output, TABLE_FILES, flags.life_table or [])
    result = simulation_study(
        flags.scenario,
        flags.size,
        replicates=flags.replicates,
        models=_models(flags),
        seed=flags.seed,
        level=flags.level,
        workers=flags.workers,
        life_table=life_table_from(flags.life_table, flags.select),
        mismatch=_mismatch(flags.mismatch),
        max_time=flags.max_time,
        dropout=flags.dropout,
    )
    say(result)
    tables = {"summary": result.summary(), "choices": result.choices(), "fits": result.fits}
    save(flags.output, [Table(name, "", frame) for name, frame in tables.items()], flags.life_table or [])
