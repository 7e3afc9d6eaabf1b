"""Try every family with every option and pair of options, in every use: `python bench/combinations.py [family ...]`."""

import itertools
import runpy
import sys
import tempfile
import traceback
from pathlib import Path

TESTS = Path(__file__).parent.parent / "tests"
sys.path.insert(0, str(TESTS))
matrix = runpy.run_path(str(TESTS / "combinations.py"))

if __name__ == "__main__":
    sets = [options for count in range(3) for options in itertools.combinations(matrix["OPTIONS"], count)]
    sets.remove(("mixture cure", "non-mixture cure"))
    cases = list(itertools.product(sys.argv[1:] or matrix["FAMILIES"], sets))
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for family, options in cases:
            try:
                found = matrix["surprises"](family, options, matrix["USES"], Path(folder))
            except Exception:
                found = [f"{family}, {options}: {traceback.format_exc(limit=-3)}"]
            failures += bool(found)
            for line in found:
                print(line, flush=True)
    print(f"Of {len(cases)} combinations, {failures} do not do what the manual says.")
    sys.exit(bool(failures))
