import json

import numpy as np
import pandas as pd
import pytest
from clustered import clustered_fit, hospitals, plain_clusters
from scipy import optimize, stats
from support import cohort_of, gradient, plain_hazards, published_cohort, shared

import fasthaz as fh
from fasthaz._errors import collecting_warnings
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._hazards.clusters import likelihood as cluster_likelihood
from fasthaz._hazards.clusters.likelihood import full_likelihood
from fasthaz._hazards.clusters.packed_rows import PackedClusterRows
from fasthaz._hazards.registry import specify
from fasthaz._model.model import fitted_of
from fasthaz_kernels import threads

PH = {"structure": "PH", "baseline": "loglogistic", "random": "hospital"}


def fit(frame, formula="agec + sex", **options):
    columns = {"entry": "entry"} | ({"weights": "n"} if "n" in frame else {})
    with collecting_warnings():
        return fh.fit(cohort_of(frame, **columns), formula, **PH | options)


def function_of(model):
    fitted = fitted_of(model)
    frame = ModelFrame(fitted.cohort, fitted.estimate.specification)
    return full_likelihood(fitted.estimate.hazard, frame.designed).function(fitted.estimate.hazard)


def test_the_colon_fit_matches_mexhaz():
    reference = json.loads(shared("reference/colon_smooth_and_random.json").read_text("utf-8"))["random"]
    frame = published_cohort("colon_with_rates.csv").data
    cohort = cohort_of(frame.assign(unit=frame["stage"].astype(str) + frame["year"].astype(int).astype(str)))
    model = fh.fit(cohort, "agec + sex", structure="PH", baseline="weibull", random="unit")
    sigma, kappa, agec, male, sd = model.params
    assert model.loglik == pytest.approx(reference["loglik"], abs=1e-4)
    ours = [-kappa * np.log(sigma), np.log(kappa), agec, male, np.log(sd)]
    np.testing.assert_allclose(ours, list(reference["coefficients"].values()), atol=2e-4)
    np.testing.assert_allclose(np.sqrt(np.diag(model.covariance))[1:], [*reference["std_errors"].values()][1:], 2e-3)
    assert len(model.random_effects()) == reference["clusters"]


