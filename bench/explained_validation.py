"""Validate differences in RE_w and its cross-validation: python bench/explained_validation.py differences|folds [n]"""

import sys
import warnings

import numpy as np
import pandas as pd
from check_level import FORMULA, cohort, patients

import fasthaz as fh

NOISE = [f"z{k}" for k in range(25)]
PAIRS = {"age alone": "agec", "sex and w alone": "sex + w"}


def differences(frame):
    """Compare the true GH model with two PH models that lack some of its variables."""
    made = cohort(frame)
    others = {name: fh.fit(made, formula, structure="PH") for name, formula in PAIRS.items()}
    return fh.compare_explained({"GH": fh.fit(made, FORMULA), **others}).set_index("model").iloc[1:]


def coverage_of_differences(replicates):
    truth = np.mean([differences(patients(10**6, np.random.default_rng(k)))["difference"] for k in range(2)], axis=0)
    tables = [differences(patients(5000, np.random.default_rng([1, k]))) for k in range(replicates)]
    covered = [(table["difference_lower"] < truth) & (truth < table["difference_upper"]) for table in tables]
    mean = np.mean([table["difference"] for table in tables], axis=0)
    print(pd.DataFrame({"truth": truth, "mean": mean, "coverage": np.mean(covered, axis=0)}, tables[0].index).round(4))


def with_noise(size, random):
    noise = pd.DataFrame(random.normal(size=(size, len(NOISE))), columns=NOISE)
    return cohort(patients(size, random, proportional=True).join(noise))


def cross_validation(replicates):
    """Fit 600 patients, with 25 columns of noise, and validate on 5,000 new patients."""
    rows = []
    for k in range(replicates):
        random = np.random.default_rng([2, k])
        fitted, new = with_noise(600, random), with_noise(5000, random)
        for name, terms in {"noise alone": NOISE, "true variables and noise": [FORMULA, *NOISE]}.items():
            model = fh.fit(fitted, " + ".join(terms), structure="PH", baseline="weibull")
            validated = model.explained_variation(folds=10, seed=k)
            on_new = model.explained_variation(data=new).estimate
            is_covered = validated.lower < on_new < validated.upper
            rows.append((name, model.explained_variation().estimate, validated.estimate, on_new, is_covered))
    table = pd.DataFrame(rows, columns=["model", "own patients", "10 folds", "new patients", "covered"])
    errors = (table["10 folds"] - table["new patients"]).groupby(table["model"]).sem()
    print(table.groupby("model").mean().assign(monte_carlo_error=errors).round(4).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    study = {"differences": coverage_of_differences, "folds": cross_validation}[sys.argv[1]]
    study(int(sys.argv[2]) if len(sys.argv) > 2 else 500)
