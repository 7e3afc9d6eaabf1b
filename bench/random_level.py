"""How often the test of sd = 0 rejects when hospitals are drawn at random: `python bench/random_level.py [draws]`.

Each draw takes 4,000 patients of a real cohort and puts them in 12 or 30 hospitals at random. The model is a general
hazard model of age and one factor, with no intercept, so that the effects could stand in for one.
"""

import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fasthaz as fh

real = runpy.run_path(str(Path(__file__).parent.parent / "tests" / "real_cohorts.py"))
FORMULAS = {"colon": "I(age - 70) + sex", "melanoma": "I(age - 70) + sex", "breast": "I(age - 60) + dep"}
BASELINES = ["ew", "weibull", "pgw", "gengamma", "gamma", "lognormal", "loglogistic", "frechet", "spline", "smooth"]


def one_draw(name, baseline, seed):
    random = np.random.default_rng([seed, BASELINES.index(baseline)])
    frame = real["patients"](name).sample(4000, random_state=random)
    frame["hospital"] = random.integers([12, 30][seed % 2], size=len(frame))
    cohort = fh.Cohort(frame, time="time", event="dead", rate="rate")
    options = {"structure": "PH"} if baseline in ("weibull", "smooth") else {}
    model = fh.fit(cohort, FORMULAS[name], baseline=baseline, random="hospital", **options)
    return {
        "baseline": baseline,
        "rejects": model.summary(profile=False).loc["random", "p_value"].item() < 0.05,
        "intercept added": "Intercept" in model.params["level"],
        "converged": model.converged,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    draws = int(sys.argv[1]) if sys.argv[1:] else 100
    for baseline in BASELINES:
        results = pd.DataFrame([one_draw(name, baseline, seed) for name in FORMULAS for seed in range(draws)])
        print(baseline, len(results), results.drop(columns="baseline").mean().round(3).to_dict(), flush=True)
