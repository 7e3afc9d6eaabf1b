from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, command, dated_cohort, fitted, plain_hazards, registry

import fasthaz as fh
from fasthaz._cohort.cohort import records_of
from fasthaz._simulation.scenarios import SCENARIOS


def as_series(params):
    return pd.Series({(part, term): value for part, values in params.items() for term, value in values.items()})


def is_near(observed, expected):
    """Deaths less their cumulative hazards are a martingale, whose variance is the expected number."""
    return abs(observed.sum() - expected.sum()) < 3.5 * expected.sum() ** 0.5


@pytest.mark.parametrize("name", SCENARIOS)
def test_each_cause_strikes_as_its_hazard_says(name):
    cohort, scenario = fh.simulate(name, 40_000, dropout=0.1, seed=1), SCENARIOS[name]
    data = cohort.data
    for horizon in (0.3, 5):
        cumulative = plain_hazards(
            as_series(scenario["params"]), data, np.minimum(cohort.time, horizon), scenario["structure"]
        )[1]
        for rows in (data["w"] == 1, data["agec"] < 0):
            assert is_near((data["disease_death"] * (cohort.time <= horizon))[rows], cumulative[rows])
    assert is_near(data["cause"] == "other", cohort.cumhaz)
    assert is_near((data["cause"] == "censored") & (cohort.time < 5), 0.1 * cohort.time)


@pytest.mark.parametrize(("resolution", "unit"), [("year", 1.0), ("month", 1 / 12), (0.3, 0.3)])
def test_rounded_times_are_the_exact_ones_in_their_units(resolution, unit):
    exact = fh.simulate("GH", 2000, seed=2)
    rounded = fh.simulate("GH", 2000, resolution=resolution, seed=2)
    end = np.floor(5 / unit + 1e-9) * unit
    died = (exact.event == 1) & (exact.time < end)
    np.testing.assert_array_equal(rounded.event, died)
    np.testing.assert_allclose(rounded.time, np.where(died, (exact.time // unit + 0.5) * unit, end))
    lost = fh.simulate("GH", 2000, dropout=0.3, resolution=resolution, seed=2)
    units = lost.time[lost.event == 0] / unit
    np.testing.assert_allclose(units, units.round())
    np.testing.assert_array_equal(records_of(lost).patients.resolution, unit)


def test_hazards_cross_in_scenario_ch():
    rows = pd.DataFrame({"agec": 0.0, "sex": 0, "w": [0, 1]})
    hazards = plain_hazards(as_series(SCENARIOS["CH"]["params"]), rows, np.array([[0.05], [5.0]]))
    assert np.sign(np.diff(hazards)).ravel().tolist() == [1, -1, 1, -1]


@pytest.mark.parametrize(
    ("mismatch", "law"),
    [("wide", stats.gamma(0.65, scale=10)), (("lognormal", 2, 2), stats.lognorm(np.log(2) ** 0.5, scale=2**0.5))],
)
def test_mismatch_multiplies_the_life_table(mismatch, law):
    cohort = fh.simulate("GH", 20_000, mismatch=mismatch, seed=3)
    assert stats.kstest(cohort.data["frailty"], law.cdf).pvalue > 0.001
    assert is_near(cohort.data["cause"] == "other", cohort.cumhaz * cohort.data["frailty"])


def test_from_a_fitted_model_and_from_given_parameters():
    source = dated_cohort(registry(4000))
    model = fh.fit(source, "center(age) + stage", structure="AFT", baseline="weibull")
    given = {"formula": "center(age) + stage", "structure": "AFT", "baseline": "weibull", "data": source}
    first, second = fh.simulate(model, 50_000, seed=1), fh.simulate(model.params, 50_000, seed=1, **given)
    np.testing.assert_allclose(first.time, second.time)
    assert "exit" not in first.data
    table = fh.fit(first, "center(age) + stage", structure="AFT", baseline="weibull").summary()
    assert (abs(table["estimate"] - model.params) < 3.5 * table["std_error"]).all()
    with pytest.warns(fh.FitWarning, match="no other-cause deaths"):
        assert set(fh.simulate(fitted(), seed=1).data["cause"]) == {"censored", "disease"}


def test_a_study_is_the_same_on_any_workers_and_summarises_its_fits():
    options = {"replicates": 23, "models": ["AFT", "PH"], "seed": 4, "progress": False}
    alone = fh.simulation_study("PH", 3000, workers=1, **options)
    with ThreadPoolExecutor(3) as pool:
        for other in ({"workers": 2}, {"executor": pool}):
            pd.testing.assert_frame_equal(
                fh.simulation_study("PH", 3000, **other, **options).estimates, alone.estimates, check_exact=True
            )
    fits = [
        fh.fit(fh.simulate("PH", 3000, seed=seed), FORMULA, structure="PH").summary().iloc[-1]
        for seed in np.random.SeedSequence(4).spawn(23)
    ]
    estimate, error, lower, upper, _ = np.array(fits).T
    expected = [
        0.3,
        estimate.mean(),
        np.median(estimate),
        estimate.std(ddof=1),
        error.mean(),
        np.mean((estimate - 0.3) ** 2) ** 0.5,
    ]
    assert alone.summary().iloc[-1, 3:].tolist() == pytest.approx(
        [*expected, np.mean((lower < 0.3) & (upper > 0.3)), 23]
    )
    assert alone.summary().query("model == 'AFT'")["truth"].isna().all()
    assert alone.choices()["chosen"].sum() == pytest.approx(1)


def test_failed_fits_are_counted():
    with pytest.warns(fh.FitWarning, match="5 of 10 fits failed"):
        study = fh.simulation_study(
            "GH",
            2000,
            replicates=5,
            models={"sound": {}, "cut short": {"max_iterations": 1, "structure": "AH"}},
            progress=False,
        )
    assert study.choices()["failed"].tolist() == [0, 5]
    assert set(study.summary()["model"]) == {"sound"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fh.simulate("GHX"), "Did you mean 'GH'"),
        (lambda: fh.simulate(drop_out=1), "Did you mean 'dropout'"),
        (lambda: fh.simulate(mismatch=("gamma", 1)), "mean, scale"),
        (lambda: fh.simulate({"sigma": 1.0}, formula="sex", structure="PH"), "lack"),
        (lambda: fh.simulation_study(models=["HX"], progress=False), "not known"),
        (lambda: fh.simulation_study(size=200, models={"a": {"cluster": "ward"}}, progress=False), "not a column"),
        (lambda: fh.simulate(resolution="decade"), "Give one of"),
        (lambda: fh.simulate(resolution="year", max_time=0.5), "shorter than one unit"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(fh.DataError, match=message):
        call()


def test_study_command(tmp_path):
    result = command(
        "study",
        *["--scenario", "PH", "--replicates", "4", "--correction", "none,constant", "--mismatch", "gamma,2,0.1", "-o"],
        tmp_path / "a.csv",
    )
    assert "4 replicates" in result.stdout
    assert pd.read_csv(tmp_path / "a.csv").iloc[-1][["term", "truth"]].tolist() == ["gamma", 2]
