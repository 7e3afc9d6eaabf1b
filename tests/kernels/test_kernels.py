"""The likelihood's derivatives, and what the kernels promise about threads, forks, caches and instructions."""

import _thread
import multiprocessing
import os
import platform
import re
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import FORMULA, cohort_of, fitted, gradient, python, simulated

import fasthaz as fh
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._hazards.general.baselines import BASELINES
from fasthaz._hazards.likelihood import Likelihood
from fasthaz._hazards.registry import specify
from fasthaz_kernels import elementary, lanes, threads
from fasthaz_kernels.blocks import pack
from fasthaz_kernels.grids import places_in
from fasthaz_kernels.ordering import distinct_values
from fasthaz_kernels.patterns import distinct_rows, shared_rows
from fasthaz_kernels.ranks.sweep import Sweep


def awkward_cohort(seed):
    frame, random = simulated(300, seed), np.random.default_rng(seed)
    frame["entry"] = frame["time"] * random.random(300) * (random.random(300) < 0.4)
    frame["weight"] = random.integers(1, 4, 300)
    frame.loc[::7, "rate"] = 0.0
    return cohort_of(frame, entry="entry", weights="weight", cumhaz="cumhaz")


def check_derivatives(specification, seed, centre=None):
    problem = ModelFrame(awkward_cohort(seed), specification)
    spec, function = problem.hazard, problem.likelihood.function(problem.hazard)
    theta = np.random.default_rng(seed).normal(0, 0.4 if centre is None else 0.01, spec.size)
    theta = np.maximum(theta if centre is None else theta + centre(problem), spec.lower + 0.05)
    score, hessian = function(theta).score, function(theta).hessian
    np.testing.assert_allclose(score, gradient(lambda at: function(at).value, theta), rtol=1e-6, atol=1e-6)
    slopes = gradient(lambda at: function(at).score, theta)
    slopes = np.where(np.abs(score) <= np.abs(score)[:, None], slopes, slopes.T)  # The smaller score has less noise.
    np.testing.assert_allclose(hessian, slopes, rtol=1e-6, atol=1e-6)
    natural, jacobian = spec.natural(theta)
    np.testing.assert_allclose(jacobian.T, gradient(lambda at: spec.natural(at)[0], theta), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(spec.working(natural[None])[0], theta, atol=1e-9)
    spec, theta = spec.excess, spec.split(theta)[0]
    np.testing.assert_allclose(spec.coefficients(theta[None])[0], spec.linearise(theta)[0], atol=1e-12)


@pytest.mark.parametrize("baseline", BASELINES)
@settings(max_examples=15)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["PH", "AH", "AFT", "HH", "GH"]),
    st.booleans(),
    st.sampled_from([None, "constant", "frailty"]),
)
def test_score_and_hessian_match_numerical_derivatives(baseline, seed, structure, intercept, correction):
    if BASELINES[baseline].scale_is_level:
        structure, intercept = structure.replace("GH", "HH"), False
    time_formula = "stage" if structure == "HH" else None
    varying = "sex" if correction and seed % 2 else None
    check_derivatives(specify(FORMULA, structure, baseline, time_formula, intercept, correction, varying), seed)


@numba.njit
def exp_and_log(x):
    out = np.empty((2, x.size))
    for i in range(0, x.size, lanes.WIDTH):
        lanes.put(out, 0, i, elementary.exp(lanes.get(x, 0, i)))
        lanes.put(out, 0, x.size + i, elementary.log(lanes.get(x, 0, i)))
    return out


def test_exp_and_log_are_good_to_two_ulp_and_keep_nan():
    random = np.random.default_rng(0)
    x, positive = random.uniform(-700, 700, 64_000), np.exp(random.uniform(-1, 1, 64_000) ** 9 * 700)
    np.testing.assert_array_max_ulp(exp_and_log(x)[0], np.exp(x), 2)
    np.testing.assert_array_max_ulp(exp_and_log(positive)[1], np.log(positive), 2)
    odd = exp_and_log(np.resize([np.nan, -np.inf, np.inf, -800, 0], 64))
    np.testing.assert_equal(odd[:, :5], [[np.nan, 0, np.inf, 0, 1], [np.nan] * 5])


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="the pattern is of x86 instructions")
def test_lanes_compile_to_packed_instructions():
    exp_and_log(np.ones(64))
    assembly = exp_and_log.inspect_asm(exp_and_log.signatures[0])
    assert re.search(r"divpd", assembly)
    assert not re.search(r"divsd", assembly)


@given(st.integers(0, 10**6), st.integers(1, 60))
def test_distinct_rows_match_numpy(seed, levels):
    random = np.random.default_rng(seed)
    columns = [
        random.integers(levels, size=3000) / 3,
        random.random(3000) < 0.5,
        random.integers(levels, size=3000) * 1e9,
    ]
    codes, firsts = distinct_rows(columns, 3000, 3000)
    table = np.column_stack(columns)
    assert len(firsts) == len(np.unique(table, axis=0))
    assert (table[firsts][codes] == table).all()


def test_one_thread_and_two_give_identical_bits(monkeypatch):
    cohort, results = cohort_of(simulated(120_000)), []
    for count in (1, 2):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        model = fh.fit(cohort, FORMULA)
        results.append(
            [
                model.loglik,
                *model.params,
                *model.covariance.to_numpy().ravel(),
                *model.net_survival([1, 3]).to_numpy().ravel(),
                *model.explained_variation().cumulative([1, 5]).to_numpy().ravel(),
            ]
        )
    assert results[0] == results[1]


