import json

import numpy as np
import pandas as pd
import pytest
from clustered import clustered_fit, hospitals, loglogistic_hazards, over_effect, plain_clusters
from matplotlib.figure import Figure
from support import cohort_of, command, dated_cohort, gradient, registry

import fasthaz as fh
from fasthaz._errors import collecting_warnings
from fasthaz._hazards.clusters import survivors
from fasthaz._model import file_format

NEW = pd.DataFrame({"agec": [-15.0, 10.0], "sex": [0, 1]})
PH = {"structure": "PH", "baseline": "loglogistic", "random": "hospital"}
LOGGED = np.array([True, True, False, False, True])


def delta(model, function):
    """A function of the parameters, and its standard error from differences."""
    point = np.where(LOGGED, np.log(model.params.abs()), model.params)
    slopes = gradient(lambda x: function(pd.Series(np.where(LOGGED, np.exp(x), x), model.params.index)), point, 1e-3)
    return function(model.params), np.sqrt(np.einsum("pn,pq,qn->n", slopes, model.covariance, slopes))


def averaged(params, kind, time=2.0):
    def log_survival(cumulative, power):
        return over_effect(lambda u: power * u - cumulative * np.exp(u), params["random"]["sd"])[0]

    hazards, sums = loglogistic_hazards(params, NEW, time)
    logs = np.array([[log_survival(one, power) for one in sums] for power in (0, 1)])
    return {"survival": np.exp(logs[0]), "cumulative_hazard": -logs[0], "hazard": hazards * np.exp(logs[1] - logs[0])}[
        kind
    ]


@pytest.mark.parametrize("kind", ["survival", "hazard", "cumulative_hazard"])
def test_predictions_average_over_clusters_by_default(kind):
    model = clustered_fit()
    table = model.predict(NEW, 2, kind=kind)
    np.testing.assert_allclose(table[["estimate", "std_error"]].T, delta(model, lambda p: averaged(p, kind)), 1e-6)
    pd.testing.assert_frame_equal(table, model.predict(NEW, 2, kind=kind, cluster="Average"))


@pytest.mark.parametrize("sd", [0.01, 0.4, 2.0, 5.0])
def test_the_average_holds_in_both_tails_and_from_the_table(sd):
    y = np.array([-8.0, -2.0, 0.0, 3.0, 6.0])
    logs = np.array([[over_effect(lambda u: k * u - np.exp(v + u), sd)[0] for v in y] for k in (0, 1)])  # noqa: B023
    np.testing.assert_allclose(survivors.cumulative_factor(y, sd**2)[0], np.log(-logs[0]) - y, atol=1e-6)
    np.testing.assert_allclose(survivors.hazard_factor(y, sd**2)[0], logs[1] - logs[0], atol=1e-6)
    many = np.linspace(-100, 8, 5000)
    for factor in (survivors.cumulative_factor, survivors.hazard_factor):
        np.testing.assert_allclose(factor(many, sd**2)[:, ::50], factor(many[::50], sd**2), rtol=1e-7, atol=1e-8)
        assert factor(many, sd**2)[0, 0] == pytest.approx(sd**2 / 2, rel=1e-6)


def test_a_typical_cluster_has_no_effect():
    model = clustered_fit()
    table = model.predict(NEW, 2, kind="cumulative_hazard", cluster="typical")
    plain = delta(model, lambda p: loglogistic_hazards(p, NEW, 2.0)[1])
    np.testing.assert_allclose(table[["estimate", "std_error"]].T, plain, 1e-6)
    within, across = (model.hazard_ratio(3, "sex", 1, 0, cluster=c)["estimate"].item() for c in ("typical", None))
    assert 1 < across < within == pytest.approx(np.exp(model.params["level"]["sex"]))


def test_a_given_cluster_carries_the_uncertainty_of_its_effect_and_of_the_fit():
    model, own = clustered_fit(), hospitals().query("hospital == 7")

    def effect_and_log_cumulative(params):
        mean = plain_clusters(params, own, powers=(0, 1))[0, 1]
        return np.append(mean, mean + np.log(loglogistic_hazards(params, NEW, 2.0)[1]))

    (values, errors), moments = (
        delta(model, effect_and_log_cumulative),
        plain_clusters(model.params, own, powers=(0, 1, 2)),
    )
    errors = np.sqrt(errors**2 + moments[0, 2] - moments[0, 1] ** 2)
    row = model.random_effects(level=0.9).iloc[7]
    expected = [
        7,
        len(own),
        own["dead"].sum(),
        values[0],
        errors[0],
        *values[0] + np.array([-1, 1]) * 1.644854 * errors[0],
    ]
    np.testing.assert_allclose(row, expected, 1e-5)
    for label in (7, "07", {"hospital": 7}):
        table = model.predict(NEW, 2, kind="cumulative_hazard", cluster=label)
        np.testing.assert_allclose(table[["estimate", "std_error"]].T, np.exp(values[1:]) * [[1, 1], errors[1:]], 1e-5)
    with pytest.raises(fh.DataError, match="cluster=99 is not a cluster of hospital"):
        model.net_survival(1, cluster=99)


