"""Time RE_w and the check of fit against release 484dc64: python bench/explained_speed.py RELEASE_FOLDER [word ...]

The folder holds that release, as `git archive 484dc64` gives it. The two versions take turns, on two threads.
Words choose the workloads whose names contain one.
"""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ROUNDS = 4


def workloads():
    import whole_analysis
    from cohorts import FORMULA, cohort, patients

    import fasthaz as fh
    from fasthaz._model.model import fitted_of

    def check(model):
        vars(fitted_of(model)).pop("own_check", None)  # A model remembers its check.
        return model.check().p_value

    million = cohort(patients(10**6))
    general = fh.fit(million, FORMULA)
    proportional = fh.fit(million, FORMULA, structure="PH")
    smooth = fh.fit(million, FORMULA, baseline="smooth")
    two_continuous = fh.fit(cohort(patients(10**6, True)), FORMULA)
    breast = fh.fit(whole_analysis.join(whole_analysis.read()), whole_analysis.FORMULA, baseline="smooth")
    return {
        "RE_w, GH, age and two factors": lambda: general.explained_variation().estimate,
        "RE_w, GH, two continuous": lambda: two_continuous.explained_variation().estimate,
        "RE_w, PH": lambda: proportional.explained_variation().estimate,
        "RE_w, smooth": lambda: smooth.explained_variation().estimate,
        "GH fit": lambda: fh.fit(million, FORMULA).loglik,
        "RE_w, GH, ten folds": lambda: general.explained_variation(folds=10).estimate,
        "check, GH": lambda: check(general),
        "check, smooth": lambda: check(smooth),
        "check, smooth, breast": lambda: check(breast),
    }


def serve():
    """Name the workloads, and then time each one whose name is read."""
    warnings.simplefilter("ignore")
    work = workloads()
    print(*work, sep="\t", flush=True)
    for line in sys.stdin:
        started = time.perf_counter()
        answer = work[line.strip()]()
        print(time.perf_counter() - started, answer, flush=True)


def start(root):
    environment = os.environ | {"PYTHONPATH": f"{root}{os.pathsep}{root / 'kernels'}", "NUMBA_NUM_THREADS": "2"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)


def timed(worker, name):
    print(name, file=worker.stdin, flush=True)
    return tuple(map(float, worker.stdout.readline().split()))


def main(release, words):
    with start(ROOT) as ours, start(release) as theirs:
        names = ours.stdout.readline().strip().split("\t")
        theirs.stdout.readline()
        for name in names:
            if words and not any(word in name for word in words):
                continue
            workers = [ours] if "folds" in name else [ours, theirs]
            turns = [[timed(worker, name) for worker in workers] for _ in range(ROUNDS)]
            best = [min(times) for times in zip(*turns, strict=True)]
            line = f"{name:32}{best[0][0]:7.3f} s  {best[0][1]:<14.10g}"
            if len(best) > 1:
                line += f"release{best[1][0]:7.3f} s  {best[1][1]:<14.10g}{best[1][0] / best[0][0]:5.2f} times faster"
            print(line, flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        serve()
    else:
        main(Path(sys.argv[1]), sys.argv[2:])
