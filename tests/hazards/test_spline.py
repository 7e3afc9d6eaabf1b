import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from support import FORMULA, cohort_of, published_cohort, shared, simulated
from test_explained import check_ranks, tied_cohort
from test_kernels import check_derivatives

import fasthaz as fh
from fasthaz._hazards.registry import specify
from fasthaz._model.model import fitted_of

NEGATIVE = pytest.mark.filterwarnings("ignore:The fitted excess hazard is negative")


def plain_spline(x, knots):
    """Royston and Parmar's basis, as they write it."""
    cubes = [np.maximum(x - knot, 0) ** 3 for knot in knots]
    shares = [(knots[-1] - knot) / (knots[-1] - knots[0]) for knot in knots]
    return np.array(
        [
            x,
            *(
                cube - share * cubes[0] - (1 - share) * cubes[-1]
                for cube, share in zip(cubes[1:-1], shares[1:-1], strict=True)
            ),
        ]
    )


@pytest.mark.filterwarnings("ignore:.*far past the longest")
def test_the_model_follows_its_formula():
    frame = simulated().assign(age=lambda d: d["agec"] + 70)
    model = fh.fit(cohort_of(frame), "age + w", baseline=fh.Spline(4, time_varying={"age": [0.7, 2]}))
    knots = np.quantile(np.log(frame["time"][frame["dead"] == 1]), np.linspace(0, 1, 5))
    np.testing.assert_allclose(np.log(model.knots), knots)
    (intercept, *gammas), p = model.params["baseline"], model.params

    def cumulative(t):
        own = p["time_varying"].to_numpy() @ plain_spline(np.log(t), [knots[0], *np.log([0.7, 2]), knots[-1]])
        return np.exp(
            intercept + gammas @ plain_spline(np.log(t), knots) + frame[["age", "w"]] @ p["level"] + frame["age"] * own
        )

    time = frame["time"].to_numpy()
    hazard = (cumulative(time * (1 + 1e-6)) - cumulative(time * (1 - 1e-6))) / (2e-6 * time)
    assert (frame["dead"] * np.log(frame["rate"] + hazard) - cumulative(time)).sum() == pytest.approx(
        model.loglik, abs=1e-5
    )
    for t in (1e-4, 1, 12):
        np.testing.assert_allclose(
            model.predict(frame, [t], kind="cumulative_hazard")["estimate"], cumulative(np.full(3000, t)), rtol=1e-9
        )
        assert model.net_survival([t])["estimate"][0] == pytest.approx(np.exp(-cumulative(np.full(3000, t))).mean())
    assert model.predict(frame[:1], [0])["estimate"][0] == 1


@settings(max_examples=15)
@given(
    st.integers(0, 10**6),
    st.integers(1, 4),
    st.sampled_from([{}, {"agec": 2, "stage": 1}]),
    st.sampled_from([None, "frailty"]),
)
def test_derivatives(seed, df, varying, correction):
    def centre(problem):
        return np.append([np.log(0.2), 1, *np.zeros(problem.hazard.excess.size - 2)], [0.5, 0.5] if correction else [])

    check_derivatives(
        specify("agec + stage", baseline=fh.Spline(df, time_varying=varying), correction=correction),
        seed,
        centre,
    )


@pytest.mark.filterwarnings("ignore:.*late entrants")
def test_one_degree_of_freedom_is_the_weibull():
    cohort = cohort_of(
        simulated().assign(entry=lambda d: d["time"] * (d.index % 2) / 2, n=lambda d: 1 + d.index % 3),
        entry="entry",
        weights="n",
    )
    models = [
        fh.fit(cohort, FORMULA, structure="PH", baseline=baseline)
        for baseline in ("weibull", fh.Spline(1), fh.Spline(3))
    ]
    assert models[1].aic == pytest.approx(models[0].aic)
    pd.testing.assert_frame_equal(models[1].net_survival([1, 4]), models[0].net_survival([1, 4]), rtol=1e-6)
    pd.testing.assert_frame_equal(*(model.summary(profile="level").loc["level"] for model in models[:2]), rtol=1e-3)
    assert fh.compare(models).loc[2, "df"] == 2


@NEGATIVE
@pytest.mark.parametrize("seed", range(6))
def test_ranks_are_exact(seed):
    frame = tied_cohort(seed + 6, 1200)
    varying = [{}, {"ns(agec, df=2)": 2}, {"agec": 1, "stage": 3}][seed % 3]
    model = fh.fit(
        cohort_of(simulated(1500).assign(rate=lambda d: d["rate"] * 3)),
        "ns(agec, df=2) + stage" if seed % 3 == 1 else "agec + stage + w",
        baseline=fh.Spline(4, time_varying=varying),
    )
    check_ranks(fitted_of(model).estimate, frame)