@pytest.mark.parametrize("cluster", [None, "typical", 3])
def test_measures_are_means_of_predictions_by_either_interval(cluster):
    model = clustered_fit()
    table = model.net_survival([0, 1, 4], data=NEW, cluster=cluster)
    each = model.predict(NEW, [0, 1, 4], cluster=cluster).groupby("time")["estimate"].mean()
    np.testing.assert_allclose(table["estimate"], each, 1e-10)
    drawn = model.net_survival([0, 1, 4], data=NEW, cluster=cluster, interval="simulation", draws=300)
    np.testing.assert_allclose(drawn["std_error"], table["std_error"], 0.15)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    area = model.net_survival(2 * (1 + nodes), data=NEW, cluster=cluster)["estimate"] @ (2 * weights)
    assert model.restricted_mean(4, data=NEW, cluster=cluster)["estimate"].item() == pytest.approx(area, 1e-6)


def test_choosing_a_clusters_patients_without_its_effect_warns():
    model = clustered_fit()
    for options in ({"by": "hospital"}, {"where": "hospital == 3"}, {"by": "hospital", "cluster": 3}):
        with pytest.warns(fh.FitWarning, match="not their own survival"):
            model.net_survival(2, **options)
    own = model.predict(hospitals().query("hospital == 3"), 2, cluster=3)["estimate"].mean()
    assert model.net_survival(2, where="hospital == 3", cluster=3)["estimate"].item() == pytest.approx(own)


def test_crude_probabilities_use_the_cluster():
    frame = registry(300).assign(hospital=lambda d: d["stage"] + (d.index % 4).astype(str))
    with collecting_warnings():
        model = fh.fit(dated_cohort(frame), structure="PH", baseline="weibull", random="hospital")
    for cluster in (None, "III0"):
        dead = model.crude_probability(3, cluster=cluster)["estimate"]
        failure = 1 - model.net_survival(3, cluster=cluster)["estimate"].item()
        assert 0.8 * failure < dead[0] < failure < dead.sum()


@pytest.mark.parametrize("cluster", [None, "typical"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"structure": "GH"},
        {"structure": None, "baseline": fh.Spline(2, time_varying={"sex": 1})},
        {"structure": None, "baseline": "smooth"},
    ],
)
def test_explained_variation_equals_a_double_loop(options, cluster):
    frame = hospitals(500, 10)
    with collecting_warnings():
        model = fh.fit(cohort_of(frame), "agec + sex", **PH | options)
        result = model.explained_variation(censoring="none", cluster=cluster)
        deaths = np.flatnonzero(frame["dead"])
        hazards = model.predict(frame, frame["time"][deaths], kind="hazard", cluster="typical")["estimate"].to_numpy()
    effects = model.random_effects()["estimate"].to_numpy()[frame["hospital"]] * (cluster is None)
    hazards, sums = hazards.reshape(len(frame), -1) * np.exp(effects)[:, None], np.zeros(2)
    for k, i in enumerate(deaths):
        others = hazards[frame["time"] >= frame["time"][i], k]
        share = hazards[i, k] / (hazards[i, k] + frame["rate"][i])
        sums += share * np.array([np.sign(np.round(np.log(hazards[i, k] / others), 12)).sum(), len(others) - 1])
    assert result.estimate == pytest.approx(sums[0] / sums[1], abs=1e-9)


def test_explained_variation_says_when_the_effects_flatter_it_or_are_unknown():
    model = clustered_fit()
    with pytest.warns(fh.FitWarning, match="flatters"):
        fh.fit(cohort_of(hospitals(600, 200, sd=1.0)), "sex", **PH).explained_variation()
    elsewhere = cohort_of(hospitals(seed=2).eval("hospital = hospital + 100"))
    with pytest.warns(fh.FitWarning, match="In 1,500 rows, hospital is missing or was not fitted"):
        unknown = model.explained_variation(data=elsewhere)
    assert unknown.estimate == pytest.approx(model.explained_variation(data=elsewhere, cluster="typical").estimate)


@pytest.mark.parametrize("entry", ["cluster", "patient"])
def test_the_check_sums_the_scores_of_the_marginal_likelihood(entry):
    frame = hospitals(400, 40, sd=0.8, late=0.2)
    with collecting_warnings():
        model = fh.fit(cohort_of(frame, entry="entry"), "agec + sex", random_entry=entry, **PH)
    cell = model.check().table.query("variable == 'sex' and group == '1'").iloc[2]

    def loglik(log_multiplier):
        def hazards(params, own, time):
            hazard, cumulative = loglogistic_hazards(params, own, time)
            gain = np.expm1(log_multiplier) * own["sex"].to_numpy()
            until, since = (
                loglogistic_hazards(params, own, np.minimum(time, cell[end]))[1] for end in ("end", "start")
            )
            return hazard * (1 + gain * (cell["start"] < time) * (time <= cell["end"])), cumulative + gain * (
                until - since
            )

        return plain_clusters(model.params, frame, entry, hazards).sum()

    assert cell["observed"] - cell["expected"] == pytest.approx((loglik(1e-4) - loglik(-1e-4)) / 2e-4, abs=1e-4)


