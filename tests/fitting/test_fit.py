import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, cohort_of, fitted, gradient, plain_loglik, simulated

import fasthaz as fh
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.samples import Sample
from fasthaz._hazards.registry import specify


@pytest.mark.parametrize(
    "options",
    [{"structure": s} for s in ("PH", "AH", "AFT", "GH")]
    + [{"structure": "HH", "time_formula": "agec"}, {"intercept": True}, {"structure": "PH", "baseline": "weibull"}],
    ids=str,
)
def test_the_fit_is_a_maximum_of_the_plain_likelihood(options):
    frame = simulated(20_000)
    model = fh.fit(cohort_of(frame), FORMULA, **options)
    logged, root = model.params.index.get_level_values("part") == "baseline", np.linalg.cholesky(model.covariance)

    def plain(move):
        """In coordinates where the covariance should be the identity."""
        step = root @ move
        return plain_loglik(model.params * np.exp(logged * step) + ~logged * step, frame, model.structure)

    origin = np.zeros(len(logged))
    assert plain(origin) == pytest.approx(model.loglik, abs=1e-7)
    np.testing.assert_allclose(gradient(plain, origin, 1e-3), 0, atol=1e-5)
    for move in np.eye(len(origin)):
        near, far = ((plain(h * move) + plain(-h * move) - 2 * plain(origin)) / h**2 for h in (0.001, 0.002))
        assert (4 * near - far) / 3 == pytest.approx(-1, abs=0.005)
    assert model.bic - model.aic == pytest.approx(len(origin) * (np.log(20_000) - 2))


@pytest.mark.parametrize("seed", range(3))
def test_weights_equal_repeated_rows(seed):
    frame = simulated(6000, seed).assign(n=np.random.default_rng(seed).integers(0, 4, 6000))
    formula = "ns(agec, df=3) + scale(sex) + w"
    weighted = fh.fit(cohort_of(frame, weights="n"), formula, time_formula="center(agec)")
    repeated = fh.fit(cohort_of(frame.loc[frame.index.repeat(frame["n"])]), formula, time_formula="center(agec)")
    assert weighted.bic == pytest.approx(repeated.bic, abs=1e-7)
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary(), rtol=1e-5)
    pd.testing.assert_frame_equal(weighted.net_survival([2], by="w"), repeated.net_survival([2], by="w"), rtol=1e-6)
    pd.testing.assert_frame_equal(weighted.net_survival([2], data=frame), repeated.net_survival([2]), rtol=1e-6)


def test_splitting_follow_up_changes_nothing():
    frame = simulated().assign(entry=0.0)
    late = frame[frame["time"] > 1].assign(entry=1.0)
    early = frame.assign(dead=frame["dead"] * (frame["time"] <= 1), time=frame["time"].clip(upper=1))
    for data in (frame, pd.concat([early, late])):
        model = fh.fit(cohort_of(data, entry="entry"), FORMULA)
        pd.testing.assert_frame_equal(model.summary(), fitted().summary(), rtol=1e-5)


def test_only_an_intercept_makes_the_fit_independent_of_centring():
    cohort, moved = cohort_of(simulated(20_000)), "I(agec + 70) + sex + w"
    assert abs(fh.fit(cohort, moved).loglik - fh.fit(cohort, FORMULA).loglik) > 0.01
    with_intercept = [
        fh.fit(cohort, formula, intercept=True) for formula in (FORMULA, moved, "I(agec + 1e9) + sex + w")
    ]
    assert [m.loglik for m in with_intercept] == pytest.approx([with_intercept[0].loglik] * 3, abs=1e-5)


