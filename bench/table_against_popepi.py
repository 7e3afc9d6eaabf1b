"""Standardised tables of the colon data beside R's popEpi: python bench/table_against_popepi.py"""

import io
import subprocess
import tempfile
import warnings
from pathlib import Path

import pandas as pd
from cohorts import shared

import fasthaz as fh

TABLE = fh.LifeTable.read(shared("life_tables/popmort.dta"))
COLUMNS = {"diagnosis": "dx", "exit": "exit", "age": "age", "event": "status", "dead": [1, 2], "life_table": TABLE}


def in_popepi(cohort):
    data = cohort.data
    year = data["dx"].dt.year + (data["dx"].dt.day_of_year - 1) / (365 + data["dx"].dt.is_leap_year)
    patients = pd.DataFrame({"group": data["group"], "sex": data["sex"].str.lower(), "age": data["age"], "year": year})
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / name for name in ("patients.csv", "rates.csv")]
        patients.assign(entry=cohort.entry, time=cohort.time, dead=cohort.event.astype(int)).to_csv(files[0])
        TABLE.to_frame().to_csv(files[1])
        script = Path(__file__).parent / "peers" / "standardised.R"
        return pd.read_csv(io.BytesIO(subprocess.check_output(["Rscript", script, *files])))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    frame, results = fh.read(shared("patients/colon.dta")).query("age >= 15"), []
    for by, period in [("sex", None), ("stage", None), ("sex", (1990, 1994))]:
        cohort = fh.Cohort(frame.assign(group=frame[by].astype(str)), **COLUMNS, max_time=6, period=period)
        ours = fh.survival_table(cohort, [1.0, 5.0], by="group", standard="ICSS1", max_merges=0, min_at_risk=0)
        both = ours.merge(in_popepi(cohort).astype({"time": float}), on=["group", "time"], suffixes=("", "_r"))
        results.append(both.assign(period=str(period or "")))
    table = pd.concat(results)[["group", "period", "time", "estimate", "estimate_r", "std_error", "std_error_r"]]
    print(table.to_string(index=False, float_format="{:.5f}".format))
    for name in ("estimate", "std_error"):
        print(f"Greatest difference in {name}: {(table[name] - table[f'{name}_r']).abs().max():.5f}")
