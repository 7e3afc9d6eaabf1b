"""How much of a trend in a gap the smooth model keeps, and how often its warnings are false alarms.

python bench/smooth_interaction.py [cohorts]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import fasthaz as fh

FIRST_YEAR, LAST_YEAR = 1990, 2005


def cohort(size, fall, seed):
    """The log hazard ratio of the last of five levels falls by `fall` over the years. The others stay as they are."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"dep": random.choice(list("12345"), size), "age": random.normal(65, 10, size)})
    frame["year"] = random.integers(FIRST_YEAR, LAST_YEAR + 1, size)
    progress = (frame["year"] - FIRST_YEAR) / (LAST_YEAR - FIRST_YEAR)
    log_ratio = 0.1 * frame["dep"].astype(int) - 0.3 * progress - fall * (progress - 0.5) * (frame["dep"] == "5")
    frame["rate"] = 0.02 * np.exp(0.09 * (frame["age"] - 70))
    disease = 8 * (random.exponential(size=size) / np.exp(log_ratio)) ** (1 / 0.8)
    death = np.minimum(disease, random.exponential(1 / frame["rate"]))
    frame = frame.assign(time=np.minimum(death, 5), dead=1 * (death < 5))
    return fh.Cohort(frame, time="time", event="dead", rate="rate")


def estimated_fall(model):
    corners = pd.DataFrame({"dep": list("5151"), "year": [FIRST_YEAR] * 2 + [LAST_YEAR] * 2})
    return np.log(model.predict(corners, [5], kind="cumulative_hazard")["estimate"]) @ [1, -1, -1, 1]


def warns(code, work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return any(getattr(warning.message.args[0], "code", None) == code for warning in caught)


def change_in_gap(model):
    scenarios = {f"{name}_{when}": {"dep": dep, "year": year} for name, dep in (("rich", "1"), ("poor", "5"))
                 for when, year in (("first", FIRST_YEAR), ("last", LAST_YEAR))}  # fmt: skip
    change = "(rich_last - poor_last) - (rich_first - poor_first)"
    return model.net_survival([5], scenarios=scenarios, contrasts={"change": change})


def trend(cohorts, size):
    falls, written, warned = [], [], 0
    for seed in range(cohorts):
        data = cohort(size, 0.19, seed)
        model = fh.fit(data, "dep + year", baseline="smooth")
        falls.append(estimated_fall(model))
        written.append(estimated_fall(fh.fit(data, "dep * year", baseline="smooth")))
        warned += warns("shrunk_interaction", lambda model=model: change_in_gap(model))
    print(
        f"{size:,} patients: a fall of 0.19 is estimated as {np.mean(falls):.3f}, and with dep * year as "
        f"{np.mean(written):.3f}; the change in the gap warns in {warned} of {cohorts}"
    )


def false_alarms(cohorts):
    shrunk = wild = 0
    for seed in range(cohorts):
        model = fh.fit(cohort([500, 2000, 5000][seed % 3], 0.0, seed), "age + dep + year", baseline="smooth")
        wild += any(getattr(note, "code", None) == "wild_value" for note in model.warnings)
        shrunk += warns(
            "shrunk_interaction",
            lambda model=model: (model.contrast([1, 5], "dep", "5", "1"), model.hazard_ratio([1], "age", 80, 60)),
        )
    print(
        f"Of {cohorts} cohorts with no interaction, {shrunk} warn of shrinkage in a main effect, {wild} of a wild value"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    for patients in (20_000, 5_000, 1_000):
        trend(count, patients)
    false_alarms(count)
