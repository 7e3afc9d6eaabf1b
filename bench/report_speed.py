"""Time the report of a smooth model of the breast cohort: python bench/report_speed.py [PATIENTS]

Put another release first on PYTHONPATH to time that.
"""

import sys
import tempfile
import warnings
from pathlib import Path

from suppression_audit import real_cohorts
from table_scale import timed

import fasthaz as fh


def breast_model(size=None):
    frame, options, _ = real_cohorts()[2]
    return fh.fit(
        fh.Cohort(frame.sample(size, random_state=0) if size else frame, **options),
        "agediag + dep + region + datediag",
        baseline="smooth",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    model = breast_model(*map(int, sys.argv[1:]))
    with tempfile.TemporaryDirectory() as folder:
        fh.report(breast_model(1500), Path(folder) / "report.html")  # This loads the kernels and Matplotlib.
        seconds, of_cpu = timed(lambda: fh.report(model, Path(folder) / "report.html"), 1)
    print(f"The report took {seconds:.1f} s, and {of_cpu:.1f} s of CPU")
