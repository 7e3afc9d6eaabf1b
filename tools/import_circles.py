"""A contract for import-linter that forbids any circle of imports between files.

Imports inside functions and under TYPE_CHECKING count. The linter's own `acyclic_siblings` compares folders, and does
not see a circle that passes through an `__init__.py`.
"""

from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

from grimp import ImportGraph
from importlinter import Contract, ContractCheck, output


def find_circles(graph: ImportGraph) -> list[list[str]]:
    """List circles of modules, each of which imports the next. Every circle shares an import with one of these."""
    imports = {}
    for module in sorted(graph.modules):
        imports[module] = sorted(graph.find_modules_directly_imported_by(module) - {module})
    circles = []
    while True:
        try:
            TopologicalSorter(imports).prepare()
        except CycleError as error:
            circle = error.args[1][::-1]  # The sorter lists each module before the one that imports it.
        else:
            return circles
        circles.append(circle)
        for importer, imported in pairwise(circle):
            imports[importer].remove(imported)


class NoImportCircles(Contract):
    """No file may import itself through other files."""

    def check(self, graph: ImportGraph, verbose: bool, **_: Any) -> ContractCheck:
        descriptions = []
        for circle in find_circles(graph):
            lines = []
            for importer, imported in pairwise(circle):
                first_import = graph.get_import_details(importer=importer, imported=imported)[0]
                lines.append(f"{importer} imports {imported} (line {first_import['line_number']})")
            descriptions.append("\n".join(lines))
        return ContractCheck(kept=not descriptions, metadata={"circles": descriptions})

    def render_broken_contract(self, check: ContractCheck) -> None:
        for description in check.metadata["circles"]:
            output.print_error(description, bold=False)
            output.new_line()
