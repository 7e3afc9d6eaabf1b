"""Time a table of 68,040 cells of 20,000 patients with fallback="model" and without: python bench/table_fallback.py"""

import sys
import warnings

import numpy as np
from cohorts import joined, registry, text
from table_scale import timed

import fasthaz as fh

# The levels of each column. With their totals they make 68,040 cells.
LAYOUTS = {
    "many areas": {"site": 20, "sex": 2, "stage": 4, "area": 215},
    "many columns": {"site": 20, "sex": 2, "stage": 4, "area": 35, "deprivation": 5},
}


def cohort_with(levels, size=20_000):
    random = np.random.default_rng(1)
    frame = registry.__wrapped__(size)
    for name in ("site", "area", "deprivation"):
        if name in levels:
            frame[name] = text(
                [f"{name} {k:03}" for k in range(levels[name])], random.integers(levels[name], size=size)
            )
    return joined(frame)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    for name in sys.argv[1:] or LAYOUTS:
        cohort = cohort_with(LAYOUTS[name])
        options = {"by": list(LAYOUTS[name]), "totals": True, "standard": "ICSS1"}
        tables = []

        def make(fallback, cohort=cohort, options=options, tables=tables):
            tables.append(fh.survival_table(cohort, [1, 5], fallback=fallback, **options))

        fh.survival_table(cohort, [1], by="sex", fallback="model", min_at_risk=50_000)  # This loads the kernels.
        without = timed(lambda: make(None), 2)
        with_model = timed(lambda: make("model"), 1)
        modelled = tables[-1]["note"].str.startswith("From a model").sum()
        print(
            f"{name}: {len(tables[-1]) // 2:,} cells, {modelled:,} estimates from the model. "
            f"Without it {without[0]:.2f} s, with it {with_model[0]:.2f} s "
            f"({with_model[1]:.2f} s of CPU): {with_model[0] / without[0]:.1f} times"
        )
