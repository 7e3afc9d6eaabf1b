import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from support import FORMULA, cohort_of, command, fitted, plain_hazards, shared, simulated

import fasthaz as fh
from fasthaz._cohort.timeline import Timeline
from fasthaz._hazards import operations
from fasthaz._hazards.general.baselines import BASELINES
from fasthaz._hazards.general.hazard import GeneralHazard
from fasthaz._hazards.specification import Specification
from fasthaz._model.model import fitted_of


def plain_terms(frame, scores_at, power=2):
    """Each death's time, A and B, by the definition. G is the reverse Kaplan-Meier estimate."""
    time, dead, rows = frame["time"].to_numpy(), frame["dead"].to_numpy(), []
    censorings = np.unique(time[dead == 0])
    factors = np.array(
        [1 - np.sum((time == s) & (dead == 0)) / np.sum((time > s) | (time == s) & (dead == 0)) for s in censorings]
    )
    for i in np.flatnonzero(dead):
        risk, scores = time >= time[i], scores_at(time[i])
        rank, g = pd.Series(-scores[risk], np.flatnonzero(risk)).rank()[i], factors[censorings < time[i]].prod()
        tied = np.sum((time == time[i]) & (dead == 1))
        rows.append((time[i], ((risk.sum() + 1) / 2 - rank) / g**power, (risk.sum() - tied) / 2 / g**power))
    return np.array(rows).T


def ratio(a, b, w):
    estimate = w @ a / (w @ b)
    return estimate, np.sqrt(w**2 @ (a - estimate * b) ** 2) / (w @ b)


@pytest.mark.parametrize(("censoring", "power"), [("stare", 2), ("single", 1), ("none", 0)])
def test_a_models_re_w_follows_the_definition(censoring, power):
    frame = simulated(500, 3).assign(time=lambda d: np.ceil(d["time"] * 30) / 30, agec=lambda d: d["agec"].round(-1))
    time, a, b = plain_terms(frame, lambda t: plain_hazards(fitted().params, frame, t)[0], power)
    dead = frame[frame["dead"] == 1]
    excess = plain_hazards(fitted().params, dead, dead["time"].to_numpy())[0]
    w = excess / (excess + dead["rate"].to_numpy())
    ours = fitted().explained_variation(data=cohort_of(frame), censoring=censoring)
    assert (ours.estimate, ours.std_error, ours.disease_deaths) == pytest.approx((*ratio(a, b, w), w.sum()), rel=1e-9)
    assert ours.cumulative([2]).iloc[0, 1:3].tolist() == pytest.approx(ratio(a, b, w * (time <= 2)), rel=1e-9)
    early = fitted().explained_variation(data=cohort_of(frame), censoring=censoring, until=2, cause="cause")
    assert (early.estimate, early.std_error) == pytest.approx(
        ratio(a, b, dead["cause"].to_numpy() * (time <= 2)), rel=1e-9
    )


def double_loop(estimate, frame, timeline):
    (patterns, codes), net = np.unique(estimate.x(frame), axis=1, return_inverse=True), []
    time, entry, n = frame[["time", "entry", "n"]].to_numpy().T
    for row in timeline.rows:
        logs = estimate.excess.hazard(estimate.theta, patterns, np.log([time[row]]))
        score = (logs.value if np.all(logs.sign > 0) else logs.unlogged)[codes.ravel()]
        net.append(np.sign(score[row] - score) @ (n * (entry < time[row]) * (time[row] <= time)))
    return net


def tied_cohort(seed, size):
    random = np.random.default_rng(seed)
    frame = simulated(size, seed).assign(n=random.integers(1, 4, size), w=random.normal(size=size))
    if seed % 2:
        frame[["agec", "w"]] = frame[["agec", "w"]].round(-1 * (seed % 4 == 1))
    if seed % 3 == 0:
        frame["time"] = np.ceil(frame["time"] * (1 + seed % 5)) / (1 + seed % 5)
    return frame.assign(entry=np.floor(frame["time"] * random.random(size) * 3.99) / 4 * (random.random(size) < 0.3))


