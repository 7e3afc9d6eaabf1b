"""The piecewise fit against R's mexhaz at 100,000 patients, and its time and memory up to ten million.

python bench/piecewise_speed.py [mexhaz | scaling]
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

from cohorts import FORMULA, cohort, patients

import fasthaz as fh

BASELINE = fh.Piecewise([0.5, 1, 2, 3, 4])


def timed(data, rounds):
    seconds = []
    for _ in range(rounds):
        start = time.perf_counter()
        model = fh.fit(data, FORMULA, baseline=BASELINE)
        seconds.append(time.perf_counter() - start)
    return min(seconds), model.loglik


def against_mexhaz():
    frame = patients(10**5)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(f"{folder}/patients.csv", index=False)
        printed = subprocess.check_output(
            ["Rscript", Path(__file__).parent / "peers/piecewise.R", f"{folder}/patients.csv"]
        )
    theirs, their_loglik = map(float, printed.split()[-2:])
    ours, loglik = timed(cohort(frame), 10)
    print(f"mexhaz: {theirs:.2f} s, log-likelihood {their_loglik:.4f}")
    print(f"fasthaz: {ours:.4f} s, log-likelihood {loglik:.4f}: {theirs / ours:.0f} times faster")


def scaling():
    for size, rounds in ((10**5, 10), (10**6, 3), (10**7, 2)):
        data = cohort(patients(size))
        seconds = timed(data, rounds)[0]
        tracemalloc.start()
        timed(data, 1)
        print(f"{size:,} patients: {seconds:.3f} s, {tracemalloc.get_traced_memory()[1] / 2**20:,.0f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    for work in sys.argv[1:] or ["mexhaz", "scaling"]:
        {"mexhaz": against_mexhaz, "scaling": scaling}[work]()
