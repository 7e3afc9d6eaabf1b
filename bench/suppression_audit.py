"""Try to recover withheld counts from random tables of real cohorts: python bench/suppression_audit.py [FIRST END]

Each table has totals, and random columns, patients, times, periods, standard and `min_count`. The reader is the linear
programme of tests/tables/intruder.py. The tables are numbered, by default from 0 to 199.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fasthaz as fh

ROOT = Path(__file__).parent.parent
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "tests" / "tables")]
from intruder import recovered_counts  # noqa: E402
from support import SHARED  # noqa: E402


def real_cohorts():
    """Return each cohort's patients, the options that read them, and the columns by which they may be tabulated."""
    data = SHARED / "data"
    finnish = {"diagnosis": "dx", "exit": "exit", "age": "age", "event": "status", "dead": [1, 2]}
    finnish["life_table"] = fh.LifeTable.read(data / "life_tables/popmort.dta")
    english = {"diagnosis": "datediag", "date_format": "stata", "time": "survtime", "event": "dead", "age": "agediag"}
    english["life_table"] = fh.LifeTable.read(data / "life_tables/popmort_uk.dta")
    english["recode"] = {"region": {"N West": "n & west", "W Mids": "w mid", "S West": "s & west"}}
    breast = fh.read(data / "patients/ew_breast.dta")
    breast["dep"] = breast["dep"].astype(str).replace({"leastdep": "1", "mostdep": "5"})
    columns = ["sex", "stage", "subsite", "agegrp"]
    return [
        (fh.read(data / "patients/colon.dta"), finnish, columns),
        (fh.read(data / "patients/melanoma.dta"), finnish, columns),
        (breast, english, ["dep", "region", "agegroup"]),
    ]


def audit(number, frame, options, columns):
    random = np.random.default_rng(number)
    size = min(int(10 ** random.uniform(2.2, 4.2)), len(frame))
    by = list(random.choice(columns, random.integers(1, 4), replace=False))
    min_count = int(random.choice([3, 5, 5, 10]))
    times = [[1], [1, 5], [1, 3, 5]][random.integers(3)]
    asked = {"by": by, "totals": True, "periods": [None, 2, 10][random.integers(3)]}
    asked["standard"] = [None, None, "ICSS1"][random.integers(3)]
    cohort = fh.Cohort(frame.sample(size, random_state=number), **options)
    table = fh.survival_table(cohort, times, min_count=min_count, **asked)
    periods = [rows for _, rows in table.groupby("period")] if asked["periods"] else [table]
    results = [recovered_counts(rows, min_count) for rows in periods]
    return {
        "rows": len(table),
        "tried": sum(tried for _, tried in results),
        "recovered": sum(len(recovered) for recovered, _ in results),
        "deaths withheld": table["deaths"].isna().sum(),
        "notes without a reason": (table["note"] == "Withheld: to protect a small count.").sum(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    cohorts = real_cohorts()
    numbers = range(*map(int, sys.argv[1:] or [0, 200]))
    found = pd.DataFrame([audit(number, *cohorts[number % 3]) for number in numbers])
    print(
        f"{len(found)} tables, of which {(found['recovered'] > 0).sum()} gave a count away\n{found.sum().to_string()}"
    )
