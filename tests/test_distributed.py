"""Dask cohorts, and fits for each group on any executor."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import FORMULA, cohort_of, dated_cohort, registry, simulated

import fasthaz as fh
from fasthaz._cohort.cohort import records_of
from fasthaz._fitting.optimiser import Objective
from fasthaz._model.model import fitted_of

# Sorted, so that most partitions lack a level of stage.
FRAME = simulated(30_000).assign(n=lambda d: 1 + d.index % 2).sort_values("stage", ignore_index=True)
pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_same(ours, theirs):
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-8)
    pd.testing.assert_frame_equal(ours.summary(profile=False), theirs.summary(profile=False), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("agec + w + stage", {}),
        ("ns(agec, df=3) + stage", {"baseline": fh.Spline(3, time_varying={"stage": 1}), "robust": True}),
    ],
)
def test_a_fit_equals_the_one_in_memory(client, formula, options):
    spread, whole = (
        fh.fit(cohort_of(data, weights="n"), formula, **options)
        for data in (dd.from_pandas(FRAME, npartitions=5), FRAME)
    )
    assert_same(spread, whole)
    pd.testing.assert_frame_equal(
        spread.net_survival([1, 3], by="stage"), whole.net_survival([1, 3], by="stage"), rtol=1e-8
    )
    assert fitted_of(spread).fingerprint == fitted_of(whole).fingerprint


@pytest.mark.filterwarnings("ignore:.*left out")
def test_a_life_table_missing_values_and_an_empty_partition(client):
    frame = registry(3000).assign(stage=lambda d: d["stage"].mask(d.index % 50 == 0), k=lambda d: d.index)
    data = dd.from_pandas(frame, npartitions=3)
    cohorts = dated_cohort(data[data["k"] >= 1000], max_time=5), dated_cohort(frame[1000:], max_time=5)
    assert repr(cohorts[0]) == repr(cohorts[1])
    spread, whole = (fh.fit(cohort, "center(age) + stage", structure="PH", baseline="weibull") for cohort in cohorts)
    assert_same(spread, whole)
    assert spread.warnings == whole.warnings
    pd.testing.assert_frame_equal(*(fh.pohar_perme(cohort, [1]) for cohort in cohorts), rtol=1e-8)
    for call in (
        spread.explained_variation,
        lambda: fh.crude_probability(cohorts[0], [1]),
        lambda: cohorts[0].rate,
        lambda: spread.predict(data, [1]),
    ):
        with pytest.raises(fh.DataError, match="Dask"):
            call()
    with pytest.raises(fh.DataError, match="negative"):
        cohort_of(dd.from_pandas(FRAME.assign(time=FRAME["time"].mask(FRAME.index == 20_000, -1)), npartitions=2))


@pytest.mark.filterwarnings("ignore:In group")
def test_groups_and_studies_on_any_executor(client):
    frame = FRAME.assign(dead=FRAME["dead"] * ((FRAME["stage"] != "III") | (FRAME["sex"] == 0)))
    expected = fh.fit(cohort_of(frame.query("stage == 'II' and sex == 1")), "agec", structure="PH")
    with ThreadPoolExecutor(2) as pool:
        for executor in (None, pool, client.get_executor()):
            fits = fh.fit_by_group(cohort_of(frame), "agec", by=["stage", "sex"], structure="PH", executor=executor)
            assert (len(fits), list(fits.failures)) == (5, [("III", 1)])
            assert_same(fits["II", 1], expected)
    assert list(fits.net_survival([1]))[:3] == ["stage", "sex", "time"]
    assert len(fits.summary()) == 5 * 4
    studies = [
        fh.simulation_study("PH", 1000, replicates=12, progress=False, **how)
        for how in ({"executor": client}, {"workers": 1})
    ]
    np.testing.assert_array_equal(*(study.fits["aic"] for study in studies))


def test_a_worker_may_be_lost_midway(client, monkeypatch):
    expected, passes, evaluate = fh.fit(cohort_of(FRAME), FORMULA), [], Objective.at
    cohort = cohort_of(dd.from_pandas(FRAME, npartitions=4))

    def lose_a_worker(self, theta):
        passes.append(theta)
        if len(passes) == 2:
            holdings = client.has_what()
            client.restart_workers([max(holdings, key=lambda worker: len(holdings[worker]))])
        return evaluate(self, theta)

    monkeypatch.setattr(Objective, "at", lose_a_worker)
    assert_same(fh.fit(cohort, FORMULA), expected)
    assert len(passes) > 2


def test_a_condition_that_would_differ_by_partition_is_refused():
    model = fh.fit(cohort_of(dd.from_pandas(simulated(), npartitions=3)), FORMULA)
    with pytest.raises(fh.DataError, match="cannot call median"):
        model.net_survival([1], where="agec > agec.median()")


def test_workers_count_the_arrays_that_pieces_share_only_once(client):
    """Counted at every step, they would make the workers spill to disk long before their memory is full."""
    frame = simulated(40_000)[["time", "dead", "rate", "agec", "sex", "w"]]
    parts = records_of(cohort_of(dd.from_pandas(frame, 2))).parts
    steps = [parts.derive(lambda patients: replace(patients)) for _ in range(5)]
    assert all(step.gather(len) == [20_000, 20_000] for step in steps)
    sizes = client.nbytes([piece.key for step in steps for piece in step._pieces], summary=False)
    assert len(sizes) == 10 and sum(sizes.values()) < 2 * frame.memory_usage().sum()
