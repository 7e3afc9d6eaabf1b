import mpmath as mp
import numpy as np
import pytest
from hypothesis import example, given, settings, strategies as st
from scipy import stats

import fasthaz as fh

PARAMETERS = [(2, 1.2, 1.25), (3.8, 0.5, 1.5), (4.5, 2, 0.4), (0.0002, 0.21, 300)]


def exact_logs(z, alpha):
    """log h and log H at σ = κ = 1."""
    with mp.workdps(60):
        z, alpha = mp.mpf(z), mp.mpf(alpha)
        log_weibull = mp.log(-mp.expm1(-z)) if z < 1 else mp.log1p(-mp.exp(-z))
        log_cdf = alpha * log_weibull
        cumulative = -mp.log(-mp.expm1(log_cdf)) if log_cdf > -1 else -mp.log1p(-mp.exp(log_cdf))
        return float(mp.log(alpha) - z + (alpha - 1) * log_weibull + cumulative), float(mp.log(cumulative))


@settings(max_examples=600)
@given(st.one_of(st.floats(-300, 6), st.floats(-3, 3)), st.floats(-2, 6))
@example(-300, -2)
@example(-300, 6)
@example(6, -2)
@example(6, 6)
@example(np.log10(37.5), 0)
@example(np.log10(745), 6)
def test_both_tails_match_mpmath(log_z, log_alpha):
    z, alpha = 10.0**log_z, 10.0**log_alpha
    ours = fh.ew.hazard(z, 1, 1, alpha, log=True), fh.ew.cumulative_hazard(z, 1, 1, alpha, log=True)
    assert ours == pytest.approx(exact_logs(z, alpha), rel=1e-11, abs=1e-11)


@pytest.mark.parametrize(("sigma", "kappa", "alpha"), PARAMETERS)
def test_functions_match_scipy(sigma, kappa, alpha):
    theirs, t, p = stats.exponweib(alpha, kappa, scale=sigma), np.geomspace(0.05, 9, 300), np.linspace(0.01, 0.99, 50)
    for ours, expected in [
        (fh.ew.density, theirs.pdf(t)),
        (fh.ew.cdf, theirs.cdf(t)),
        (fh.ew.survival, theirs.sf(t)),
        (fh.ew.hazard, theirs.pdf(t) / theirs.sf(t)),
    ]:
        np.testing.assert_allclose(ours(t, sigma, kappa, alpha), expected, rtol=1e-10)
    np.testing.assert_allclose(fh.ew.quantile(p, sigma, kappa, alpha), theirs.ppf(p), rtol=1e-10)
    assert stats.kstest(fh.ew.random(4000, sigma, kappa, alpha, seed=1), theirs.cdf).pvalue > 0.01


def test_ends_of_the_range_and_broadcasting():
    assert fh.ew.hazard(0, 2, [0.5, 1, 2], 1).tolist() == [np.inf, 0.5, 0]
    assert fh.ew.survival([-1, 0, np.inf], 2, 0.5, 3).tolist() == [1, 1, 0]
    assert fh.ew.density([-1, np.inf], 2, 2, 3).tolist() == [0, 0]
    assert fh.ew.quantile([0, 1], 2, 0.5, 3).tolist() == [0, np.inf]
    assert np.isnan(fh.ew.cdf(np.nan, 1, 1, 1))
    np.testing.assert_allclose(fh.ew.cdf([[1.0], [2.0]], 1, 1, [1, 2]), (1 - np.exp([[-1.0], [-2.0]])) ** [1, 2])


def test_bad_parameters_are_named():
    with pytest.raises(fh.DataError, match="kappa must be positive"):
        fh.ew.hazard(1, 1, -1, 1)
    with pytest.raises(fh.DataError, match="probability"):
        fh.ew.quantile(2, 1, 1, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fh.ew.hazard("soon", 1, 1, 1), "t must be a number"),
        (lambda: fh.ew.cdf(1, 1, 1, "two"), "alpha must be a number"),
        (lambda: fh.ew.survival([1, 2, 3], [1, 2], 1, 1), "do not broadcast"),
        (lambda: fh.ew.random(3, [1, 2], 1, 1), "size=3 does not broadcast"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(fh.DataError, match=message):
        call()


@pytest.mark.parametrize("size", [None, 1, 3000])
def test_each_set_of_parameters_has_an_independent_draw(size):
    sigma = np.linspace(1, 5, 3000)
    times = fh.ew.random(size, sigma, 1.2, 2, seed=1)
    assert stats.kstest(fh.ew.cdf(times, sigma, 1.2, 2), "uniform").pvalue > 0.01
    assert isinstance(fh.ew.random(None, 1, 1, 1), float)
