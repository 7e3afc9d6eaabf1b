"""Each measure against the formulas, plain numerical integration and numerical derivatives."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate
from support import (
    DATED_FLAGS,
    colon,
    command,
    dated_cohort,
    fitted,
    gradient,
    plain_cumhaz,
    plain_hazards,
    registry,
    shared,
    simulated,
)
from test_predictions import plain_delta

import fasthaz as fh
from fasthaz._model.model import fitted_of

ROWS = simulated(200).assign(age=lambda d: d["agec"] + 70)
ICSS1 = np.array([0.07, 0.12, 0.23, 0.29, 0.29])


def net(params, rows, time):
    return np.exp(-plain_hazards(params, rows, time)[1]).mean()


def assert_measures(table, function, model=None, rtol=1e-6):
    np.testing.assert_allclose(
        table[["estimate", "std_error"]].T, np.reshape(plain_delta(model or fitted(), function), (2, -1)), rtol=rtol
    )
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_age_standardised_and_conditional_net_survival():
    bands = [rows for _, rows in ROWS.groupby(np.digitize(ROWS["age"], [45, 55, 65, 75]))]
    assert_measures(
        fitted().net_survival([3], data=ROWS, standard="ICSS 1"), lambda p: ICSS1 @ [net(p, b, 3) for b in bands]
    )
    assert_measures(fitted().net_survival([4], data=ROWS, given=1), lambda p: net(p, ROWS, 4) / net(p, ROWS, 1))
    own = fitted().net_survival([3], data=ROWS, standard={0: 3, 65: 1})
    assert_measures(own, lambda p: 0.75 * net(p, pd.concat(bands[:3]), 3) + 0.25 * net(p, pd.concat(bands[3:]), 3))


def test_restricted_mean():
    def area(params):
        return np.array(
            [integrate.quad(lambda t: net(params, ROWS[:30], t), 1e-12, end, epsabs=1e-12)[0] for end in (5, 0.4)]
        )

    assert_measures(fitted().restricted_mean([5, 0.4], data=ROWS[:30]), area)
    assert fitted().restricted_mean([0])["estimate"][0] == 0


@pytest.mark.filterwarnings("ignore:The model does not use")
def test_contrasts():
    one, zero = ROWS.assign(w=1), ROWS.assign(w=0)
    assert_measures(fitted().contrast([2], "w", 1, 0, data=ROWS), lambda p: net(p, one, 2) - net(p, zero, 2))
    assert_measures(
        fitted().contrast([2], "w", 1, 0, kind="ratio", data=ROWS), lambda p: net(p, one, 2) / net(p, zero, 2)
    )

    def ratio(params):
        return np.exp(np.log(plain_hazards(params, one, 2)[0] / plain_hazards(params, zero, 2)[0]).mean())

    assert_measures(fitted().hazard_ratio([2], "w", 1, 0, data=ROWS), ratio)
    model = fh.fit(fitted_of(fitted()).cohort, "agec + stage", structure="PH")
    table = model.hazard_ratio([1, 3], "stage", "III", "I", by="sex")
    expected = np.exp(model.summary().iloc[-1][["estimate", "lower", "upper"]])
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]], [expected] * 4)


@functools.cache
def real_world(correction):
    frame = registry(40).assign(agec=lambda d: d["age"] - 70.0, w=lambda d: d.index % 2)
    cohort = fh.simulate("PH", 20_000, mismatch="wide" if correction else None, seed=2)
    return fh.fit(cohort, "agec + w", structure="PH", correction=correction), frame


@pytest.mark.parametrize("correction", [None, "frailty"])
def test_crude_probabilities_and_years_lost(correction):
    model, frame = real_world(correction)
    grid = 5 * np.linspace(0, 1, 3001) ** 3
    cumhaz = plain_cumhaz(frame, grid).T

    def measures(params):
        mu, b = params["correction"] if correction else (1, 1e-9)
        expected = np.exp(-mu / b * np.log1p(b * cumhaz))
        own = np.vstack([np.ones(40), np.exp(-plain_hazards(params, frame, grid[1:, None])[1])])
        disease, other = (-integrate.trapezoid(f, g, axis=0).mean() for f, g in ((expected, own), (own, expected)))
        return np.array([disease, other, integrate.trapezoid((expected * (1 - own)).mean(axis=1), grid)])

    cohort = dated_cohort(frame)
    table = pd.concat([model.crude_probability([5], data=cohort), model.life_years_lost([5], data=cohort)])
    assert table["cause"][:2].tolist() == ["disease", "other"]
    assert_measures(table, measures, model, rtol=1e-4)
    drawn = model.crude_probability([0, 5], data=cohort, interval="simulation", draws=500)
    np.testing.assert_allclose(
        drawn["std_error"], [0, table["std_error"].iloc[0], 0, table["std_error"].iloc[1]], rtol=0.15, atol=1e-12
    )


def test_pohar_perme_standardised_and_conditional():
    frame = registry(3000).assign(age=lambda d: d["age"] - 20)
    bands = fh.pohar_perme(dated_cohort(frame.assign(band=np.digitize(frame["age"], [45, 55, 65, 75]))), [3], by="band")
    ours = fh.pohar_perme(dated_cohort(frame), [3], standard="icss1").iloc[0]
    assert (ours["estimate"], ours["std_error"] ** 2) == pytest.approx(
        (ICSS1 @ bands["estimate"], ICSS1**2 @ bands["std_error"] ** 2)
    )
    (first, last), (first_error, last_error) = (
        fh.pohar_perme(dated_cohort(frame), [1, 4])[["estimate", "std_error"]].to_numpy().T
    )
    ours = fh.pohar_perme(dated_cohort(frame), [4], given=1).iloc[0]
    assert ours["estimate"] == pytest.approx(last / first)
    assert (ours["std_error"] / ours["estimate"]) ** 2 == pytest.approx(
        (last_error / last) ** 2 - (first_error / first) ** 2
    )


@pytest.mark.parametrize("late", [0, 0.5])
def test_crude_probabilities_without_a_model(late):
    frame = registry(300).assign(entry=lambda d: late * d["time"] * (d.index % 2), count=lambda d: 1 + d.index % 3)
    time, entry, dead = (frame[[name]].to_numpy() for name in ("time", "entry", "dead"))
    grid = np.unique([0, 4, *time[time < 4], *entry[entry < 4]])
    risk, died = (time >= grid[1:]) & (entry < grid[1:]), (time == grid[1:]) * dead
    rates, weights = risk * np.diff(plain_cumhaz(frame, grid)), frame["count"].to_numpy(float)

    def chances(weights):
        alive = np.cumprod(np.append(1, 1 - weights @ died / (weights @ risk)))
        other = alive[:-1] @ (weights @ rates / (weights @ risk))
        return np.array([1 - alive[-1] - other, other])

    table = fh.crude_probability(dated_cohort(frame, entry="entry", weights="count"), [1, 4]).query("time == 4")
    np.testing.assert_allclose(table["estimate"], chances(weights), rtol=1e-6)
    # The infinitesimal jackknife, of which the library holds one factor constant over short steps.
    np.testing.assert_allclose(table["std_error"], np.sqrt(weights @ gradient(chances, weights) ** 2), rtol=0.005)


def test_crude_probabilities_match_relsurv():
    reference = json.loads(shared("reference/colon_nonparametric.json").read_text())["crude_probability"]
    np.testing.assert_allclose(
        fh.crude_probability(colon(), reference["time"])["estimate"],
        reference["disease"] + reference["other"],
        atol=0.002,
    )


def test_bad_requests_are_refused():
    with pytest.warns(fh.FitWarning, match="left out: under 50"):
        fitted().net_survival([1], data=ROWS, standard={50: 1, 70: 1})
    for call, message in [
        (lambda: fh.pohar_perme(dated_cohort(registry()), [1], by="sex", standard="ICSS2"), "15-44 is empty in Female"),
        (lambda: fitted().net_survival([1], data=ROWS.query("age < 75"), standard="ICSS3"), r"75\+ is empty"),
        (lambda: fitted().net_survival([1], standard="ICSS1"), "age="),
        (lambda: fitted().net_survival([1], standard=[1, 2]), "five weights"),
        (lambda: fitted().net_survival([1], given=2), "at or before"),
        (lambda: fitted().contrast([1], "stage", "I", "II"), "not a variable of the model"),
        (lambda: fitted().restricted_mean([1], group="sex"), "not an option"),
        (lambda: fitted().crude_probability([1]), "life_table="),
    ]:
        with pytest.raises(fh.DataError, match=message):
            call()


def test_the_commands_standardise(tmp_path):
    registry(2000).to_csv(tmp_path / "a.csv", index=False)
    flags = [
        *DATED_FLAGS,
        "--times",
        "2",
        "--standard",
        "50=1,70=3",
    ]
    expected = fh.pohar_perme(dated_cohort(registry(2000)), [2], standard={50: 1, 70: 3})["estimate"][0]
    assert f"{expected:.4f}" in command("netsurv", tmp_path / "a.csv", *flags).stdout
    assert "standardised for age" in command("fit", tmp_path / "a.csv", *flags, "--baseline", "weibull").stdout
