"""How often follow-up that was split without id= is recognised, and how often true late entry is taken for it.

python bench/split_rows.py [cohorts of each kind]
"""

import sys

import numpy as np
import pandas as pd

import fasthaz as fh
from fasthaz._cohort.cohort import records_of
from fasthaz._cohort.split_rows import split_row_notes


def patients(random):
    """Draw a cohort of any size and rounding, with a time in each patient's follow-up at which something may happen."""
    size = random.choice([300, 1000, 5000])
    death = random.exponential(4, size)
    censoring = np.minimum(random.exponential(random.choice([3, 30]), size), 8)
    frame = pd.DataFrame({"time": np.minimum(death, censoring), "dead": 1 * (death < censoring)})
    frame["start"] = 1.0 if random.random() < 0.3 else random.uniform(0.1, 3, size)
    if steps := random.choice([0, 365.25, 12, 1]):
        frame[["time", "start"]] = np.ceil(frame[["time", "start"]] * steps) / steps
    frame["hospital"] = random.integers(random.choice([5, 30]), size=size)
    frame["age"] = random.integers(40, 90, size)
    frame["start"] *= random.random(size) < random.choice([0.2, 0.5, 1])
    return frame


def is_warned(frame):
    cohort = fh.Cohort(frame, time="time", event="dead", entry="start")
    return bool(split_row_notes(records_of(cohort), "hospital"))


def main(cohorts=200):
    random = np.random.default_rng(1)
    late, split = [], []
    for _ in range(cohorts):
        frame = patients(random)
        reaches = frame["time"] > frame["start"]
        late.append(is_warned(frame[reaches]))
        is_split = reaches & (frame["start"] > 0)
        first = frame.assign(
            start=0.0, time=frame["start"].where(is_split, frame["time"]), dead=frame["dead"] * ~is_split
        )
        split.append(is_warned(pd.concat([first, frame[is_split]])))
    print(f"Of {cohorts} cohorts: warned of split rows in {sum(split)}, and of true late entry in {sum(late)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
