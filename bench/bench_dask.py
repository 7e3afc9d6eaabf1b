"""Fifty million rows from Parquet: on two Dask workers, and in memory. Each is timed from the files to the fit."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pandas as pd
import pytest
from cohorts import FORMULA, claim_memory, cohort, patients

import fasthaz as fh

SIZE, PARTITIONS, WORK = 50_000_000, 10, "Parquet to GH fit"


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def warm_up():
    fh.fit(cohort(patients(20_000)), FORMULA)


def in_memory(folder):
    warm_up()
    claim_memory(10)
    start = time.perf_counter()
    loglik = fh.fit(cohort(pd.read_parquet(folder)), FORMULA).loglik
    return time.perf_counter() - start, loglik, peak_megabytes()


def on_dask(folder):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        warm_up()
        client.run(warm_up)
        claim_memory(10)
        start = time.perf_counter()
        loglik = fh.fit(cohort(dd.read_parquet(folder)), FORMULA).loglik
        return time.perf_counter() - start, loglik, peak_megabytes() + sum(client.run(peak_megabytes).values())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    for k in range(PARTITIONS):
        size = SIZE // PARTITIONS + k - 5 + (k >= 5)  # The size is the seed, so each differs a little.
        patients.__wrapped__(size).drop(columns="cumhaz").to_parquet(folder / f"{k}.parquet")
    yield folder
    for file in folder.iterdir():
        file.unlink()


@pytest.mark.parametrize(("name", "run"), [("fasthaz", in_memory), ("fasthaz on 2 Dask workers", on_dask)])
def bench_fifty_million(record, folder, name, run):
    rounds = []
    for _ in range(3):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # A new process, whose peak memory is its own.
            rounds.append(pool.submit(run, folder).result())
    record(WORK, name, SIZE, *min(rounds))
