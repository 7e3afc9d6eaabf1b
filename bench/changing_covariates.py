"""A treatment that starts during follow-up: the bias and coverage of its effect, and the coverage of RE_w's limits.

python bench/changing_covariates.py [cohorts]
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import fasthaz as fh

TESTS = Path(__file__).parent.parent / "tests"
sys.path.extend([str(TESTS), str(TESTS / "cohort")])
from test_episodes import plain_fit, treated  # noqa: E402

EFFECT = -0.7

warnings.simplefilter("ignore", fh.FitWarning)
truth = plain_fit(treated(300_000, seed=0)).explained_variation().estimate
results = []
for seed in range(1, 1 + int(sys.argv[1] if len(sys.argv) > 1 else 1000)):
    model = plain_fit(treated(2000, seed, EFFECT), robust=True)
    row, ranks = model.summary().loc["level", "treated"], model.explained_variation()
    results.append((row["estimate"], row["lower"] <= EFFECT <= row["upper"], ranks.lower <= truth <= ranks.upper))
mean, covered, ranks_covered = np.mean(results, axis=0)
print(f"{len(results)} cohorts of 2,000. The effect is {EFFECT}, and its mean estimate {mean:.4f}.")
print(f"Its sandwich limits cover {covered:.1%}. RE_w is {truth:.4f}, and its limits cover {ranks_covered:.1%}.")