def large_fit(_=None):
    return fh.fit(cohort_of(simulated(60_000)), FORMULA).loglik


def test_calls_from_several_threads():
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(large_fit, range(6))) == {large_fit()}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_can_fit_after_its_parent():
    expected = large_fit()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(large_fit).get(60) == expected


def test_it_runs_with_nowhere_to_cache(tmp_path):
    (tmp_path / "file").touch()
    nowhere = str(tmp_path / "file" / "folder")
    code = (
        "import fasthaz as fh, fasthaz_kernels.jit as j; print(j.cache_directory(), fh.ew.cumulative_hazard(2, 1, 1, "
        "1))"
    )
    where, value = python(code, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR=nowhere).split()
    assert (where, float(value)) == ("None", pytest.approx(2))


def test_a_second_process_compiles_nothing():
    fitted().net_survival([1])
    code = """
from numba.core import event
from support import fitted
with event.install_recorder("numba:compile") as seen:
    fitted().net_survival([1])
print(len(seen.buffer))"""
    assert python(code).strip() == "0"


@pytest.mark.parametrize("seed", range(3))
def test_orderings_and_shared_rows_match_numpy(seed):
    random = np.random.default_rng(seed)
    keys = random.choice([-1, 0, 1, 1e9], 90_000) * (1 + random.integers(40_000, size=90_000) * 1e-15 ** (seed % 2))
    for ours, theirs in zip(distinct_values(keys), np.unique(keys, return_inverse=True), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    codes, firsts = shared_rows([keys, keys > 0], len(keys))
    assert (keys[firsts][codes] == keys).all()
    assert len(firsts) <= len(np.unique(keys)) + 2


def test_a_damaged_or_unwritable_cache_heals(tmp_path):
    code = "import numpy as np; from fasthaz_kernels.patterns import *; print(distinct_rows([np.ones(3)], 3, 3)[1])"
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).strip() == "[0]"
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).strip() == "[0]"
    assert index.stat().st_size > 0
    index.unlink()
    full = "import os, numba\ndef full(*_): raise OSError(28, 'No space left')\nos.replace = full\n"
    assert python(full + code, NUMBA_CACHE_DIR=str(tmp_path)).strip() == "[0]"


def test_kernels_take_the_32_bit_integers_of_numpy_1_on_windows(monkeypatch):
    expected, original = fitted().explained_variation().estimate, Sweep.__init__

    def narrowed(self, *fields):
        original(self, *(one.astype(np.int32) if getattr(one, "dtype", 0) == np.int64 else one for one in fields))

    monkeypatch.setattr(Sweep, "__init__", narrowed)
    assert fitted().explained_variation().estimate == expected


def test_an_interrupt_ends_long_work_at_its_next_chunk():
    counters = []

    def endless(counter):
        counters.append(counter)
        if len(counters) == 1:
            time.sleep(0.1)
            _thread.interrupt_main()
        for _ in range(6000):
            if counter[0] > 10**9:
                return
            time.sleep(0.005)

    with pytest.raises(KeyboardInterrupt):
        threads.in_parallel(endless, 10**6)
    assert counters[0][0] > 10**9


@pytest.mark.parametrize("correction", [None, "constant", "frailty"])
def test_the_kernel_agrees_with_the_plain_likelihood_of_any_family(correction):
    frame = ModelFrame(
        awkward_cohort(1), specify(FORMULA, correction=correction, correction_formula=correction and "sex")
    )
    hazard, plain = frame.hazard, Likelihood(frame.designed, frame.hazard)
    theta = np.abs(np.random.default_rng(1).normal(0, 0.3, hazard.size))
    fast, slow = frame.likelihood.function(hazard)(theta), plain.function(hazard)(theta)
    assert fast.value == pytest.approx(slow.value, rel=1e-12)
    np.testing.assert_allclose(fast.hessian, slow.hessian, rtol=1e-5, atol=1e-5)
    scores = [one.scores(hazard, theta).whole("")[1] for one in (frame.likelihood, plain)]
    np.testing.assert_allclose(*scores, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_glance_at_a_few_rows_never_overlooks_patterns_that_just_fit(is_sorted):
    values = np.arange(100_000) // 4 * 0.1
    column = values if is_sorted else np.random.default_rng(0).permutation(values)
    assert len(distinct_rows([column], 100_000, 25_000)[1]) == 25_000
    assert distinct_rows([np.arange(100_000.0)], 100_000, 25_000) is None


@pytest.mark.parametrize("size", [1, 127, 128, 20_001])
def test_packing_takes_constants_masks_integers_and_strided_columns(size):
    random = np.random.default_rng(size)
    columns = [2.0, random.random(size) < 0.5, random.integers(9, size=size), random.normal(size=(size, 2))[:, 1]]
    rows = np.hstack(list(pack([(column, 0.5, 4.0) for column in columns], size)))
    assert (rows[:, :size] == [np.broadcast_to((column - 0.5) / 4, size) for column in columns]).all()
    assert not rows[0, size:].any() and np.isfinite(rows).all()
    with pytest.raises(ValueError, match="cannot be packed"):
        pack([(np.ones(size + 2), 0.0, 1.0)], size)


def test_places_in_a_long_grid_match_numpy():
    times = np.random.default_rng(0).exponential(size=200_000)
    grid = np.unique(times[::2])
    assert (places_in(grid, times) == np.searchsorted(grid, times, "right") - 1).all()