def check_ranks(estimate, frame):
    timeline = Timeline(*frame[["time", "dead", "entry", "n"]].to_numpy().T, None, "none")
    about, expected = (estimate.theta, estimate.values(frame), timeline), double_loop(estimate, frame, timeline)
    np.testing.assert_array_equal(operations.ranks(estimate.excess, *about, lambda _: None), expected)


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["PH", "AH", "AFT", "GH"]),
    st.sampled_from(["ew"] * 6 + list(BASELINES)),
    st.sampled_from(
        [(4.5, 2, 0.4), (0.0002, 0.21, 300), (2, 1.2, 1.25), (3.8, 0.5, 1.5)]
    ),  # Bathtub, unimodal, monotone.
    st.sampled_from([40, 400, 1500]),
)
def test_fast_ranks_equal_the_double_loops(seed, structure, baseline, shape, size):
    template = replace(
        fitted_of(fitted()).estimate,
        specification=Specification(family=GeneralHazard, formula=FORMULA, structure=structure, baseline=baseline),
    )
    design = replace(template.design, terms=template.specification.terms())
    template, random = replace(template, design=design), np.random.default_rng(seed)
    shape = dict(
        zip(("sigma", "kappa", "alpha"), shape if baseline == "ew" else (2, 1.3, random.uniform(0.3, 3)), strict=True)
    )
    natural = [
        np.log(shape[p.term]) if p.logged else random.normal(0, 0.04 if p.term == "agec" else 0.4)
        for p in template.hazard.parameters
    ]
    check_ranks(replace(template, theta=template.hazard.working(np.array([natural]))[0]), tied_cohort(seed, size))


@pytest.mark.parametrize("baseline", ["ew", fh.Spline(3, time_varying={"agec": 2, "w": 1})], ids=["GH", "spline"])
@pytest.mark.filterwarnings("ignore:The fitted excess hazard is negative")
def test_a_deep_tree_on_two_threads_agrees_with_the_double_loop(baseline):
    frame, estimate = (
        tied_cohort(2, 40_000),
        fitted_of(fh.fit(cohort_of(simulated(4000)), FORMULA, baseline=baseline)).estimate,
    )
    timeline = Timeline(*frame[["time", "dead", "entry", "n"]].to_numpy().T, None, "none")
    ranks = operations.ranks(estimate.excess, estimate.theta, estimate.values(frame), timeline, lambda _: None)
    timeline.rows = timeline.rows[::300]
    np.testing.assert_array_equal(ranks[::300], double_loop(estimate, frame, timeline))


def test_no_covariates_gives_zero_and_a_perfect_score_one():
    frame = simulated(800).assign(time=lambda d: np.ceil(d["time"] * 4) / 4)
    assert fh.fit(cohort_of(frame), "1").explained_variation().estimate == 0
    perfect = frame["dead"] * 0.01 - frame["time"]
    for sign in (1, -1):
        result = fh.ranks_explained(frame["time"], frame["dead"], sign * perfect)
        assert (result.estimate, result.std_error) == pytest.approx((sign, 0), abs=1e-12)


def test_weights_equal_repeated_rows_and_splitting_follow_up_changes_nothing():
    frame = simulated(600).assign(n=lambda d: 1 + d.index % 3, entry=0.0)
    early = frame.assign(dead=frame["dead"] * (frame["time"] <= 1), time=frame["time"].clip(upper=1))
    split = pd.concat([early, frame[frame["time"] > 1].assign(entry=1.0)])
    expected = fitted().explained_variation(data=cohort_of(frame.loc[frame.index.repeat(frame["n"])]))
    for data in (frame, split):
        ours = fitted().explained_variation(data=cohort_of(data, weights="n", entry="entry"))
        assert (ours.estimate, ours.std_error) == pytest.approx((expected.estimate, expected.std_error))
        pd.testing.assert_frame_equal(ours.local(), expected.local())


def test_local_re_w_sums_ten_deaths_on_either_side():
    frame = simulated(400).sort_values("time", ignore_index=True)
    _, a, b = plain_terms(frame, lambda _: frame["agec"].to_numpy())
    local = fh.ranks_explained(frame["time"], frame["dead"], frame["agec"]).local(window=20)
    for k in (0, 4, 60, len(a) - 1):
        assert local.iloc[k, 1:3].tolist() == pytest.approx(ratio(a, b, 1.0 * (abs(np.arange(len(a)) - k) <= 10)))
    assert local["smoothed"].std() < local["estimate"].std()
    assert local["smoothed"].mean() == pytest.approx(local["estimate"].mean(), abs=0.02)


def test_overall_survival_and_death_weights():
    frame = simulated(1000)
    overall = fh.fit(cohort_of(frame, rate=None), "agec", structure="PH")
    for options, weights in (({}, None), ({"cause": "cause"}, frame["cause"])):
        expected = fh.ranks_explained(frame["time"], frame["dead"], frame["agec"], death_weights=weights)
        assert overall.explained_variation(**options).estimate == pytest.approx(expected.estimate)