def test_units_of_time_and_of_covariates():
    frame = simulated()
    days = frame.assign(time=frame["time"] * 365.25)
    assert fh.fit(cohort_of(days, time_unit="days"), FORMULA).loglik == pytest.approx(fitted().loglik)
    with pytest.warns(fh.FitWarning, match="taken to be in the unit"):
        per_day = fh.fit(cohort_of(days.assign(rate=frame["rate"] / 365.25)), FORMULA)
    assert per_day.loglik + frame["dead"].sum() * np.log(365.25) == pytest.approx(fitted().loglik)
    billions = fh.fit(cohort_of(frame.assign(agec=frame["agec"] * 1e9)), FORMULA)
    assert billions.params["level"]["agec"] * 1e9 == pytest.approx(fitted().params["level"]["agec"])


def test_age_as_the_time_scale():
    random = np.random.default_rng(2)
    entry, x = random.uniform(40, 80, 6000), random.integers(2, size=6000)
    death = 80 * ((entry / 80) ** 7 + random.exponential(size=6000) / np.exp(0.5 * x)) ** (1 / 7)
    frame = pd.DataFrame({"entry": entry, "x": x, "time": np.minimum(death, entry + 10), "dead": death < entry + 10})
    cohort = cohort_of(frame, entry="entry", rate=None)
    weibull, ew = (fh.fit(cohort, "x", structure="PH", baseline=name) for name in ("weibull", "ew"))
    table = weibull.summary()
    assert (abs(table["estimate"] - [80, 7, 0.5]) < 3 * table["std_error"]).all()
    assert 0 <= ew.loglik - weibull.loglik < 4


def test_with_no_censoring_or_covariates_it_is_scipys_fit():
    times = stats.weibull_min(1.4, scale=3).rvs(500, random_state=1)
    model = fh.fit(cohort_of(pd.DataFrame({"time": times, "dead": 1}), rate=None), "1", baseline="weibull")
    kappa, _, sigma = stats.weibull_min.fit(times, floc=0)
    assert model.params.tolist() == pytest.approx([sigma, kappa], rel=1e-4)


def test_a_dozen_distinct_times():
    frame = simulated()
    frame["time"] = (np.floor(frame["time"] * 2.399) + 0.5) / 2.4
    model = fh.fit(cohort_of(frame), FORMULA, structure="PH")
    assert frame["time"].nunique() == 12
    assert model.loglik == pytest.approx(plain_loglik(model.params, frame))


@pytest.mark.filterwarnings("ignore:The baseline is at a boundary")
def test_a_frechet_baseline_is_followed_to_its_limit():
    flagged = 0
    for seed in range(6):
        random = np.random.default_rng(seed)
        x = random.normal(size=4000)
        death = 2 * random.exponential(size=4000) ** (-1 / 0.9) * np.exp(-0.5 * x)
        cohort = cohort_of(pd.DataFrame({"x": x, "time": np.minimum(death, 20), "dead": death < 20}), rate=None)
        model, limit = (fh.fit(cohort, "x", structure="AFT", baseline=name) for name in ("ew", "frechet"))
        assert model.converged
        assert model.loglik > limit.loglik - 1e-6
        pd.testing.assert_series_equal(model.summary().iloc[-1, :4], limit.summary().iloc[-1, :4], rtol=0.03)
        for interval in ("delta", "simulation"):
            ours = model.net_survival([1, 5], interval=interval)
            np.testing.assert_allclose(ours, limit.net_survival([1, 5]), atol=0.01)
        flagged += model.at_boundary and "Fréchet" in repr(model)
    assert flagged >= 3


@pytest.mark.parametrize("size", [4000, 150_000])
def test_larger_models_never_fit_worse_and_a_true_start_finds_nothing_higher(size):
    cohort = cohort_of(simulated(size, 5, (1.75, 0.6, 2.5), (0.1, 0.1, 0.1), (0.05, 0.2, 0.25)))
    models = {s: fh.fit(cohort, FORMULA, structure=s) for s in ("PH", "AFT", "GH")}
    assert models["GH"].loglik == max(model.loglik for model in models.values())
    problem = ModelFrame(cohort, specify(FORMULA, "GH", "ew"))
    truth = problem.hazard.working(np.array([[*np.log([1.75, 0.6, 2.5]), 0.1, 0.1, 0.1, 0.05, 0.2, 0.25]]))[0]
    local = Sample(problem.likelihood).objective(problem.hazard).maximum(truth, 1e-7)
    assert models["GH"].loglik == pytest.approx(local.value, abs=1e-4)


