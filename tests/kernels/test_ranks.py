"""The windowed ranks against the double loop, on inputs that no fit would give."""

import numpy as np
import pytest

from fasthaz._hazards.general.baselines import BASELINES
from fasthaz_kernels import threads
from fasthaz_kernels.patterns import rows_along_lines
from fasthaz_kernels.ranks import lines, moving, separable, spline, windows
from fasthaz_kernels.ranks.sweep import Sweep


def random_sweep(random, size, patterns, distinct_times=None):
    """With late entry and weights. Also each death's time, from 0 to 1."""
    exits = random.random(size) if distinct_times is None else np.ceil(random.random(size) * distinct_times) / 50
    late = np.flatnonzero(random.random(size) < 0.3)
    moments = np.append(exits, exits[late] * random.uniform(0, 0.99, len(late)))
    pattern, weight = random.permutation(size) % patterns, random.integers(1, 4, size) * 1.0
    order = np.argsort(moments)
    dead = order[(order < size) & (random.random(len(order)) < 0.6)]
    changes = np.append(pattern, pattern[late])[order], np.append(weight, -weight[late])[order]
    return Sweep(*changes, pattern[dead], np.searchsorted(moments[order], exits[dead]), patterns), exits[dead]


def check(net_ranks, sweep, scores_at, most=300):
    for death in range(0, len(net_ranks), 1 + len(net_ranks) // most):
        scores = scores_at(death)
        assert net_ranks[death] == np.sign(scores[sweep.dying[death]] - scores) @ sweep.at_risk(death)


def smooth_case(random, times, patterns):
    basis = np.maximum(np.log(times + 0.01)[:, None] - np.linspace(-5, -1, 8), 0) ** 3 / 50
    age, group = random.normal(size=(patterns, 1)), random.integers(4, size=patterns)
    return basis, np.sin(age * random.normal(size=8)) + random.normal(size=(4, 8))[group]


CASES = {
    "smooth": smooth_case,
    "rough": lambda random, times, patterns: (random.normal(size=(len(times), 9)), random.normal(size=(patterns, 9))),
    "ties": lambda random, times, patterns: (
        np.round(2 * np.sin(times[:, None] * [3, 5, 7])),
        random.integers(-4, 5, (patterns, 3)) * 1.0,
    ),
    "ties but for rounding": lambda random, times, patterns: (
        np.tile([0.1, 0.2, 0.3], (len(times), 1)),
        random.integers(9, size=(patterns, 3)) + 1e6,
    ),
    "scales": lambda random, times, patterns: (
        np.cos(times[:, None] * [0, 2, 9]) * [1e9, 1, 1e-9],
        random.standard_cauchy((patterns, 3)) * [1e-9, 1, 1e9],
    ),
    "nothing": lambda random, times, patterns: (np.zeros((len(times), 1)), random.normal(size=(patterns, 1))),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("size", "patterns", "distinct_times"), [(5, 1, None), (300, 33, 4), (1200, 1100, None)])
def test_separable_ranks_equal_the_double_loop(case, size, patterns, distinct_times):
    random = np.random.default_rng(size)
    sweep, times = random_sweep(random, size, patterns, distinct_times)
    basis, loadings = CASES[case](random, times, patterns)
    told = []
    net_ranks = separable.net_ranks(sweep, basis, loadings, told.append)
    check(net_ranks, sweep, lambda death: sum(b * a for b, a in zip(basis[death], loadings.T, strict=True)))
    assert sum(told) == len(times)


def test_a_deep_tree_is_exact_and_the_same_to_the_bit_on_two_threads(monkeypatch):
    random = np.random.default_rng(0)
    sweep, times = random_sweep(random, 50_000, 50_000)
    basis, loadings = smooth_case(random, times, sweep.patterns)
    check(separable.net_ranks(sweep, basis, loadings, int), sweep, lambda death: loadings @ basis[death], most=100)
    fractional, results = Sweep(sweep.pattern, sweep.weight / 7, sweep.dying, sweep.since, sweep.patterns), []
    for count in (1, 2):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        results.append(separable.net_ranks(fractional, basis, loadings, int))
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("strength", [0.01, 0.3, 3.0])
def test_spline_ranks_equal_the_double_loop_where_hazards_change_sign(strength):
    random, knots = np.random.default_rng(1), np.array([-20, -2, -1, -0.3])
    sweep, times = random_sweep(random, 3000, 2500)
    columns = np.column_stack([np.ones(2500), random.normal(size=(2500, 2)), random.integers(2, size=2500)])
    weights = random.normal(0, strength, (4, 4)) * [[1e-3], [1], [1], [1]]

    def coefficients(log_times):
        past = np.maximum(log_times[:, None] - knots, 0)[:, :, None]
        return (past**3 * weights).sum(axis=1), (3 * past**2 * weights).sum(axis=1)

    y, k = coefficients(np.log(times))
    net_ranks = spline.net_ranks(sweep, columns, coefficients, np.log(times), knots, int)
    check(net_ranks, sweep, lambda death: columns @ k[death] * np.exp(columns @ y[death]), most=2000)


@pytest.mark.parametrize("baseline", ["ew", "pgw", "gamma", "lognormal", "loglogistic", "frechet"])
def test_the_general_hazards_expansion_keeps_within_its_bound(baseline, monkeypatch):
    monkeypatch.setattr(windows, "net_ranks", lambda _, scores, __: scores)
    random, everyone = np.random.default_rng(0), np.arange(400)
    for s in (-4, -1, 0.3, 2, 6):
        for half in (0, 0.003, 0.05, 0.4, 3):
            u, c, tau = random.normal(max(s, 0), 3, 400), random.normal(size=400), np.linspace(-half, half, 9)
            scores = moving.net_ranks(None, BASELINES[baseline].terms, float(s), u, c, tau, None)
            expansion = scores.expand(slice(0, 9))
            terms, errors = expansion.patterns(everyone)
            for death, times in enumerate(expansion.times):
                missed = scores.exact(np.full(400, death), everyone) - terms @ [1, *times]
                assert (np.abs(missed) <= errors).all()


@pytest.mark.parametrize("continuous", [1, 2])
def test_many_patterns_are_merged_and_numbered_along_lines(continuous):
    random = np.random.default_rng(continuous)
    ages = [random.integers(9000 if continuous == 1 else 90, size=30_000) / 7 for _ in range(continuous)]
    columns = [random.random(30_000) < 0.5, *ages, random.integers(3, size=30_000) * 1.0]
    table, (codes, examples) = np.column_stack(columns), rows_along_lines(columns, 30_000)
    assert (table[examples][codes] == table).all()
    assert len(examples) == len(np.unique(table, axis=0))
    assert continuous == 2 or np.count_nonzero(np.diff(table[examples, 1]) < 0) == 5


def on_lines(random, patterns, count, direction, slope):
    """Patterns in order along parallel lines, unevenly spaced and with some repeated."""
    line = np.sort(random.integers(count, size=patterns))
    z = np.round(random.standard_t(4, patterns).clip(-4, 4), 4)
    z = z[np.lexsort([z, line])]
    return direction * z + random.normal(size=count)[line], slope * z + random.normal(size=count)[line]


@pytest.mark.parametrize("baseline", ["ew", "pgw", "gamma", "lognormal", "loglogistic", "frechet"])
@pytest.mark.parametrize(("count", "direction", "slope"), [(1, 1, -0.6), (4, -0.5, 0.3), (9, 0.7, 0.0), (2, 1, -1.0)])
def test_ranks_on_lines_equal_the_double_loop(baseline, count, direction, slope, monkeypatch):
    random, terms, results = np.random.default_rng(count), BASELINES[baseline].terms, []
    sweep, times = random_sweep(random, 3000, 2500, None if count % 2 else 60)
    u, c = on_lines(random, 2500, count, direction, slope)
    s, tau, by_lines = random.uniform(-1, 2), 0.5 * np.log(times), lines.net_ranks
    monkeypatch.setattr(lines, "net_ranks", lambda *given: results.append(by_lines(*given)) or results[-1])
    net_ranks = moving.net_ranks(sweep, terms, s, u, c, tau, int)
    check(net_ranks, sweep, lambda death: moving._psi(terms, s, tau[death] + u) + c, most=150)
    # A slope of −1 makes the scores flat in a Weibull-like tail, and those are left to the tree.
    assert len(results) == 1 and (results[0] is not None or slope == -1 or baseline not in ("ew", "loglogistic"))


def test_lines_give_way_to_the_tree_where_scores_all_but_tie():
    random = np.random.default_rng(0)
    sweep, times = random_sweep(random, 3000, 2500)
    (u, _), terms, tau = on_lines(random, 2500, 1, 1, 0), BASELINES["weibull"].terms, np.log(times)
    c = -u * (1 - 1e-11)  # ψ(y) = y, so the scores differ by under 1e-10.
    found = lines.find_lines(u, c)
    assert lines.net_ranks(sweep, found, lambda y: y, c, tau, 0.005, int) is None
    check(moving.net_ranks(sweep, terms, 0.0, u, c, tau, int), sweep, lambda k: moving._psi(terms, 0.0, tau[k] + u) + c)
    assert lines.find_lines(u, c + random.normal(0, 1e-6, 2500)) is None


def test_interpolated_rows_keep_within_their_bound():
    random, everyone = np.random.default_rng(0), np.arange(40_000)
    u, c, tau = random.uniform(-2, 2, 40_000), random.normal(size=40_000), np.linspace(-0.1, 0.1, 5)
    for baseline, s in [("ew", 1.0), ("loglogistic", 0.0), ("frechet", 0.0)]:
        scores, rows = moving._Scores(BASELINES[baseline].terms, s, u, c, tau), np.empty((40_000, 8))
        expansion = scores.expand(slice(0, 5))
        assert expansion.write_many(everyone, rows) and rows[:, 6].max() < 1e-5
        for death, times in enumerate(expansion.times):
            missed = scores.exact(np.full(40_000, death), everyone) - rows[:, :6] @ [1, *times]
            assert (np.abs(missed) <= rows[:, 6]).all()