CASES = {
    "hospitals": (hospitals(600, 12), {}),
    "clusters of one": (hospitals(60, 60, sd=1.5, seed=3), {}),
    "wide": (hospitals(400, 15, sd=2.0), {}),
    "weights": (hospitals(400, 12).assign(n=lambda d: d.index // 3 % 4), {}),
    "late entry": (hospitals(300, 20, late=0.5), {}),
    "late entry by patient": (hospitals(600, 12, late=0.5), {"random_entry": "patient"}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_the_effects_match_plain_integrals(name):
    frame, options = CASES[name]
    model = fit(frame, **options)
    plain = plain_clusters(model.params, frame, options.get("random_entry", "cluster"), powers=(0, 1, 2))
    assert model.converged
    assert model.params["random"]["sd"] > 0.2
    assert model.loglik == pytest.approx(plain[:, 0].sum(), abs=1e-6)
    effects = fitted_of(model).estimate.clusters
    np.testing.assert_allclose(model.random_effects()["estimate"], plain[:, 1], atol=1e-6)
    np.testing.assert_allclose(effects.variances, plain[:, 2] - plain[:, 1] ** 2, atol=1e-6)


def test_a_general_hazard_matches_plain_integrals():
    frame = hospitals(1500, 12)
    model = fit(frame, structure="GH", baseline="ew")
    assert model.loglik == pytest.approx(plain_clusters(model.params, frame, hazards=plain_hazards).sum(), abs=1e-6)
    assert model.loglik > max(fit(frame, structure=s, baseline="ew").loglik for s in ("PH", "AFT")) - 1e-3


def test_a_smooth_model_matches_plain_integrals_and_tests_its_sd():
    frame = hospitals(800, 12)
    model = fit(frame, structure=None, baseline="smooth")

    def hazards(_, own, time):
        estimate = fitted_of(model).estimate
        about = estimate.excess_theta, estimate.x(own), np.log(time)
        return estimate.excess.hazard(*about).unlogged, estimate.excess.cumulative(*about).unlogged

    assert not model.warnings
    assert model.loglik == pytest.approx(plain_clusters(model.params, frame, hazards=hazards).sum(), abs=1e-6)
    ours, parametric = (one.summary().loc[("random", "sd")].iloc[:5] for one in (model, fit(frame)))
    np.testing.assert_allclose(ours[:4], parametric[:4], rtol=0.05)
    assert np.log(ours["p_value"]) == pytest.approx(np.log(parametric["p_value"]), rel=0.1)


def test_clusters_of_one_and_of_a_hundred_thousand_fit_together():
    frame = hospitals(100_011, 2).assign(hospital=lambda d: np.minimum(d.index, 11))
    model = fit(pd.concat([frame, hospitals(500, 5, seed=2).eval("hospital = hospital + 20")], ignore_index=True))
    assert model.converged
    assert model.random_effects()["patients"].agg(["min", "max"]).tolist() == [1, 100_000]
    assert model.loglik == pytest.approx(plain_clusters(model.params, fitted_of(model).cohort.data).sum(), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("weights", {"structure": "GH", "baseline": "ew"}),
        ("late entry", {"structure": "AFT", "baseline": "pgw"}),
        ("late entry by patient", {"structure": None, "baseline": fh.Spline(2, time_varying={"sex": 1})}),
        ("late entry by patient", {"structure": None, "baseline": fh.Smooth(df=3, time_varying=["sex"])}),
        ("clusters of one", {}),
    ],
)
@pytest.mark.parametrize("with_kernels", [True, False])
def test_derivatives_match_differences(name, options, with_kernels, monkeypatch):
    frame, entry = CASES[name]
    model = ModelFrame(
        cohort_of(frame, entry="entry", weights="n" if "n" in frame else None),
        specify("agec + sex", **PH | options | entry),
    )
    if not with_kernels:
        monkeypatch.setattr(cluster_likelihood, "runs_on_kernels", lambda *_: False)
    at = full_likelihood(model.specified_hazard, model.designed).function(model.specified_hazard)
    theta = np.append(model.hazard.excess.start(0.2) + 0.05 * np.sin(np.arange(model.hazard.size)), 3.0)
    theta[2:4] *= 0.1
    point = at(theta)
    np.testing.assert_allclose(point.score, gradient(lambda x: at(x).value, theta), rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(point.hessian, gradient(lambda x: at(x).score, theta), rtol=1e-5, atol=1e-3)


def test_the_likelihood_is_smooth_down_to_no_spread():
    model = clustered_fit()
    at, plain = function_of(model), fit(hospitals(), random=None)
    theta = np.append(fitted_of(plain).estimate.theta, 0.0)
    zero, step = at(theta), 1e-3 * np.eye(5)[-1]
    assert zero.value == pytest.approx(plain.loglik, abs=1e-6)
    assert (at(theta + step).value - zero.value) / 1e-3 == pytest.approx(zero.score[-1], rel=1e-2)
    np.testing.assert_allclose((at(theta + step).score - zero.score) / 1e-3, zero.hessian[-1], rtol=2e-2)


def test_the_limits_of_sd_are_where_the_profile_has_fallen():
    model = clustered_fit()
    at, theta, row = function_of(model), fitted_of(model).estimate.theta, model.summary().loc["random", "sd"]
    for sd in row[["lower", "upper"]]:

        def loss(own, sd=sd):
            point = at(np.append(own, np.log1p(100 * sd**2)))
            return -point.value, -point.score[:-1]

        assert model.loglik + optimize.minimize(loss, theta[:-1], jac=True).fun == pytest.approx(1.9207, abs=0.005)


def test_the_test_of_sd_is_half_a_chi_square():
    frame = hospitals(sd=0.15)
    model, plain, smaller = fit(frame), fit(frame, random=None), fit(frame, "agec", random=None)
    half = stats.chi2.sf(2 * (model.loglik - plain.loglik), 1) / 2
    assert 1e-4 < half < 0.3
    assert model.summary().loc[("random", "sd"), "p_value"] == pytest.approx(half, rel=1e-6)
    row = fh.compare([model, plain]).loc[0]
    assert (row["model"], row["against"], row["df"]) == ("PH random: hospital", "PH", 1)
    assert row["p_value"] == pytest.approx(half, rel=1e-6)
    mixture = stats.chi2.sf(2 * (model.loglik - smaller.loglik), [1, 2]).mean()
    assert fh.compare([model, smaller]).loc[0, "p_value"] == pytest.approx(mixture, rel=1e-6)
    for others in ([fit(frame, "1"), plain], [fit(frame.assign(ward=frame.index % 20), "1", random="ward"), model]):
        assert fh.compare(others)["p_value"].isna().all()


def test_no_spread_is_a_boundary():
    frame = pd.concat([hospitals(100).assign(hospital=k) for k in range(12)], ignore_index=True)
    model, plain = fit(frame), fit(frame, random=None)
    assert model.converged
    assert model.at_boundary
    assert ["sd is at its boundary" in note for note in model.warnings] == [True]
    assert model.loglik == pytest.approx(plain.loglik, abs=1e-6)
    table = model.summary()
    np.testing.assert_allclose(table[:-1], plain.summary(), rtol=1e-4)
    assert table.iloc[-1][["estimate", "lower", "p_value"]].tolist() == [0, 0, 1]
    assert 0.02 < table.iloc[-1]["upper"] < 0.2
    assert not model.random_effects()[["estimate", "std_error"]].any(axis=None)
    np.testing.assert_allclose(model.net_survival([1, 3]), plain.net_survival([1, 3]), rtol=1e-4)


def test_weights_are_repeated_rows_in_any_order_and_on_any_threads():
    frame = hospitals(9000, 40, late=0.01).assign(n=lambda d: 1 + d.index % 3)
    repeated = frame.loc[frame.index.repeat(frame["n"])].drop(columns="n").sample(frac=1, random_state=1)
    first, second = fit(frame), fit(repeated)
    np.testing.assert_allclose(first.summary(profile=False), second.summary(profile=False), rtol=1e-5, atol=1e-12)
    np.testing.assert_allclose(first.random_effects(), second.random_effects(), atol=1e-6)
    with threads.serial():
        assert fit(repeated).params.equals(second.params)


def test_a_start_from_a_sample_of_the_clusters_changes_nothing(monkeypatch):
    frame = hospitals(6000, 400)
    whole = fit(frame)
    monkeypatch.setattr(PackedClusterRows, "rows_at_once", 256)
    fitted = fitted_of(sampled := fit(frame))
    likelihood = full_likelihood(
        fitted.estimate.hazard, ModelFrame(fitted.cohort, fitted.estimate.specification).designed
    )
    assert likelihood.subsample()[1] > 5
    np.testing.assert_allclose(sampled.summary(profile=False), whole.summary(profile=False), rtol=1e-5, atol=1e-12)


def test_splitting_follow_up_changes_nothing():
    frame = hospitals(400, 100, sd=0.8, late=0.3).reset_index(names="id").assign(z=lambda d: d["id"] % 2 * 1e-12)
    middle = (frame["entry"] + frame["time"]) / 2
    # A change too small to matter keeps half of the patients' rows from being joined again.
    halves = pd.concat([frame.assign(time=middle, dead=0), frame.assign(entry=middle).eval("agec = agec + z")])
    with collecting_warnings():
        whole, split = fit(frame), fh.fit(cohort_of(halves, entry="entry", id="id"), "agec + sex", **PH)
        assert split.explained_variation().estimate == pytest.approx(whole.explained_variation().estimate, abs=1e-3)
    assert fitted_of(split).estimate.rows > 1.4 * len(frame)
    np.testing.assert_allclose(split.summary(), whole.summary(), rtol=1e-5)
    np.testing.assert_allclose(split.random_effects(), whole.random_effects(), atol=1e-6)


def test_labels_are_tidied_and_missing_ones_are_reported():
    frame = hospitals()
    labels = ("H" + frame["hospital"].astype(str)).astype(object)
    labels[:50], labels[50:52], labels[52] = labels[:50].str.lower(), None, " "
    model = fit(frame.assign(hospital=labels))
    assert any("3 rows left out for missing values in hospital" in note for note in model.warnings)
    assert model.random_effects()["hospital"].tolist() == sorted(f"H{k}" for k in range(30))
    for kind in (lambda h: h, lambda h: h * 1.0, lambda h: (h - 5) * 10**7, lambda h: h.astype("Int64")):
        same = fit(frame.drop([50, 51, 52]).assign(hospital=lambda d, kind=kind: kind(d["hospital"])))
        np.testing.assert_allclose(same.params, model.params, rtol=1e-6)


def test_late_entry_into_large_clusters_warns_and_the_remedy_recovers_the_truth():
    frame = hospitals(12_000, 60, sd=0.3, late=0.5)
    assert any("random_entry='patient'" in note for note in fit(frame).warnings)
    model = fit(frame, random_entry="patient")
    table, truth = model.summary(level=0.99), [3, 1.3, 0.03, 0.3, 0.3]
    assert not model.warnings
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()
    assert not fit(hospitals(2000, 1000, sd=0.8, late=0.5)).warnings


def test_few_clusters_warn():
    assert ["only 4 clusters" in note for note in fit(hospitals(clusters=4)).warnings] == [True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cure": "mixture"}, "random= does not work with this cure="),
        ({"robust": True}, "random= does not work with robust="),
        ({"cluster": "sex"}, "random= does not work with robust=, cluster="),
        ({"sampling_weights": "rate"}, "sampling_weights="),
        ({"random": "hospitel"}, "random=.*Did you mean 'hospital'"),
        ({"random": ["hospital", "sex"]}, "Name one column"),
        ({"random": "entry"}, "makes one cluster"),
        ({"random": None, "random_entry": "patient"}, "needs random="),
    ],
)
def test_what_is_not_supported_is_refused_by_name(options, message):
    with pytest.raises(fh.DataError, match=message):
        fit(hospitals(200), **options)


def test_dask_is_refused_by_name():
    frame = pytest.importorskip("dask.dataframe").from_pandas(hospitals(200), npartitions=2)
    with pytest.raises(fh.DataError, match=r"random= needs every patient in one place"):
        fh.fit(cohort_of(frame), **PH)
