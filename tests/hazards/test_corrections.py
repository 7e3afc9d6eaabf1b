import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import FORMULA, cohort_of, command, fitted, gradient, plain_hazards, published_cohort, shared, simulated

import fasthaz as fh
from fasthaz._errors import collecting_warnings


@functools.cache
def mismatched():
    return fh.simulate("PH", 30_000, mismatch="wide", seed=2)


@functools.cache
def frail():
    return fh.fit(mismatched(), FORMULA, structure="PH", correction="frailty")


def population_hazards(params, frame, rate, cumhaz):
    own = params["correction"]
    mean = own.iloc[0] * np.exp(own.get("log_mean:sex", 0) * frame["sex"].to_numpy())
    return (
        (mean * rate / (1 + own["b"] * cumhaz), mean / own["b"] * np.log1p(own["b"] * cumhaz))
        if "b" in own
        else (mean * rate, mean * cumhaz)
    )


def row_logliks(params, cohort):
    hazard, cumulative = plain_hazards(params, cohort.data, cohort.time)
    rate, integral = (
        population_hazards(params, cohort.data, cohort.rate, cohort.cumhaz)
        if "correction" in params
        else (cohort.rate, cohort.cumhaz)
    )
    entered = np.flatnonzero(cohort.entry)
    cumulative[entered] -= plain_hazards(params, cohort.data.iloc[entered], cohort.entry[entered])[1]
    return cohort.event * np.log(rate + hazard) - cumulative - integral + cohort.cumhaz


def moved(model, step):
    logged = model.summary(profile=False)["p_value"].isna().to_numpy()
    return model.params * np.exp(logged * step) + ~logged * step


@pytest.mark.filterwarnings("ignore:.*at its boundary")
@pytest.mark.parametrize(
    "options",
    [{"correction": "constant"}, {"correction": "frailty"}, {"correction": "frailty", "correction_formula": "sex"}],
    ids=str,
)
def test_the_likelihood_follows_the_formulas(options):
    model = fh.fit(mismatched(), FORMULA, structure="PH", **options)
    assert row_logliks(model.params, mismatched()).sum() == pytest.approx(model.loglik, abs=1e-6)


def test_the_frailty_is_recovered_and_chosen():
    table = frail().summary()
    truth = [1.75, 0.5, 2.5, 0.035, 0.2, 0.3, 6.5, 10]
    assert (abs(table["estimate"] - truth) < 3.5 * table["std_error"]).all()
    mu, b = frail().params["correction"]
    assert frail().frailty_above_one == pytest.approx(stats.gamma.sf(1, mu / b, scale=b))
    assert f"{frail().frailty_above_one:.1%} of the frailty" in repr(frail())
    chosen = fh.fit(mismatched(), FORMULA, structure="PH", correction="auto")
    assert (chosen.correction, chosen.aic, len(chosen.selection)) == ("frailty", frail().aic, 3)


def test_a_frailty_is_carried_through_delayed_entry():
    frame = mismatched().data.assign(entry=0.0)
    early = frame.assign(dead=frame["dead"] * (frame["time"] <= 1), time=frame["time"].clip(upper=1))
    split = pd.concat([early, frame[frame["time"] > 1].assign(entry=1.0)])
    joining = {"age": "age", "diagnosis": "year", "life_table": fh.LifeTable.us(), "recode": {"sex": {0: "F", 1: "M"}}}
    with pytest.warns(fh.FitWarning, match="above 50% censoring"):
        model = fh.fit(
            cohort_of(split, rate=None, entry="entry", **joining), FORMULA, structure="PH", correction="frailty"
        )
    assert model.loglik == pytest.approx(frail().loglik, abs=1e-6)


def test_re_w_uses_the_corrected_population_hazard():
    cohort, died = mismatched(), mismatched().event == 1
    excess, (other, _) = (
        plain_hazards(frail().params, cohort.data, cohort.time)[0],
        population_hazards(frail().params, cohort.data, cohort.rate, cohort.cumhaz),
    )
    deaths = frail().explained_variation().disease_deaths
    assert deaths == pytest.approx((excess / (excess + other))[died].sum())
    assert deaths == pytest.approx(cohort.data["disease_death"].sum(), rel=0.06)


@pytest.mark.parametrize(
    "name", [("baseline", "sigma"), ("baseline", "kappa"), ("level", "sex"), ("correction", "mu"), ("correction", "b")]
)
def test_profile_limits_lie_where_a_plain_optimiser_finds_the_cut_off(name):
    cohort = fh.simulate("PH", 6000, mismatch="wide", seed=5)
    model = fh.fit(cohort, FORMULA, structure="PH", correction="frailty")
    j, covariance = list(model.params.index).index(name), model.covariance.to_numpy()
    along = covariance[j] / covariance[j, j]
    root = np.linalg.cholesky(np.delete(np.delete(covariance - np.outer(along, covariance[j]), j, 0), j, 1))
    root, logged = np.insert(root, j, 0, axis=0), name[0] != "level"
    flags = model.summary(profile=False)["p_value"].isna().to_numpy()
    for limit in model.summary(profile=name).iloc[j][["lower", "upper"]]:
        shift = np.log(limit / model.params.iloc[j]) if logged else limit - model.params.iloc[j]

        def deviance(free, shift=shift):
            step = shift * along + root @ free
            return 2 * (model.loglik - row_logliks(model.params * np.exp(flags * step) + ~flags * step, cohort).sum())

        assert optimize.minimize(
            deviance, np.zeros(root.shape[1]), tol=1e-2, options={"eps": 1e-5}
        ).fun == pytest.approx(3.841, abs=0.02)