@pytest.mark.filterwarnings("ignore:.*recommended from")
def test_a_negative_hazard_is_reported_and_gets_no_weight():
    frame = simulated(6000, shape=(0.3, 1, 1), time=(0, 0, 0), level=(0, 0, 0))
    cured = np.random.default_rng(1).exponential(20, 3000)
    frame.loc[:2999, ["time", "dead"]] = np.column_stack([np.minimum(cured, 5), cured < 5])
    cohort = cohort_of(frame.assign(rate=0.1))
    with pytest.warns(fh.FitWarning, match=r"negative at times from 1\.\d+ to 5 for every patient"):
        model = fh.fit(cohort, "agec", baseline=fh.Spline(4))
    dead = frame[frame["dead"] == 1]
    with pytest.warns(fh.FitWarning, match="negative"):
        hazards = np.array(
            [model.predict(dead.iloc[[k]], [t], kind="hazard")["estimate"][0] for k, t in enumerate(dead["time"][:200])]
        )
    with pytest.warns(fh.FitWarning, match="They get weight 0"):
        explained = model.explained_variation(data=cohort_of(dead[:200].assign(rate=0.1)))
    assert explained.disease_deaths == pytest.approx((hazards / (hazards + 0.1))[hazards > 0].sum())
    check_ranks(fitted_of(model).estimate, tied_cohort(2, 600))


def test_simulation_corrections_and_the_variable_table_work():
    spline = fh.Spline(knots=[1.0], boundary_knots=[0.01, 5], time_varying={"w": 1})
    params = {
        "baseline": {"gamma0": -1.5, "gamma1": 1.1, "gamma2": 0.01},
        "level": {"agec": 0.03, "w": 0.4},
        "w:s1": -0.2,
    }
    cohort = fh.simulate(params, 40_000, formula="agec + w", baseline=spline, mismatch=2.0, seed=1)
    model = fh.fit(cohort, "agec + w", baseline=spline, correction="constant")
    table = model.summary()
    assert (abs(table["estimate"] - [-1.5, 1.1, 0.01, 0.03, 0.4, -0.2, 2]) < 3.5 * table["std_error"]).all()
    assert (model.explained_by_variable()["difference"].dropna() > 0).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda d: fh.fit(cohort_of(d.assign(time=np.ceil(d["time"] / 2))), baseline=fh.Spline(knots=[1.5, 2, 2.5])),
            "too few distinct times",
        ),
        (lambda d: fh.fit(cohort_of(d), baseline=fh.Spline(knots=[1, 50])), "do not surround"),
        (lambda d: fh.fit(cohort_of(d), "agec", baseline=fh.Spline(time_varying={"age": 2})), "Did you mean 'agec'"),
        (lambda d: fh.fit(cohort_of(d), "agec", baseline=fh.Spline(), structure="GH"), "no time part"),
        (lambda _: fh.Spline(0), "whole number"),
        (lambda _: fh.Spline(knots=[2, 1]), "increasing"),
    ],
)
def test_bad_splines_are_refused(call, message):
    with pytest.raises(fh.DataError, match=message):
        call(simulated(500))


@NEGATIVE
@pytest.mark.parametrize(("case", "varying"), [("ph", {}), ("tvc", {"agec": 2})])
def test_the_colon_data_match_rstpm2(case, varying):
    reference = json.loads(shared("reference/colon_spline.json").read_text())
    model, expected = (
        fh.fit(
            published_cohort("colon_with_rates.csv"),
            "agec + sex + stage",
            baseline=fh.Spline(df=5, time_varying=varying),
        ),
        reference[case],
    )
    assert (model.loglik, len(model.params)) == pytest.approx((expected["loglik"], expected["n_parameters"]), abs=0.01)
    np.testing.assert_allclose(np.log(model.knots), reference["log_knots"], atol=1e-7)
    theirs = np.array([list(expected[name].values()) for name in ("coefficients", "std_errors")]).T
    np.testing.assert_allclose(
        model.summary().loc["level"].iloc[len(varying) :, :2], theirs[len(varying) :], atol=0.0005
    )
    np.testing.assert_allclose(model.net_survival(expected["time"])["estimate"], expected["net_survival"], atol=0.0005)
