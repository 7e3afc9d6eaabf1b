"""Several rows a patient."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from support import command, plain_hazards, registry, shared

import fasthaz as fh

FORMULA = "ns(age, df=2) + I(scale(age) * (sex == 'Male')) + stage"


def split(frame, seed=0, cuts=3, start=0.0):
    """Each patient's follow-up cut at up to `cuts` random times, some of them others' times of death, and shuffled."""
    random = np.random.default_rng(seed)
    frame = frame.assign(id=[f"p{k}" for k in range(len(frame))], start=start)
    rows = []
    for row in frame.to_dict("records"):
        times = [*random.uniform(0, row["time"], cuts), *random.choice(frame["time"], 1), 1.0, 2.0]
        edges = np.unique([t for t in times if row["start"] < t < row["time"] and random.random() < 0.6])
        spans = zip([row["start"], *edges], [*edges, row["time"]], strict=True)
        rows += [row | {"start": a, "time": b, "dead": row["dead"] * (b == row["time"])} for a, b in spans]
    pieces = pd.DataFrame(rows).sample(frac=1, random_state=seed)
    # The first rows keep the patients' order, by which large cohorts are sampled.
    first = pieces.sort_values("start").drop_duplicates("id").sort_index()
    return frame, pd.concat([first, pieces.drop(first.index)], ignore_index=True)


def cohort_of(frame, **options):
    columns = {"time": "time", "event": "dead", "entry": "start", "age": "age", "diagnosis": "dx"}
    return fh.Cohort(frame, **(columns | {"life_table": fh.LifeTable.us()} | options))


def everything(frame, fit_options, **options):
    """The results of each analysis, and every warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cohort = cohort_of(frame, **options)
        model = fh.fit(cohort, FORMULA, **fit_options)
        results = [
            model.summary(profile=False),
            pd.DataFrame({"aic": [model.aic], "bic": model.bic}),
            model.check(by="hospital").table,
            model.net_survival([1, 3], by="stage"),
            model.net_survival([3], given=1, data=cohort, where="age > 60"),
            model.explained_variation().summary(),
            model.explained_variation(cause="dead").cumulative([1, 3]),
            fh.pohar_perme(cohort, [1, 3], by="stage"),
            fh.pohar_perme(cohort, [1, 3], standard={0: 0.5, 75: 0.5}),
            *(estimator(cohort, [1, 3], by="sex") for estimator in (fh.ederer2, fh.kaplan_meier, fh.crude_probability)),
            fh.pohar_perme(cohort, [3], standard={0: 0.5, 75: 0.5}, weighting="brenner", sampling_weights="weight"),
            fh.survival_table(cohort, [1, 3], by="stage", totals=True, standard={0: 0.5, 75: 0.5}),
            fh.piecewise_hazard(cohort),
            pd.DataFrame([tuple(fh.log_rank(cohort, "stage", strata="sex"))]),
            fh.simulate(model, seed=1).data[["age", "time", "dead"]],
        ]
    counts = [line.partition(", in ")[0].partition(", as the")[0] for line in repr(cohort).splitlines()[2:6]]
    return results, [*counts, *(str(warning.message) for warning in caught)]