def test_starts_in_every_form():
    cohort, params = cohort_of(simulated()), fitted().params
    for start in (fitted(), params, params.tolist(), {"sigma": 3.0}, {"level": {"sex": 900.0}}):
        assert fh.fit(cohort, FORMULA, start=start).loglik == pytest.approx(fitted().loglik)
    with pytest.raises(fh.DataError, match="'sigm', which the model lacks"):
        fh.fit(cohort, FORMULA, start={"sigm": 1})


def test_doubtful_fits_are_flagged():
    frame = simulated()
    with pytest.warns(fh.FitWarning) as caught:
        unfinished = fh.fit(cohort_of(frame), FORMULA, structure="AH", max_iterations=1)
    assert "not converged" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert not unfinished.converged
    assert "not converged" in repr(unfinished)
    frame.loc[frame.index[frame["dead"] == 0][:40], "stage"] = "IV"
    with pytest.warns(fh.FitWarning) as caught:
        model = fh.fit(cohort_of(frame), "agec + stage", structure="PH")
    assert "no deaths where 'stage = IV'" in str(caught[0].message)
    assert model.at_boundary
    without = fh.fit(cohort_of(frame[frame["stage"] != "IV"]), "agec + stage", structure="PH")
    pd.testing.assert_frame_equal(model.summary().iloc[:-1], without.summary(), rtol=1e-3, check_index_type=False)
    with pytest.warns(fh.FitWarning, match="do not determine 'level flag'"):
        fh.fit(cohort_of(frame.assign(flag=frame["stage"] == "IV")), "agec + flag", structure="PH")


def test_missing_covariates_are_counted_and_block_comparison():
    frame = simulated()
    frame.loc[:11, "w"] = np.nan
    cohort = cohort_of(frame)
    with pytest.warns(fh.FitWarning, match="12 rows left out for missing values in w"):
        model = fh.fit(cohort, FORMULA)
    assert "12 rows left out" in repr(model)
    assert model.loglik == pytest.approx(fh.fit(cohort_of(frame[12:]), FORMULA).loglik)
    with pytest.raises(fh.DataError, match="different rows"):
        fh.compare([model, fh.fit(cohort, "agec")])
    with pytest.raises(fh.DataError, match="different rows"):
        fh.compare([fitted(), fh.fit(cohort_of(simulated(), rate=None), FORMULA)])


def test_compare_tests_nested_models_only():
    cohort = cohort_of(simulated())
    weibull, ph = (fh.fit(cohort, FORMULA, structure="PH", baseline=name) for name in ("weibull", "ew"))
    other = fh.fit(cohort, "stage + sex + w", structure="AFT")
    table = fh.compare({"weibull": weibull, "ph": ph, "gh": fitted(), "other": other}).set_index("model")
    assert table["aic"].is_monotonic_increasing
    assert table["against"].dropna().to_dict() == {"gh": "ph", "ph": "weibull"}
    assert table.loc["gh", "p_value"] == pytest.approx(stats.chi2.sf(2 * (fitted().loglik - ph.loglik), 3))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("agec + sx", {}, "Did you mean 'sex'"),
        ("agec", {"structure": "GHX"}, "Did you mean 'GH'"),
        ("agec", {"baseline": "weibul"}, "Did you mean 'weibull'"),
        ("agec", {"baseline": "weibull"}, "not identifiable on a Weibull"),
        ("agec", {"structure": "HH"}, "time_formula"),
        ("agec + sex + I(2 * agec - sex)", {}, "collinear with 'agec', 'sex'"),
        ("sex + I(1 - sex)", {}, "collinear with 'sex'"),
        ("I(0 * agec + 3)", {}, "is constant"),
        ("time ~ agec", {}, "covariates alone"),
        ("agec +", {}, "cannot be read"),
        ("0 + stage", {}, "baseline stands in"),
        ("log(agec)", {}, "not finite in"),
        ("I(agec - agec.mean())", {}, "depends on other rows"),
        ("nss(agec)", {}, "Did you mean 'ns'"),
        ("ns(sex, df=4)", {}, "too few distinct"),
        ("ns(agec, dof=4)", {}, "does not take"),
        ("C(agec)", {}, "more than 500 levels"),
        ("C(stage, ref='V')", {}, "reference level"),
    ],
)
def test_bad_models_are_refused(formula, options, message):
    with pytest.raises(fh.DataError, match=message):
        fh.fit(cohort_of(simulated()), formula, **options)