def test_boundaries_leave_the_other_errors_sound():
    frame = simulated(6000, 4, end=12)
    # Told of rates in those who least need them, the fit prefers none at all.
    wrong = frame.assign(rate=0.1 * (frame["dead"] == 0) + 0.001, cumhaz=lambda d: d["rate"] * d["time"])
    with pytest.warns(fh.FitWarning, match="gamma is at its boundary, 0"):
        model = fh.fit(cohort_of(wrong, cumhaz="cumhaz"), FORMULA, correction="constant")
    pd.testing.assert_frame_equal(
        model.summary().iloc[:-1], fh.fit(cohort_of(frame, rate=None), FORMULA).summary(), rtol=1e-4
    )
    assert model.at_boundary
    assert model.summary().iloc[-1]["lower"] == 0 < model.summary().iloc[-1]["upper"] < 1

    for seed in range(10):
        cohort = fh.simulate("PH", 20_000, mismatch=2.0, seed=seed)
        with collecting_warnings():
            constant, frailty = (
                fh.fit(cohort, FORMULA, structure="PH", correction=kind) for kind in ("constant", "frailty")
            )
        assert frailty.loglik >= constant.loglik - 1e-6
        if frailty.at_boundary:
            break
    assert "b is at its boundary, 0" in repr(frailty)
    np.testing.assert_allclose(
        frailty.summary(profile=False).iloc[:-1, :2], constant.summary(profile=False).iloc[:, :2], rtol=1e-4
    )


def test_advice_and_errors():
    with pytest.warns(fh.FitWarning) as caught:
        fh.fit(fh.simulate("PH", 2000, dropout=0.5, seed=1), FORMULA, structure="PH", correction="auto")
    assert {"2,000 patients", "are censored"} <= {
        part for w in caught for part in ("2,000 patients", "are censored") if part in str(w.message)
    }
    with pytest.raises(fh.DataError, match=r"life_table=.*cumhaz="):
        fh.fit(cohort_of(simulated()), FORMULA, correction="frailty")
    with pytest.raises(fh.DataError, match="Did you mean 'sigma'"):
        fitted().summary(profile="sigm")


@pytest.mark.filterwarnings("ignore:.*late entrants", "ignore:The weight .* is not whole")
def test_the_sandwich_matches_numerical_scores():
    frame = simulated(1500).assign(
        entry=lambda d: d["time"] * (d.index % 3) / 4,
        hospital=lambda d: d.index % 40,
        chance=lambda d: 5.0 + 20 * (d.index % 2),
    )
    cohort, weights = cohort_of(frame, entry="entry", cumhaz="cumhaz"), frame["chance"] / frame["chance"].mean()
    bread = fh.fit(
        cohort_of(frame.assign(n=weights), entry="entry", weights="n"), FORMULA, structure="PH"
    ).covariance.to_numpy()
    for cluster, groups in ((None, frame.index), ("hospital", frame["hospital"])):
        model = fh.fit(cohort, FORMULA, structure="PH", cluster=cluster, sampling_weights="chance")
        scores = gradient(lambda step, model=model: row_logliks(moved(model, step), cohort), np.zeros(6))
        sums = pd.DataFrame(scores.T).mul(weights, axis=0).groupby(groups).sum().to_numpy()
        np.testing.assert_allclose(
            model.covariance, len(sums) / (len(sums) - 1) * bread @ sums.T @ sums @ bread, rtol=1e-4
        )
    pd.testing.assert_frame_equal(model.net_survival([2]), model.net_survival([2], data=frame))
    with pytest.warns(fh.FitWarning, match="only 3 clusters"):
        fh.fit(cohort, FORMULA, cluster="stage")


def test_robust_errors_take_frequency_weights_as_repeated_rows():
    frame = simulated().assign(n=lambda d: 1 + d.index % 3)
    cohorts = cohort_of(frame, weights="n"), cohort_of(frame.loc[frame.index.repeat(frame["n"])])
    pd.testing.assert_frame_equal(*(fh.fit(cohort, FORMULA, robust=True).summary() for cohort in cohorts), rtol=1e-5)


def test_the_authors_data_choose_the_frailty(tmp_path):
    published_cohort("dataFGH.txt").data.to_csv(tmp_path / "a.csv", index=False)
    flags = (
        "--time time --event status --rate rate --cumhaz cumhaz --formula agec+sex+TTT --structure GH --correction auto"
    )
    output = command("fit", tmp_path / "a.csv", *flags.split()).stdout
    assert "Correction: frailty" in output
    assert "AIC 23311.99" in output


def test_a_mode_far_out_along_b_is_found():
    table = fh.LifeTable.read(shared("data/life_tables/england_deprivation_region.txt")).select(dep=9, gor=10)
    cohort = fh.simulate("GH", 5000, seed=612, life_table=table, mismatch="wide", dropout=0.0588)
    assert fh.fit(cohort, FORMULA, correction="frailty").params["correction"]["b"] > 500  # The nearer mode is at 5.6.