def test_the_table_of_variables():
    cohort = cohort_of(simulated(8000))
    table = fh.fit(cohort, "ns(agec, df=2) + sex * w", time_formula="agec + w").explained_by_variable(
        base="agec", until=3
    )
    assert list(zip(table["model"], table["variable"].fillna(""), strict=True)) == [
        ("base", ""),
        ("added", "w"),
        ("added", "sex"),
        ("full", ""),
        ("removed", "agec"),
        ("removed", "w"),
        ("removed", "sex"),
    ]
    without_w = fh.fit(cohort, "ns(agec, df=2) + sex", time_formula="agec").explained_variation(until=3).estimate
    base, full = table["estimate"][[0, 3]]
    assert table.loc[2, ["estimate", "difference", "percent"]].tolist() == pytest.approx(
        [without_w, without_w - base, 100 * (without_w / base - 1)]
    )
    assert table.loc[5, ["difference", "percent"]].tolist() == pytest.approx(
        [full - without_w, 100 * (1 - without_w / full)]
    )


def test_doubts_and_errors():
    frame = simulated(300)
    with pytest.warns(fh.FitWarning, match="recommended from 30% to 90%"):
        fitted().explained_variation(data=cohort_of(frame.assign(rate=0.004)))
    for call, message in [
        (lambda: fitted().explained_variation(until=1e-9), "no deaths by time"),
        (lambda: fitted().explained_variation().cumulative([0]), "no deaths by time"),
        (lambda: fitted().explained_variation(until=1).cumulative([2]), "only up to"),
        (lambda: fitted().explained_variation(data=cohort_of(frame, rate=None)), "needs population rates"),
        (lambda: fitted().explained_variation(data=frame), "Expected a Cohort"),
        (lambda: fitted().explained_by_variable(base="age"), "Did you mean 'agec'"),
        (lambda: fh.ranks_explained([1, 2], [1, 0], [0.5, np.inf]), "not finite in 1 row: index 1"),
        (lambda: fh.ranks_explained([1, 2], [1, 0], [0.5]), "one value for each"),
        (lambda: fh.ranks_explained([1, 1], [1, 1], [0, 1]), "survivor"),
    ]:
        with pytest.raises(fh.DataError, match=message):
            call()


@pytest.mark.parametrize("name", ["lung_scores.csv", "lung_scores_months.csv"])
def test_the_lung_data_match_concordance_in_r(name):
    frame, reference = (
        pd.read_csv(shared(f"data/patients/{name}")),
        json.loads(shared("reference/ranks_explained.json").read_text())[name],
    )
    results = {
        how: fh.ranks_explained(frame["time"], frame["status"], frame["score"], censoring=how)
        for how in ("stare", "single", "none")
    }
    ours = {how: result.estimate for how, result in results.items()} | {"std_error": results["stare"].std_error}
    assert ours == pytest.approx(reference, abs=1e-9)


def test_explain_command(tmp_path):
    simulated().to_csv(tmp_path / "a.csv", index=False)
    flags = ["--time", "time", "--event", "dead", "--rate", "rate", "--structure", "GH", "--base", "agec"]
    result = command("explain", tmp_path / "a.csv", *flags, "--formula", FORMULA)
    assert f"RE_w: {fitted().explained_variation().estimate:.4f}" in result.stdout
    assert "removed" in result.stdout
    assert "100%" in result.stderr


@pytest.mark.filterwarnings("ignore:.*recommended from", "ignore:Corrections are poorly", "ignore:The weight")
@pytest.mark.parametrize("options", [{}, {"correction": "constant"}])
def test_limits_match_the_jackknife_of_the_fit_and_the_ranks(options):
    frame = simulated(150, 2, level=(0.0, 0.0, 1.0), time=(0, 0, 0)).assign(n=lambda d: 1.0 + d.index % 2)
    frame = frame.assign(time=np.ceil(frame["time"] * 50) / 50, entry=frame["time"] * (frame.index % 3 == 0) / 2)
    frame["rate"] *= 2

    def explained(weights):
        cohort = cohort_of(
            frame.assign(n=weights, cumhaz=frame["rate"] * frame["time"] / 2),
            entry="entry",
            weights="n",
            cumhaz="cumhaz",
        )
        model = fh.fit(cohort, "w", structure="PH", baseline="weibull", **options)
        return model.explained_variation(censoring="none").cumulative([1, 5])

    weights = frame["n"].to_numpy()
    table = explained(weights)
    slopes = [(explained(weights + step)["estimate"] - table["estimate"]) / 1e-3 for step in 1e-3 * np.eye(len(frame))]
    whole = np.sqrt(weights @ np.square(slopes))
    np.testing.assert_allclose((table["upper"] - table["lower"]) / 3.92, whole, rtol=0.03)
    assert (abs(table["std_error"] / whole - 1) > 0.05).all()


def test_limits_from_a_sample_of_patients_are_near_those_from_all(monkeypatch):
    model = fh.fit(cohort_of(simulated(45_000)), FORMULA)
    sampled = model.explained_variation()
    monkeypatch.setattr("fasthaz._measures.explained.influence._MOST_PATIENTS", 10**6)
    whole = model.explained_variation()
    assert sampled.upper - sampled.lower == pytest.approx(whole.upper - whole.lower, rel=0.02)
