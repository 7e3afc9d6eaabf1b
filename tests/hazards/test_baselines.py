"""Every baseline against mpmath, SciPy and its special cases. test_kernels.py checks each inside the likelihood."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats
from support import FORMULA, cohort_of, command, simulated

import fasthaz as fh
from fasthaz._hazards.general.baselines import BASELINES
from fasthaz_kernels.baselines import standard


def from_cdf(cdf, survival, log_density):
    cumulative = -mp.log1p(-cdf) if cdf < 0.5 else -mp.log(survival())
    return cumulative, log_density + cumulative


def exact(name, y, s):
    """Λ and ψ."""
    z, alpha = mp.exp(y), mp.exp(s)
    if name == "ew":
        log_weibull = mp.log(-mp.expm1(-z)) if z < 1 else mp.log1p(-mp.exp(-z))
        return from_cdf(
            mp.exp(alpha * log_weibull), lambda: -mp.expm1(alpha * log_weibull), s + y - z + (alpha - 1) * log_weibull
        )
    if name == "gengamma":
        cdf = mp.gammainc(alpha, 0, z, regularized=True) if z < alpha else 1
        return from_cdf(cdf, lambda: mp.gammainc(alpha, z, regularized=True), alpha * y - z - mp.loggamma(alpha))
    if name == "lognormal":
        return from_cdf(mp.ncdf(y), lambda: mp.ncdf(-y), mp.log(mp.npdf(y)))
    if name == "frechet":
        return from_cdf(mp.exp(-1 / z), lambda: -mp.expm1(-1 / z), -y - 1 / z)
    if name == "pgw":
        return mp.expm1(mp.log1p(z) / alpha), y - s + (1 / alpha - 1) * mp.log1p(z)
    return (mp.log1p(z), y - mp.log1p(z)) if name == "loglogistic" else (z, y)


def draw_point(name, far, near, shape):
    low, high = BASELINES[name].log_alpha_range or (0, 0)
    s = low + shape * (min(high, np.log(1e6)) - low)
    median, _, _, psi, _, _ = standard.at_median(BASELINES[name].terms, np.array([s]))[0]
    y = far if near is None else min(median + near * np.exp(-psi), 30.0)
    return max(y, -200.0) if name == "frechet" else y, s


POINTS = st.floats(np.log(1e-300), np.log(1e6)), st.none() | st.floats(-4, 4), st.floats(0, 1)
NAMES = [name for name in BASELINES if name != "gamma"]  # Which shares the generalised gamma's kernel.


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=200)
@given(*POINTS)
def test_logarithms_match_mpmath_in_both_tails(name, far, near, shape):
    y, s = draw_point(name, far, near, shape)
    rows = standard.evaluate(BASELINES[name].terms, np.array([y]), s)[:, 0]
    with mp.workdps(60):
        cumulative, psi = exact(name, mp.mpf(y), mp.mpf(s))
        expected = float(mp.log(cumulative)), float(psi)
    assert rows[standard.SHIFT] + np.log(rows[[standard.CUMULATIVE, standard.HAZARD]]) == pytest.approx(
        expected, rel=1e-11, abs=1e-11
    )


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=25)
@given(*POINTS)
def test_derivatives_match_mpmath(name, far, near, shape):
    y, s = draw_point(name, far, near, shape)
    rows = standard.evaluate(BASELINES[name].terms, np.array([y]), s)[:, 0]
    with mp.workdps(60):
        at, cumulative = (mp.mpf(y), mp.mpf(s)), exact(name, mp.mpf(y), mp.mpf(s))[0]
        expected = [
            mp.diff(lambda y, s: exact(name, y, s)[0], at, (0, order), h=mp.mpf(1e-15)) / cumulative for order in (1, 2)
        ]
        expected += [
            mp.diff(lambda y, s: exact(name, y, s)[1], at, order, h=mp.mpf(1e-15))
            for order in ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
        ]
    ours = [*rows[[standard.CUMULATIVE_S, standard.CUMULATIVE_SS]] / rows[standard.CUMULATIVE], *rows[standard.PSI_Y :]]
    assert ours == pytest.approx([float(value) for value in expected], rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_inversion(name):
    targets = np.linspace(-30, 8, 200)
    for s in np.linspace(*BASELINES[name].log_alpha_range or (0, 0), 7):
        rows = standard.evaluate(BASELINES[name].terms, standard.invert(BASELINES[name].terms, targets, s), s)
        np.testing.assert_allclose(rows[standard.SHIFT] + np.log(rows[standard.CUMULATIVE]), targets, atol=1e-7)


LAWS = {
    "gengamma": lambda sigma, kappa, alpha: stats.gengamma(alpha, kappa, scale=sigma),
    "gamma": lambda sigma, alpha: stats.gamma(alpha, scale=sigma),
    "lognormal": lambda sigma, kappa: stats.lognorm(1 / kappa, scale=sigma),
    "loglogistic": lambda sigma, kappa: stats.fisk(kappa, scale=sigma),
    "frechet": lambda sigma, kappa: stats.invweibull(kappa, scale=sigma),
}


@pytest.mark.parametrize("name", LAWS)
def test_fits_and_predictions_agree_with_scipy(name):
    truth = [2.0, 1.3, 2.5] if name == "gengamma" else [2.0, 1.3]
    times = LAWS[name](*truth).rvs(4000, random_state=1)
    model = fh.fit(cohort_of(pd.DataFrame({"time": times, "dead": 1}), rate=None), baseline=name)
    law = LAWS[name](*model.params)
    assert law.logpdf(times).sum() == pytest.approx(model.loglik)
    assert 0 < model.loglik - LAWS[name](*truth).logpdf(times).sum() < 7
    np.testing.assert_allclose(
        model.predict(pd.DataFrame(index=[0]), [0.5, 3, 9])["estimate"], law.sf([0.5, 3, 9]), rtol=1e-10
    )


@pytest.mark.parametrize("name", ["ew", "pgw", "gengamma"])
def test_a_shape_of_one_is_the_weibull(name):
    y = np.linspace(-50, 12, 300)
    rows = standard.evaluate(BASELINES[name].terms, y, 0.0)
    np.testing.assert_allclose(
        rows[standard.SHIFT] + np.log(rows[[standard.CUMULATIVE, standard.HAZARD]]), [y, y], atol=1e-12
    )


@pytest.mark.filterwarnings("ignore:The baseline is at a boundary")
def test_every_baseline_fits_gh_and_never_below_its_special_cases():
    cohort = cohort_of(simulated(6000))
    fits = {
        name: fh.fit(cohort, FORMULA, baseline=name, structure="PH" if name == "weibull" else "GH")
        for name in BASELINES
    }
    assert all(model.converged for model in fits.values())
    for name, baseline in BASELINES.items():
        for inner in filter(None, (*baseline.nests, baseline.limit)):
            assert fits[name].loglik >= fits[inner].loglik - 1e-6
    assert fh.compare(fits).set_index("model").loc["gengamma", "against"] == "gamma"


def test_the_command_compares_baselines(tmp_path):
    simulated().to_csv(tmp_path / "a.csv", index=False)
    flags = (
        "--time time --event dead --rate rate --formula agec+w --baseline lognormal,weibull,spline --df 2,3 "
        "--time-varying agec=1"
    )
    command("fit", tmp_path / "a.csv", *flags.split(), "-o", tmp_path / "b.csv")
    table = pd.read_csv(tmp_path / "b-comparison.csv")
    assert table["baseline"].str[:9].value_counts().to_dict() == {"lognormal": 4, "Spline(df": 2, "weibull": 1}
