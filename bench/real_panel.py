"""Fit the general hazard model to a panel of real data: `python bench/real_panel.py results.csv [cohort ...]`.

The panel crosses three cohorts, whole and by subgroup, with four roundings of time, five structures, an intercept and a
random effect. Each model with an intercept is fitted with age centred and not. Run it under another version of fasthaz
too, and `python bench/real_panel.py results.csv --against other.csv` lists the fits that end below that version's.
"""

import inspect
import itertools
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fasthaz as fh

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import real_cohorts

STRUCTURES = ("PH", "AH", "AFT", "HH", "GH")
KEYS = ["cohort", "subgroup", "times", "structure", "intercept", "random", "centred"]


def models(name, subgroup):
    """Yield (structure, intercept, random, centred). The random effect is fitted to whole cohorts."""
    yield from itertools.product(STRUCTURES, [False], [False], [True])
    yield from itertools.product(STRUCTURES, [True], [False], [True, False])
    if subgroup is None and "random" in inspect.signature(fh.fit).parameters:
        yield from itertools.product(STRUCTURES, [False, True], [True], [True])


def one_fit(cohort, name, subgroup, structure, intercept, random, centred):
    formula = real_cohorts.formula(name, subgroup, centred)
    options = {"structure": structure, "intercept": intercept}
    if structure == "HH":
        options["time_formula"] = formula.split(" + ")[0]
    if random:
        options["random"] = real_cohorts.DESIGNS[name][2]
    began = time.process_time()
    try:
        model = fh.fit(cohort, formula, **options)
    except fh.DataError as error:
        return {"converged": False, "error": str(error)}
    seconds = time.process_time() - began
    return {
        "loglik": model.loglik,
        "converged": model.converged,
        "resolution": getattr(model, "resolution", None),
        "survival": model.net_survival([5])["estimate"].item(),
        "seconds": seconds,
        "notes": " ".join(getattr(note, "code", "") for note in model.warnings),
    }


def run(names):
    rows = []
    for name, times in itertools.product(names, real_cohorts.UNITS):
        for subgroup in [None, *real_cohorts.DESIGNS[name][3]]:
            cohort = real_cohorts.cohort(name, subgroup, times)
            for model in models(name, subgroup):
                keys = dict(zip(KEYS, (name, subgroup or "all", times, *model), strict=True))
                rows.append(keys | one_fit(cohort, name, subgroup, *model))
    return pd.DataFrame(rows)


def summarise(results):
    as_rounded = results["resolution"].notna()
    print(f"{len(results)} fits: {results['converged'].sum()} converge, and {as_rounded.sum()} take times as rounded.")
    print(results[~results["converged"]][KEYS].to_string(index=False))
    pairs = results[results["intercept"] & ~results["random"]].pivot(index=KEYS[:4], columns="centred", values="loglik")
    change = (pairs[True] - pairs[False]).abs().max()
    print(f"With an intercept, centring changes a log-likelihood by at most {change:.2g}.")
    plain = results[~results["random"] & results["centred"]].fillna({"resolution": 0})
    by_structure = plain.pivot(index=[*KEYS[:3], "intercept", "resolution"], columns="structure", values="loglik")
    below = by_structure[by_structure["GH"] < by_structure.max(axis=1) - 0.05]
    print(f"GH ends below a structure nested in it {len(below)} times.")
    for table in (pairs[(pairs[True] - pairs[False]).abs() > 0.05], below):
        if len(table):
            print(table.to_string())


def list_lower(results, other):
    both = results.merge(other, on=KEYS, suffixes=("", "_other"))
    lower = both[both["loglik"] < both["loglik_other"] - 0.05]
    exact = lower[lower["resolution"].isna()]
    print(
        f"Of {len(both)} fits, {len(lower) - len(exact)} are lower and take times as rounded. These others are lower:"
    )
    print(exact[[*KEYS, "loglik", "loglik_other", "converged_other", "survival", "survival_other"]].to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    path, *rest = sys.argv[1:]
    if rest[:1] == ["--against"]:
        list_lower(pd.read_csv(path), pd.read_csv(rest[1]))
    else:
        with np.errstate(all="ignore"):
            results = run(rest or list(real_cohorts.DESIGNS))
        results.to_csv(path, index=False)
        summarise(results)
