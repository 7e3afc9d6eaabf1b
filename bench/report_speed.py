"""Time the report of a smooth model of the breast cohort: python bench/report_speed.py"""

import tempfile
import warnings
from pathlib import Path

from suppression_audit import real_cohorts
from table_scale import timed

import fasthaz as fh


def breast_model():
    frame, options, _ = real_cohorts()[2]
    return fh.fit(fh.Cohort(frame, **options), "agediag + dep + region + datediag", baseline="smooth")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    model = breast_model()
    with tempfile.TemporaryDirectory() as folder:
        seconds, of_cpu = timed(lambda: fh.report(model, Path(folder) / "report.html"), 1)
    print(f"The report took {seconds:.1f} s, and {of_cpu:.1f} s of CPU")