def test_the_check_passes_a_true_model_in_new_clusters_and_fails_a_wrong_one():
    assert clustered_fit().check().p_value > 0.05
    assert clustered_fit().check(data=cohort_of(hospitals(seed=2))).p_value > 0.05
    assert not fh.fit(cohort_of(hospitals(10_000)), "agec + sex", **PH | {"baseline": "weibull"}).check().passed


def test_a_model_without_clusters_says_so():
    model = fh.fit(cohort_of(hospitals(300)), structure="PH", baseline="loglogistic")
    for ask in (model.random_effects, lambda: model.net_survival(1, cluster="typical")):
        with pytest.raises(fh.DataError, match="needs a model with a random effect"):
            ask()


def test_a_saved_model_keeps_its_clusters_and_warns_of_small_ones(tmp_path):
    frame = hospitals().assign(hospital=lambda d: np.where(d.index < 2, "tiny", "H" + d["hospital"].astype(str)))
    model = fh.fit(cohort_of(frame), "agec + sex", **PH)
    with pytest.warns(fh.FitWarning, match="fewer than 5 patients.*: hospital = tiny. Merge"):
        model.save(tmp_path / "m.json")
    loaded = fh.load(tmp_path / "m.json")
    assert repr(loaded) == repr(model)
    pd.testing.assert_frame_equal(loaded.random_effects(), model.random_effects(), check_exact=True)
    for cluster in (None, "typical", "h3"):
        pd.testing.assert_frame_equal(*(m.predict(NEW, 2, cluster=cluster) for m in (loaded, model)), check_exact=True)
    document = json.loads((tmp_path / "m.json").read_text("utf-8"))
    document["model"]["clusters"]["means"].pop()
    (tmp_path / "m.json").write_text(json.dumps(document | {"sha256": file_format.checksum(document["model"])}))
    with pytest.raises(fh.DataError, match="damaged"):
        fh.load(tmp_path / "m.json")


def test_simulation_draws_one_new_effect_for_each_cluster():
    params, covariates = clustered_fit().params, hospitals(20_000, 400)
    cohort = fh.simulate(params, data=covariates, formula="agec + sex", seed=1, **PH)
    effects = cohort.data.groupby("hospital")["random_effect"].agg(["first", "nunique"])
    assert (effects["nunique"] == 1).all()
    assert effects["first"].std() == pytest.approx(params["random"]["sd"], rel=0.1)
    model = fh.fit(cohort, "agec + sex", **PH)
    assert ((model.params - params).abs() < 3 * model.summary(profile=False)["std_error"]).all()
    table = model.random_effects().set_index("hospital")
    assert effects["first"].between(table["lower"], table["upper"]).mean() == pytest.approx(0.95, abs=0.03)
    with collecting_warnings():
        study = fh.simulation_study(clustered_fit(), replicates=2, workers=1).summary()
    np.testing.assert_allclose(study["truth"], params)


@pytest.mark.parametrize("kind", ["caterpillar", "funnel"])
def test_plots_show_each_cluster(kind):
    table = clustered_fit().random_effects().query("patients >= 45")
    ax = fh.plot.random_effects(clustered_fit(), kind=kind, min_count=45, ax=Figure().subplots())
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 1], np.sort(np.exp(table["estimate"])))
    assert len(table) < 30


def test_the_commands_and_the_report(tmp_path):
    frame = hospitals().assign(hospital=lambda d: np.where(d.index < 2, "tiny", "H" + d["hospital"].astype(str)))
    frame.to_csv(file := tmp_path / "p.csv", index=False)
    flags = [file, "--time=time", "--event=dead", "--rate=rate", "--formula=agec + sex", "--random=hospital"]
    flags += ["--baseline=loglogistic", "--structure=PH"]
    done = command("fit", *flags, "--save", tmp_path / "m.json", "-o", tmp_path / "t.json")
    assert done.exit_code == 0
    assert "Net survival averaged over clusters" in done.output
    model = fh.load(tmp_path / "m.json")
    assert len(json.loads((tmp_path / "t.json").read_text("utf-8"))["random_effects"]) == 31
    command("predict", tmp_path / "m.json", file, "--times=2", "--in-cluster=H3", "-o", tmp_path / "out.csv")
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out.csv")["estimate"], model.predict(frame, 2, cluster="H3")["estimate"]
    )
    assert command("report", *flags, "-o", tmp_path / "r.html").exit_code == 0
    page = (tmp_path / "r.html").read_text("utf-8")
    assert all(text in page for text in ("Differences between clusters", "H29", "funnel plot"))
    assert "tiny" not in page
    assert "does not work with" in command("fit", *flags, "--robust").output
