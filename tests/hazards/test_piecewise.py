"""Piecewise models, against mexhaz's results, closed forms, and Poisson regression on split follow-up."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from support import FORMULA, cohort_of, command, published_cohort, shared, simulated

import fasthaz as fh

BREAKS = [0.5, 1, 2.5]
VARYING = fh.Piecewise(BREAKS, time_varying={"w": None, "agec": [1]})


def test_it_matches_mexhaz():
    expected = json.loads(shared("reference/standard_analyses.json").read_text())["piecewise"]
    cohort = published_cohort("colon_with_rates.csv")
    model = fh.fit(cohort, "agec + sex + stage", baseline=fh.Piecewise(expected["breaks"]))
    table, tolerance = model.summary(), expected["tolerance"]
    assert model.converged and model.loglik == pytest.approx(expected["loglik"], abs=tolerance)
    assert list(table["estimate"]) == pytest.approx(list(expected["coef"].values()), abs=tolerance)
    assert list(table["std_error"]) == pytest.approx(list(expected["se"].values()), abs=tolerance)
    assert list(table.loc["baseline"].index) == [*list(expected["coef"])[:5], "(5,Inf)"]


def test_it_is_poisson_regression_on_split_follow_up():
    frame = simulated(1500)
    frame["start"] = frame["time"] * np.random.default_rng(0).uniform(-2, 1, 1500).clip(0)
    model = fh.fit(cohort_of(frame, entry="start"), FORMULA, baseline=VARYING)

    pieces = []
    for k, (low, high) in enumerate(zip([0, *BREAKS], [*BREAKS, np.inf], strict=True)):
        years = frame["time"].clip(low, high) - frame["start"].clip(low, high)
        pieces.append(frame.assign(k=k, years=years, dead=frame["dead"] * (frame["time"] <= high))[years > 0])
    split = pd.concat(pieces)
    bands = np.eye(4)[split["k"]]
    changes = [split["agec"] * (split["k"] > 1), bands[:, 1:] * split[["w"]].to_numpy()]
    x = np.column_stack([bands, split[["agec", "sex", "w"]], *changes])
    dead, years, rate = split[["dead", "years", "rate"]].to_numpy().T

    def loss(beta):
        excess = np.exp(x @ beta)
        return excess @ years - dead @ np.log(rate + excess), (excess * years - dead * excess / (rate + excess)) @ x

    best = minimize(loss, np.zeros(11), jac=True, method="BFGS", options={"gtol": 1e-7})
    assert model.params.to_numpy() == pytest.approx(best.x, abs=1e-4) and model.loglik == pytest.approx(-best.fun)
    assert list(model.params["time_varying"].index) == ["agec:(1,Inf)", "w:(0.5,1]", "w:(1,2.5]", "w:(2.5,Inf)"]


def test_an_interval_includes_its_end_and_rates_are_deaths_over_years():
    frame = pd.DataFrame(
        {"time": np.resize([0.1 * 3, 0.3, 0.2, 1.0, 2.0], 100), "dead": np.resize([1, 1, 0, 1, 0], 100)}
    )
    model = fh.fit(cohort_of(frame, rate=None), baseline=fh.Piecewise([0.3]))
    first, second = 2 / 1.4, 1 / 2.4
    assert list(model.predict(frame[:1], [0.1, 0.3, 0.31, 2], kind="hazard")["estimate"]) == pytest.approx(
        [first, first, second, second], rel=1e-5
    )
    assert model.net_survival([1])["estimate"].item() == pytest.approx(np.exp(-0.3 * first - 0.7 * second), rel=1e-5)
    mean = -np.expm1(-0.3 * first) / first - np.exp(-0.3 * first) * np.expm1(-1.7 * second) / second
    assert model.restricted_mean([2])["estimate"].item() == pytest.approx(mean, rel=1e-5)


def test_deaths_in_whole_years_give_the_life_table():
    time = np.random.default_rng(0).weibull(0.7, 2000) * 3
    frame = pd.DataFrame({"time": np.where(time < 3, time // 1 + 0.5, 3), "dead": 1 * (time < 3)})
    model = fh.fit(cohort_of(frame, rate=None, resolution="year"), baseline=fh.Piecewise([1, 2]))
    assert list(model.net_survival([1, 2, 3])["estimate"]) == pytest.approx([(time > t).mean() for t in (1, 2, 3)])
    with pytest.raises(fh.DataError, match=r"\[0,0.5\] is shorter than"):
        fh.fit(cohort_of(frame, rate=None, resolution="year"), baseline=fh.Piecewise([0.5, 2]))


def test_it_is_saved_compared_ranked_and_simulated(tmp_path):
    frame = simulated(1500)
    cohort = cohort_of(frame)
    baselines = {
        "few": fh.Piecewise([1]),
        "plain": fh.Piecewise(BREAKS),
        "varying": VARYING,
        "other": fh.Piecewise([2]),
    }
    models = {name: fh.fit(cohort, FORMULA, baseline=baseline) for name, baseline in baselines.items()}
    table = fh.compare(models).set_index("model")
    assert (
        table["against"].dropna().to_dict() == {"plain": "few", "varying": "plain"} and table.loc["varying", "df"] == 4
    )

    model = models["varying"]
    model.save(tmp_path / "model.json")
    assert fh.load(tmp_path / "model.json").predict(frame[:3], [1, 4]).equals(model.predict(frame[:3], [1, 4]))
    ratios = model.hazard_ratio([0.2, 2], "w", 1, 0)["estimate"]
    first, change = model.params["level"]["w"], model.params["time_varying"]["w:(1,2.5]"]
    assert list(np.log(ratios)) == pytest.approx([first, first + change])
    assert model.explained_variation().estimate > models["plain"].explained_variation().estimate - 0.02


def test_an_interval_with_no_excess_deaths_is_named():
    frame = simulated(800)
    frame.loc[frame["time"].between(3, 4), "dead"] = 0
    with pytest.warns(fh.FitWarning, match=r"no deaths beyond those expected in \(3,4\]"):
        model = fh.fit(cohort_of(frame), FORMULA, baseline=fh.Piecewise([1, 3, 4]))
    curve = model.net_survival([3, 4])
    assert (
        model.converged and model.at_boundary and np.ptp(curve["estimate"]) < 1e-3 and curve["std_error"].max() < 0.05
    )


@pytest.mark.parametrize(
    ("breaks", "options", "message"),
    [
        ([0, 1, 2], {}, "break 0. Give only the inner breaks"),
        ([1, np.nan], {}, "break nan"),
        ([2, 1], {}, "1 after 2"),
        ([1, 1], {}, "each break once"),
        ("1, 2", {}, "list of times"),
        ([1, 5], {}, r"Nobody is followed in the interval \(5,Inf\)"),
        ([12, 24], {}, "in years"),
        ([1], {"time_varying": "age"}, "not a term of the formula"),
        ([1], {"time_varying": {"w": [2]}}, "model's own breaks"),
    ],
)
def test_bad_options_are_refused(breaks, options, message):
    with pytest.raises(fh.DataError, match=message):
        fh.fit(cohort_of(simulated(200)), FORMULA, baseline=fh.Piecewise(breaks, **options))


@pytest.mark.parametrize("options", [{"structure": "AFT"}, {"intercept": True}, {"cure": "mixture"}])
def test_options_of_other_families_are_refused(options):
    with pytest.raises(fh.DataError, match="piecewise"):
        fh.fit(cohort_of(simulated(200)), FORMULA, baseline=VARYING, **options)


def test_the_command_refuses_degrees_of_freedom_for_a_term(tmp_path):
    simulated(200).to_csv(tmp_path / "patients.csv", index=False)
    flags = ["--time=time", "--event=dead", "--formula=agec", "--breaks=1,2", "--time-varying=agec=2"]
    assert "Give it alone, as in --time-varying agec." in command("fit", tmp_path / "patients.csv", *flags).output
