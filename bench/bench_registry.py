"""Reading a file, joining a life table, and Pohar-Perme."""

import pyarrow as pa
import pyarrow.csv
import pytest
from cohorts import joined, registry

import fasthaz as fh
from fasthaz._cohort.findings import Findings
from fasthaz._cohort.join import join

JOIN, READ = "life-table join", "read a clean CSV"
POHAR_PERME = {True: "join and Pohar-Perme, whole days", False: "join and Pohar-Perme, distinct times"}


def rates():
    return fh.LifeTable.us().to_frame()


@pytest.mark.parametrize("size", [10**5, 10**6])
@pytest.mark.parametrize("whole_days", POHAR_PERME)
def bench_pohar_perme(measure, whole_days, size):
    frame = registry(size, whole_days)
    measure(POHAR_PERME[whole_days], "fasthaz", size, lambda: fh.pohar_perme(joined(frame), [5])["estimate"].item())


def bench_join(measure):
    frame = registry(10**6)
    measure(JOIN, "fasthaz", 10**6, lambda: float(joined(frame).cumhaz.sum()), rounds=50)


def bench_join_alone(measure):
    """Without reading dates, matching strata and checking every column, as `Cohort` does above."""
    table, rows = fh.LifeTable.us(), joined(registry(10**6))._records.patients
    measure(JOIN, "fasthaz, kernel alone", 10**6, lambda: float(join(table, rows, Findings()).cumhaz.sum()))


def bench_join_in_r(in_r):
    in_r(JOIN, "survexp", registry(10**6), "survival", rates())


@pytest.fixture(scope="module")
def csv(tmp_path_factory):
    path, table = tmp_path_factory.mktemp("csv") / "registry.csv", pa.Table.from_pandas(registry(10**7))
    table = table.set_column(table.column_names.index("dx"), "dx", table["dx"].cast(pa.date32()))
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
    yield path
    path.unlink()


@pytest.mark.parametrize(("name", "reader"), [("fasthaz", fh.read), ("pyarrow", pyarrow.csv.read_csv)])
def bench_read(measure, csv, name, reader):
    measure(READ, name, 10**7, lambda: len(reader(csv)), rounds=4)