@pytest.mark.parametrize(
    ("options", "fit_options"),
    [
        ({}, {"structure": "PH", "baseline": "weibull", "robust": True}),
        ({"max_time": 4, "weights": "count"}, {"baseline": fh.Spline(df=3), "sampling_weights": "weight"}),
        ({"period": (2000, 2004)}, {"structure": "PH", "baseline": "weibull", "cluster": "hospital"}),
        ({"late": True}, {"structure": "PH", "baseline": "weibull", "correction": "frailty"}),
    ],
)
def test_splitting_changes_no_result_and_no_warning(options, fit_options):
    frame = registry(700).assign(count=lambda f: 1 + f.index % 3, hospital=lambda f: f.index % 40)
    frame["weight"], frame["stage"] = 1 + frame["age"] / 50, frame["stage"].mask(frame.index < 9)
    options = dict(options)
    whole, pieces = split(frame, start=frame["time"] * (frame.index % 4 == 0) / 3 if options.pop("late", 0) else 0.0)
    assert len(pieces) > 3 * len(whole)
    (ours, said), (theirs, expected) = (
        everything(pieces, fit_options, id="id", **options),
        everything(whole, fit_options, **options),
    )
    assert said == expected
    for one, other in zip(ours, theirs, strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("approach", ["cohort", "period"])
def test_a_table_by_period_keeps_a_death_in_a_row_of_no_length(approach):
    whole, pieces = split(registry(300).assign(cause=lambda frame: frame["dead"]))
    deaths = pieces[pieces["dead"] == 1]
    pieces = pd.concat([pieces.assign(dead=0, cause=0), deaths.assign(start=deaths["time"])])
    cohorts = cohort_of(pieces, id="id"), cohort_of(whole)
    pd.testing.assert_frame_equal(*(fh.survival_table(cohort, [2], periods=5, approach=approach) for cohort in cohorts))
    model = fh.fit(cohorts[0], "stage", structure="PH", baseline="weibull")
    assert model.explained_variation(cause="cause").disease_deaths == len(deaths)


def test_rows_that_stay_apart_add_up_within_a_patient_in_the_estimators():
    whole, pieces = split(registry(300).assign(weight=lambda frame: frame["age"] / 50))
    pieces["weight"] += 1e-12 * pieces["time"]
    cohorts = cohort_of(pieces, id="id"), cohort_of(whole)
    for estimator in (fh.pohar_perme, fh.kaplan_meier, fh.crude_probability, fh.piecewise_hazard):
        results = (estimator(cohort, [0.5, 3], sampling_weights="weight") for cohort in cohorts)
        pd.testing.assert_frame_equal(*results, rtol=1e-3)


@pytest.mark.parametrize("options", [{"random": "hospital"}, {"cure": "mixture"}, {"correction": "frailty"}])
def test_a_later_row_is_no_late_entrant(options):
    frame = registry(600).assign(x=lambda frame: 1.0 * (frame["sex"] == "Male"))
    whole, pieces = split(frame.assign(hospital=frame["stage"] + (frame.index % 4).astype(str)))
    pieces["x"] += 1e-11 * pieces["start"]  # Too little to matter, but it keeps the rows apart.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fh.FitWarning)
        cohorts = cohort_of(pieces, id="id"), cohort_of(whole)
        ours, theirs = (fh.fit(cohort, "x", structure="PH", baseline="weibull", **options) for cohort in cohorts)
    assert ours.bic == pytest.approx(theirs.bic, abs=1e-5)
    assert "random" not in options or ours.params["random"]["sd"] > 0.1


def test_the_colon_data_split_at_each_new_year():
    colon = fh.read(shared("data/patients/colon.dta")).iloc[::4]
    years = pd.DataFrame({"opens": pd.date_range("1975-01-01", "1996-01-01", freq="YS")})
    rows = colon.merge(years.assign(closes=years["opens"].shift(-1)), how="cross").query("opens < exit and closes > dx")
    rows = rows.assign(
        start=np.maximum(rows["opens"], rows["dx"]),
        status=rows["status"].where(rows["exit"] <= rows["closes"], "Alive"),
        exit=np.minimum(rows["exit"], rows["closes"]),
    )
    options = {"diagnosis": "dx", "exit": "exit", "age": "age", "event": "status", "dead": [1, 2], "max_time": 10}
    options["life_table"] = fh.LifeTable.read(shared("data/life_tables/popmort.dta"))
    rows.attrs = colon.attrs
    cohorts = fh.Cohort(rows, entry="start", id="id", **options), fh.Cohort(colon, **options)
    pd.testing.assert_frame_equal(*(fh.pohar_perme(cohort, [1, 5, 10], by="stage") for cohort in cohorts))
    ours, theirs = (fh.fit(cohort, "ns(age, df=3) + stage", baseline=fh.Spline(df=4)) for cohort in cohorts)
    assert (ours.bic, ours.explained_variation().lower) == pytest.approx(
        (theirs.bic, theirs.explained_variation().lower)
    )


def treated(size, seed=1, effect=-0.7):
    """A constant excess hazard, which changes when treatment starts. Drawn without the library."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(size), "x": random.normal(size=size).round(1), "rate": 0.05, "start": 0.0})
    hazard, begins = 0.3 * np.exp(0.5 * frame["x"]), random.exponential(1.5, size)
    first = random.exponential(1 / (hazard + 0.05))
    death = np.where(first < begins, first, begins + random.exponential(1 / (hazard * np.exp(effect) + 0.05)))
    time = np.minimum(death, random.uniform(1, 6, size))
    before = frame.assign(time=np.minimum(time, begins), dead=1 * ((time == death) & (time <= begins)), treated=0)
    after = frame.assign(start=begins, time=time, dead=1 * (time == death), treated=1)[begins < time]
    return pd.concat([before, after], ignore_index=True)


def with_rates(frame, **options):
    return fh.Cohort(
        frame, **({"time": "time", "event": "dead", "entry": "start", "rate": "rate", "id": "id"} | options)
    )


def plain_fit(frame, formula="x + treated", **options):
    return fh.fit(with_rates(frame), formula, **({"structure": "PH", "baseline": "weibull"} | options))


def test_the_effect_of_a_treatment_that_starts_later_is_recovered():
    cohort = with_rates(treated(20_000))
    model, without = (fh.fit(cohort, terms, structure="PH", baseline="weibull") for terms in ("x + treated", "x"))
    row = model.summary().loc["level", "treated"]
    assert abs(row["estimate"] + 0.7) < 2.5 * row["std_error"] < 0.08
    assert model.bic == pytest.approx(4 * np.log(20_000) - 2 * model.loglik)
    assert fh.compare([without, model])["statistic"].max() == pytest.approx(2 * (model.loglik - without.loglik))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"structure": "GH", "baseline": "loglogistic"},
        {"structure": None, "baseline": fh.Spline(df=2, time_varying={"treated": 1})},
    ],
)
def test_explained_variation_equals_a_double_loop(options):
    frame = treated(400)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fh.FitWarning)
        model = plain_fit(frame, **options)
        result, deaths = model.explained_variation(), frame[frame["dead"] == 1].sort_values("time")
        predicted = model.predict(frame, deaths["time"], kind="hazard")["estimate"].to_numpy().reshape(len(frame), -1)
    ends = frame.sort_values("time").drop_duplicates("id", keep="last")
    top = bottom = 0.0
    for k, death in enumerate(deaths.itertuples()):
        at_risk = frame[(frame["start"] < death.time) & (frame["time"] >= death.time)]
        hazards, own = predicted[at_risk.index, k], predicted[death.Index, k]
        lost = ends["time"][(ends["dead"] == 0) & (ends["time"] < death.time)]
        uncensored = np.prod(1 - 1 / (ends["time"].to_numpy() >= lost.to_numpy()[:, None]).sum(axis=1))
        weight = max(own, 0) / (own + death.rate) / uncensored**2
        top += weight * sum(np.sign(own - other) for other in hazards)
        bottom += weight * (len(at_risk) - 1)
    assert result.estimate == pytest.approx(top / bottom, rel=1e-9)


def test_more_rows_than_a_model_needs_change_neither_its_limits_nor_its_sandwich():
    frame = treated(1500).assign(cause=lambda f: f["dead"] * (f["x"] > -1))
    model = plain_fit(frame, robust=True)
    clustered = fh.fit(with_rates(frame, id=None), "x + treated", structure="PH", baseline="weibull", cluster="id")
    pd.testing.assert_frame_equal(model.summary(), clustered.summary(), rtol=1e-6)
    # A change too small to move a rank keeps the rows apart, and so tests the sums over them.
    whole = frame.sort_values("time").drop_duplicates("id", keep="last").assign(start=0.0).sort_values("id")
    frame["x"] += 1e-9 * frame["id"] + 1e-12 * frame["treated"]
    whole["x"] += 1e-9 * whole["id"]
    for options in ({}, {"cause": "cause"}):
        ours, theirs = (plain_fit(rows, "x").explained_variation(**options).summary() for rows in (frame, whole))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4)
    assert plain_fit(frame, "x").explained_variation(cause="cause").disease_deaths == frame["cause"].sum()


def test_averages_are_of_first_rows_and_say_so(tmp_path):
    frame = treated(1500)
    model, first = plain_fit(frame), frame[frame["treated"] == 0]
    expected = np.exp(-plain_hazards(model.params, first, 2.0, "PH")[1]).mean()
    model.save(tmp_path / "model.json")
    said = (
        f"'treated' changes during the follow-up of {frame['treated'].sum()} patients. This uses each patient's first"
    )
    for source, data in ((model, None), (model, frame), (fh.load(tmp_path / "model.json"), with_rates(frame))):
        with pytest.warns(fh.FitWarning, match=said):
            assert source.net_survival([2], data=data)["estimate"].item() == pytest.approx(expected)
    with pytest.warns(fh.FitWarning, match=said), pytest.warns(fh.FitWarning, match="no life_table"):
        assert len(fh.simulate(model, seed=1).data) == 1500
    assert len(plain_fit(frame, "x").net_survival([2])) == 1  # Nothing that it uses changes, so it is silent.


def test_the_check_sees_a_change_that_the_model_leaves_out():
    cohort = with_rates(treated(4000))
    model = fh.fit(cohort, "x", baseline=fh.Spline(df=4))
    ours, theirs = model.check(by="treated"), model.check(by="treated", data=cohort)
    assert ours.p_value == theirs.p_value < 1e-6


def test_curves_by_a_column_that_changes_follow_the_current_row():
    frame = treated(1500)
    with pytest.warns(fh.FitWarning, match="Each counts in the group of their current row"):
        ours = fh.kaplan_meier(with_rates(frame), [2], by="treated")
    pd.testing.assert_frame_equal(ours, fh.kaplan_meier(with_rates(frame, id=None), [2], by="treated"))


def test_a_report_counts_patients_and_withholds_a_few_however_many_rows_they_have(tmp_path):
    frame = treated(600).assign(kind=lambda f: np.where(f["id"].isin(f["id"][f["treated"] == 1][:4]), "rare", "usual"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fh.FitWarning)
        model = plain_fit(frame, "x + treated + C(kind, ref='usual')")
        fh.report(model, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "600 patients" in page and "first row" in page and "rare" not in page
    with pytest.warns(fh.FitWarning, match="rare"):
        model.save(tmp_path / "model.json")
    with pytest.raises(fh.DataError, match="'treated' changes during"):
        fh.report(model, tmp_path / "page.html", by="treated")


def rows_of(*rows, **columns):
    return pd.DataFrame(rows, columns=["id", "start", "time", "dead"]).assign(**({"rate": 0.01} | columns))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([("b", 0, 2, 0), ("b", 1, 3, 0)], {}, r"Rows overlap for 1 patient \(id 'b'\), in 1 row: index 2"),
        ([("b", 0, 2, 0), ("b", 0, 2, 0)], {}, "Rows overlap"),
        ([("b", 2, 3, 0), ("b", 0, 2, 1)], {}, r"after the death for 1 patient \(id 'b'\), in 1 row: index 1"),
        ([("b", 0, 2, 0), ("b", 3, 2.5, 0)], {}, "ends before it starts"),
        ([("b", 0, 2, 0), ("b", 2, 3, 0)], {"entry": None}, "start as entry="),
        ([("b", 0, 2, 0), ("b", 2, 3, 0)], {"age": "other"}, "'other' differs between rows.* age at diagnosis"),
        ([("b", 0, 2, 0), ("b", 2, 3, 0)], {"weights": "other"}, "sampling_weights="),
        ([("b", 0, 2, 0), (None, 2, 3, 0)], {}, "The id 'id' is missing in 1 row"),
    ],
)
def test_what_cannot_be_one_patient_is_refused(rows, options, message):
    with pytest.raises(fh.DataError, match=message):
        with_rates(rows_of(("a", 0, 1, 1), *rows, other=[50, 60, 62]), **options)


def test_a_stratum_or_cluster_that_changes_and_dask_are_refused():
    frame = rows_of(("a", 0, 1, 0), ("a", 1, 2, 1), sex=["male", "female"], age=60, dx=2000)
    with pytest.raises(fh.DataError, match="'sex' differs between rows"):
        cohort_of(frame, id="id")
    with pytest.raises(fh.DataError, match=r"'treated' changes .* cluster"):
        plain_fit(treated(200), cluster="treated")
    dask = pytest.importorskip("dask.dataframe")
    with pytest.raises(fh.DataError, match="id= does not work on a Dask frame"):
        with_rates(dask.from_pandas(frame, 2))


def test_gaps_empty_rows_and_round_off():
    rows = [("a", 0, 1, 0), ("a", 2, 3, 1), ("b", 0, 0, 0), ("b", 0, 2, 0), ("b", 2, 2, 1)]
    with pytest.warns(fh.FitWarning, match="^1 row began after a gap"):
        cohort = with_rates(rows_of(*rows, ("c", 0, 0.1 + 0.2, 0), ("c", np.float32(0.3), 1, 0)))
    np.testing.assert_allclose([cohort.entry, cohort.time], [[0, 2, 0, 0, 0.3], [1, 3, 2, 0.3, 1]])
    assert cohort.event.tolist() == [0, 1, 1, 0, 0]
    assert "3, in 5 rows" in repr(cohort) and "2 rows left out: of no length" in repr(cohort)


def test_completed_months_and_incomplete_patients():
    frame = rows_of(("a", 0, 4, 0), ("a", 4, 9, 1), ("b", 0, 0, 1), ("c", 0, 3, 0), ("c", 3, None, 0))
    cohort = with_rates(frame, time_unit="months", time_is="completed", missing="drop")
    np.testing.assert_allclose([12 * cohort.entry, 12 * cohort.time], [[0, 4.5, 0], [4.5, 9.5, 0.5]])


def test_given_cumulative_hazards_cover_each_row_and_add_up_for_a_frailty():
    frame = treated(3000).assign(
        rate=lambda f: 0.02 + f["id"] % 7 / 30, cumhaz=lambda f: f["rate"] * (f["time"] - f["start"])
    )
    options = {"structure": "PH", "baseline": "weibull", "correction": "frailty"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fh.FitWarning)
        start = {("baseline", "sigma"): 3, ("baseline", "kappa"): 1, ("level", "x"): 0.5, ("level", "treated"): -0.5}
        start |= {("correction", "mu"): 1.0, ("correction", "b"): 2.0}
        model = fh.fit(with_rates(frame, cumhaz="cumhaz"), "x + treated", start=pd.Series(start), **options)
    mu, b = model.params["correction"]
    time, entry = frame["time"].to_numpy(), frame["start"].to_numpy()
    hazard, cumulative = plain_hazards(model.params, frame, time, "PH")
    before = np.where(entry > 0, plain_hazards(model.params, frame, np.maximum(entry, 1e-9), "PH")[1], 0)
    rate = frame["rate"]
    population = mu * (np.log1p(b * rate * time) - np.log1p(b * rate * entry)) / b
    deaths = frame["dead"] * np.log(mu * rate / (1 + b * rate * time) + hazard)
    assert b > 0.1
    assert model.loglik == pytest.approx((deaths - cumulative + before - population + frame["cumhaz"]).sum())
    with pytest.warns(fh.FitWarning, match="must cover each row alone"):
        with_rates(frame.assign(cumhaz=rate * time), cumhaz="cumhaz")


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([None, 1.0, 2.5]), st.sampled_from([None, (1999, 2001)]))
def test_follow_up_adds_up_to_that_of_the_unsplit(seed, max_time, period):
    whole, pieces = split(registry(40, seed), seed)
    totals = []
    for frame, options in ((pieces, {"id": "id"}), (whole, {})):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fh.FitWarning)
            try:
                cohort = cohort_of(frame, max_time=max_time, period=period, **options)
            except fh.DataError as error:
                totals.append(pd.DataFrame({"said": [str(error).partition(" of ")[0]]}))
                continue
        columns = {"years": cohort.time - cohort.entry, "dead": cohort.event, "expected": cohort.cumhaz}
        totals.append(pd.DataFrame(columns).groupby(cohort.data["id"].to_numpy()).sum())
    pd.testing.assert_frame_equal(*totals)


def test_the_command_keeps_ids_as_they_were_written(tmp_path):
    frame = treated(400)
    frame.assign(id=[f"{'aA'[k % 2]}{k // 2}" for k in frame["id"]]).to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--time=time", "--entry=start", "--event=dead", "--rate=rate", "--id=id", "--formula=x + treated"]
    done = command("fit", tmp_path / "rows.csv", *flags, "--structure=PH", "--baseline=weibull")
    assert done.exit_code == 0, done.stderr
    assert "400 patients" in done.stdout and "first row" in done.stderr and "late entrants" not in done.stderr
