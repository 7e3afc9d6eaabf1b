"""The work of the commands that simulate their own patients."""

from pathlib import Path
from typing import Any

from fasthaz._cli.analyses import TABLE_FILES, present, save
from fasthaz._cli.candidates import choose_model
from fasthaz._cli.console import say
from fasthaz._cli.options import FitFlags, ModelFlags, ReportFlags, StudyFlags, items, life_table_from, numbers
from fasthaz._cli.sharing import write_page
from fasthaz._files.output import check_destination
from fasthaz._simulation.simulate import simulate
from fasthaz._simulation.study import simulation_study


def demo(output: Path) -> None:
    check_destination(output, (".html", ".htm"))
    say("Simulating 20,000 patients under the general hazard model, with other-cause deaths from the US life table.\n")
    cohort = simulate("GH", 20_000, max_time=10, dropout=0.03, seed=1)
    say(cohort)
    best = choose_model(cohort, ModelFlags("agec + sex + w"))
    present(cohort, best, FitFlags())
    write_page(best, ReportFlags(by=["w"], output=output), "a simulated cohort")


def _mismatch(text: str | None) -> Any:
    words = items(text)
    if len(words) > 1:
        return words[0], *numbers(words[1:], "--mismatch")
    return numbers(text, "--mismatch")[0] if words and words[0][0] in "0123456789." else text


def study(flags: StudyFlags) -> None:
    check_destination(flags.output, TABLE_FILES, flags.life_table or [])
    models = {
        " ".join(filter(None, (structure, correction))) or flags.scenario: {"correction": correction or None}
        | ({"structure": structure} if structure else {})
        for structure in items(flags.structure) or [""]
        for correction in items(flags.correction) or [""]
    }
    result = simulation_study(
        flags.scenario,
        flags.size,
        replicates=flags.replicates,
        models=models,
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
    save(flags.output, tables, flags.life_table or [])