def test_compare_finds_nesting_from_the_columns_not_their_names():
    cohort = cohort_of(simulated())

    def tested(small, large, other=cohort, **options):
        models = [fh.fit(cohort, small, **options), fh.fit(other, large, **options)]
        return fh.compare(models)["df"].max()

    assert tested("agec + w", "ns(agec, df=3) + w", baseline=fh.Spline(3)) == 2
    assert tested("poly(agec, 2)", "poly(agec, 3)", structure="PH") == 1
    assert tested("sex + stage", "C(sex):stage", structure="PH") == 2
    assert tested("agec", "poly(agec, 2)", structure="AFT") == 1
    assert tested("agec", "poly(agec, 2)", intercept=True) == 2
    assert np.isnan(tested("agec", "poly(agec, 2)"))  # poly() centres, which without an intercept is another model.
    assert np.isnan(tested("agec", "sex + w", structure="AFT"))
    assert tested("w", "w + sex", cohort_of(simulated().iloc[::-1]), structure="AFT") == 1
    assert np.isnan(tested("w", "w + sex", cohort_of(simulated().assign(w=lambda d: d["agec"])), structure="AFT"))


@pytest.mark.filterwarnings("ignore:Another maximum")
def test_no_chi_square_test_where_the_null_leaves_parameters_free():
    weibull = fh.fit(cohort_of(simulated()), FORMULA, structure="PH", baseline="weibull")
    assert fh.compare([weibull, fitted()])["p_value"].isna().all()
    cohort = cohort_of(simulated(seed=11, shape=(3.0, 0.8, 1.0), time=(0, 0, 0)))
    models = [fh.fit(cohort, FORMULA, structure=structure) for structure in ("PH", "GH")]
    with pytest.warns(fh.FitWarning, match="too small a p-value"):
        fh.compare(models)


@pytest.mark.parametrize(
    "options", [{"structure": "PH"}, {"baseline": "weibull", "structure": "PH"}, {"baseline": fh.Spline(2)}]
)
def test_a_cohort_with_no_excess_mortality_is_flagged_and_never_called_sound(options):
    frame = simulated(800, 3, shape=(1e4, 1.0, 1.0), time=(0, 0, 0))
    with pytest.warns(fh.FitWarning):
        notes = " ".join(fh.fit(cohort_of(frame), "sex", **options).warnings)
    assert ("hardly any excess mortality" in notes, "sound" in notes) == (True, False)


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
def test_compare_with_corrections_on_covariates_or_other_cumulative_hazards():
    cohort, halved = (
        cohort_of(simulated().assign(cumhaz=lambda d, k=k: k * d["cumhaz"]), cumhaz="cumhaz") for k in (1, 0.5)
    )
    options = {"structure": "AFT", "correction": "constant"}
    models = [fh.fit(cohort, "agec", correction_formula=terms, **options) for terms in ("sex", "stage", "sex + w")]
    assert fh.compare(dict(zip("abc", models, strict=True))).set_index("model")["against"].dropna().to_dict() == {
        "c": "a"
    }
    with pytest.raises(fh.DataError, match="different cumulative"):
        fh.compare([models[0], fh.fit(halved, "agec", **options)])
