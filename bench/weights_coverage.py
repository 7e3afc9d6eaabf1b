"""Limits under sampling and Brenner's weights, by resampling the colon data: python bench/weights_coverage.py"""

import warnings

import numpy as np
from cohorts import shared

import fasthaz as fh
from fasthaz._cohort.cohort import records_of, subset

DRAWS, SIZE = 1000, 1500
warnings.simplefilter("ignore", fh.FitWarning)
random = np.random.default_rng(1)
frame = fh.read(shared("patients/colon.dta")).query("age >= 15")[["dx", "exit", "age", "sex", "status"]]
# Every early death is kept, and one in five of the others.
frame["w"] = np.where(frame["status"].str.startswith("Dead") & ((frame["exit"] - frame["dx"]).dt.days < 1826), 1, 5)
table = fh.LifeTable.read(shared("life_tables/popmort.dta"))
cohort = fh.Cohort(
    frame, diagnosis="dx", exit="exit", age="age", event="status", dead=[1, 2], life_table=table, max_time=5
)
everyone = records_of(cohort).patients
SAMPLED = {
    "Pohar-Perme": lambda some, **w: fh.pohar_perme(some, [5], **w),
    "Ederer II": lambda some, **w: fh.ederer2(some, [5], **w),
    "Kaplan-Meier": lambda some, **w: fh.kaplan_meier(some, [5], **w),
    "Crude probability": lambda some, **w: fh.crude_probability(some, [5], **w),
    "Piecewise hazard": lambda some, **w: fh.piecewise_hazard(some, [1, 5], **w),
}


def drawn(size, sampled):
    rows = random.integers(len(everyone), size=size)
    patients = everyone.take(rows[random.random(size) < 1 / frame["w"].to_numpy()[rows]] if sampled else rows)
    patients.frame["arm"] = random.integers(3, size=len(patients))
    return subset(cohort, patients)


def report(name, results, truth):
    estimate, error, lower, upper = np.array([own.loc[0, "estimate":"upper"] for own in results], float).T
    covered = np.mean((lower <= truth.loc[0, "estimate"]) & (truth.loc[0, "estimate"] <= upper))
    print(
        f"{name}: 95% limits cover {covered:.1%}; mean error over the true spread {error.mean() / estimate.std():.2f}"
    )


samples = [drawn(SIZE, True) for _ in range(DRAWS)]
for name, estimator in SAMPLED.items():
    report(f"{name}, sampled", [estimator(some, sampling_weights="w") for some in samples], estimator(cohort))
p_values = np.array([fh.log_rank(some, "arm", sampling_weights="w").p_value for some in samples])
print(f"Test of net survival, sampled: p < 0.05 in {np.mean(p_values < 0.05):.1%}")
options = {"standard": {15: 0.42, 65: 0.29, 75: 0.29}, "weighting": "brenner"}
results = [fh.pohar_perme(drawn(100, False), [5], **options) for _ in range(DRAWS)]
report("Brenner's weights, 100 patients", results, fh.pohar_perme(cohort, [5], **options))
