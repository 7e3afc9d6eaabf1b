import json
import pickle
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from support import FORMULA, ROOT, cohort_of, colon, command, fitted, plain_hazards, simulated

import fasthaz as fh
from fasthaz._errors import collecting_warnings
from fasthaz._hazards.registry import smooth_counterpart, specify
from fasthaz._measures import fitted as fitted_module
from fasthaz._measures.check import run

COUNTS = ["deaths", "observed", "expected"]


def crossing(size=3000, seed=1, early=3.0):
    """In arm B the hazard is `early` times arm A's for a year, and then as many times lower."""
    random = np.random.default_rng(seed)
    arm, target = random.choice(["A", "B"], size), random.exponential(size=size) / 0.2
    factor = np.where(arm == "B", early, 1.0)
    disease = np.where(target < factor, target / factor, 1 + (target - factor) * factor)
    time = np.minimum.reduce([disease, random.exponential(50, size), np.full(size, 5.0)])
    return pd.DataFrame({"arm": arm, "time": time, "dead": 1 * (time < 5), "rate": 0.02, "cumhaz": 0.02 * time})


def wrong(frame=None, **options):
    return fh.fit(
        cohort_of(crossing() if frame is None else frame), "arm", structure="PH", baseline="weibull", **options
    )


def test_the_table_is_what_the_formulas_give():
    frame = simulated().assign(entry=lambda d: d["time"] * (d.index % 3) / 4)
    model = fh.fit(cohort_of(frame, entry="entry"), FORMULA)
    table = model.check(by="stage").table
    hazard = plain_hazards(model.params, frame, frame["time"].to_numpy())[0]
    assert table["variable"].unique().tolist() == ["(all)", "agec", "sex", "w", "stage"]
    for row in table.query("variable in ('(all)', 'stage', 'sex')").itertuples():
        those = np.ones(len(frame), bool)
        if row.variable != "(all)":
            those = frame[row.variable].astype(str).str.removesuffix(".0") == row.group
        died = those & (frame["dead"] == 1) & (frame["time"] > row.start) & (frame["time"] <= row.end)
        ends = [np.clip(edge, frame["entry"], frame["time"]).to_numpy() for edge in (row.start, row.end)]
        before, after = (plain_hazards(model.params, frame, np.maximum(end, 1e-100))[1] for end in ends)
        ours = [died.sum(), (hazard / (hazard + frame["rate"]))[died].sum(), (after - before)[those].sum()]
        assert [row.deaths, row.observed, row.expected] == pytest.approx(ours)
    sums = table.groupby("variable")[COUNTS].sum()
    np.testing.assert_allclose(sums, sums.iloc[[0] * len(sums)])
    assert table.query("variable == '(all)'")["deaths"].to_numpy() == pytest.approx(frame["dead"].sum() / 5, rel=0.1)


@pytest.mark.parametrize("how", ["plain", "cluster", "sampling_weights", "data"])
def test_a_true_model_has_a_statistic_near_its_degrees_of_freedom(how):
    ratios, options = [], {how: "g"} if how in ("cluster", "sampling_weights") else {}
    for seed in range(12):
        frame = crossing(1000, seed, early=1.0).assign(g=lambda d: 1 + d.index % 40)
        frame = pd.concat([frame] * 3) if how == "cluster" else frame
        check = wrong(frame, **options).check(data=cohort_of(crossing(3000, 50 + seed, 1.0)) if how == "data" else None)
        ratios.append(check.statistic / check.df)
    assert 0.65 < np.mean(ratios) < 1.4


@pytest.mark.parametrize("options", [{}, {"cluster": "g"}, {"sampling_weights": "g"}, {"robust": True}])
def test_a_wrong_model_fails_and_says_by_how_much(options):
    model = wrong(crossing().assign(g=lambda d: 20 + d.index % 40), **options)
    check = model.check()
    assert not check.passed and check.p_value < 1e-6
    cells = check.table.query("group == 'A'")
    with collecting_warnings():
        errors = model.net_survival(cells["end"], where="arm == 'A'")["estimate"] - np.exp(-0.2 * cells["end"].values)
    np.testing.assert_allclose(cells["survival_error"], errors, atol=0.025)
    for text in (repr(check), repr(model), model._repr_html_(), check._repr_html_()):
        assert "FAILED" in text and "for arm = " in " ".join(text.split()) and "smooth" in text


def test_a_significant_misfit_that_is_too_small_to_matter_passes():
    check = fh.fit(
        cohort_of(crossing(200_000, early=1.01).assign(n=200), weights="n"), "arm", structure="PH", baseline="weibull"
    ).check()
    assert check.p_value < 1e-4 and check.passed
    assert "A misfit can be" in repr(check) and "sample of" in repr(check)


def test_a_sample_finds_what_every_row_does(monkeypatch):
    frame = crossing(40_000, early=1.5)
    whole = wrong(frame).check()
    monkeypatch.setattr(run, "_ROWS_ENOUGH", 15_000)
    monkeypatch.setattr(run, "_DEATHS_ENOUGH", 100)
    some = wrong(frame).check()
    assert "sample of 15,000 rows" in repr(some) and not some.passed
    pd.testing.assert_frame_equal(wrong(frame).check(all_rows=True).table, whole.table)
    np.testing.assert_allclose(some.table["survival_error"], whole.table["survival_error"], atol=0.015)


def test_weights_are_repeated_rows():
    frame = simulated(1000).assign(n=lambda d: 1 + d.index % 3)
    cohorts = cohort_of(frame, weights="n"), cohort_of(frame.loc[frame.index.repeat(frame["n"])])
    first, second = (fh.fit(cohort, FORMULA, structure="PH").check() for cohort in cohorts)
    pd.testing.assert_frame_equal(first.table, second.table, rtol=1e-4, atol=1e-6)
    assert first.statistic == pytest.approx(second.statistic, rel=1e-4)


def test_bands_cut_no_month_in_half():
    frame = crossing(early=1.0).assign(time=lambda d: np.minimum(np.floor(12 * d["time"]), 59))
    check = fh.fit(
        cohort_of(frame, time_unit="months", time_is="completed"), "arm", baseline="weibull", structure="PH"
    ).check()
    months = 12 * check.table["start"]
    np.testing.assert_allclose(months, months.round(), atol=1e-9)
    assert check.passed


def test_overall_survival_counts_every_death():
    frame = crossing()
    check = fh.fit(cohort_of(frame, rate=None), baseline="weibull").check()
    assert check.table["observed"].sum() == frame["dead"].sum() == pytest.approx(check.table["expected"].sum())
    np.testing.assert_allclose(check.table["ratio"], check.table["observed"] / check.table["expected"])
    assert "net survival" not in repr(check)


def test_a_column_that_the_model_lacks():
    model = fh.fit(cohort_of(simulated()), "agec + sex")
    assert model.check().passed
    assert "Add w to the formula" in repr(model.check(by="w"))
    with pytest.raises(fh.DataError, match="by="):
        model.check(by="nothing")


def test_other_patients():
    model, frame = fitted(), simulated(seed=2)
    assert model.check(data=cohort_of(frame)).passed
    assert not model.check(data=cohort_of(frame.assign(time=frame["time"] * 0.6))).passed
    assert model.check(data=cohort_of(simulated())).p_value == pytest.approx(model.check().p_value)
    for data, problem in [(frame, "Cohort"), (cohort_of(frame, rate=None), "with life_table=")]:
        with pytest.raises(fh.DataError, match=problem):
            model.check(data=data)


def test_one_cluster_can_be_checked_alone():
    frame = crossing().assign(site=lambda d: d.index % 4)
    with collecting_warnings():
        assert not wrong(frame, cluster="site").check(data=cohort_of(frame.query("site == 1"))).passed


@pytest.mark.parametrize("options", [{}, {"cluster": "g"}, {"sampling_weights": "g"}])
def test_partitions_give_the_same_check(options):
    frame = crossing(1500).assign(g=lambda d: 1 + d.index % 40).sort_values("arm", ignore_index=True)
    data = dd.from_pandas(frame.assign(k=frame.index), npartitions=3)
    with dask.config.set(scheduler="sync"):  # The first partition is left empty.
        spread = wrong(data[data["k"] >= 500], **options).check()
    whole = wrong(frame[500:], **options).check()
    pd.testing.assert_frame_equal(spread.table, whole.table, rtol=1e-5)
    assert spread.statistic == pytest.approx(whole.statistic, rel=1e-5)


def test_a_fit_at_a_boundary_and_a_corrected_one():
    random = np.random.default_rng(0)
    x = random.normal(size=3000)
    time = np.exp(-0.3 * x) / random.exponential(size=3000) ** 1.2  # Fréchet.
    frame = pd.DataFrame({"x": x, "time": np.minimum(time, 5), "dead": time < 5})
    with collecting_warnings():
        limit = fh.fit(cohort_of(frame, rate=None), "x", structure="AFT")
        understated = simulated(6000).assign(rate=lambda d: d["rate"] / 3, cumhaz=lambda d: d["cumhaz"] / 3)
        corrected = fh.fit(cohort_of(understated, cumhaz="cumhaz"), FORMULA, correction="constant")
    assert limit.at_boundary and limit.check().p_value > 0.05 and corrected.check().p_value > 0.01
    assert corrected.check().table.query("variable == '(all)'")["observed"].sum() == pytest.approx(
        understated["cause"].sum(), rel=0.1
    )


def test_rare_levels_are_pooled():
    frame = crossing().assign(site=lambda d: np.where(d.index < 3, "rare", (d.index % 30).astype(str)))
    groups = wrong(frame).check(by="site").table.query("variable == 'site'")["group"].unique()
    assert len(groups) == 12 and groups[-1] == "(other)" and "rare" not in groups


def test_too_few_deaths_are_not_tested():
    check = fh.fit(cohort_of(crossing(30), rate=None), baseline="weibull").check()
    assert check.passed and np.isnan(check.p_value) and "not tested" in repr(check)


def test_the_first_averaged_measure_warns_once():
    model = wrong()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.predict(pd.DataFrame({"arm": ["A"]}), [1])
        with pytest.warns(fh.FitWarning, match="fails its check.*too (high|low) for arm") as raised:
            model.restricted_mean([1])
        pickle.loads(pickle.dumps(model)).net_survival([1])
        model.net_survival([1])
        fitted().net_survival([1])
    assert [warning.filename for warning in raised] == [__file__] and model.warnings == []
    fits = fh.fit_by_group(cohort_of(crossing().assign(site="x")), "arm", by="site", structure="PH", baseline="weibull")
    with pytest.warns(fh.FitWarning, match="In group x: The model fails"):
        fits.net_survival([1])


def test_fits_and_studies_do_not_pay_for_it(monkeypatch):
    monkeypatch.setattr(fitted_module, "run_check", None)
    model = wrong()
    with collecting_warnings():
        assert len(fh.compare([model])) == 1 and len(model.explained_by_variable()) == 4
    assert len(fh.simulation_study("PH", 500, replicates=2, workers=1, seed=1).fits) == 2


def test_a_saved_model_keeps_the_verdict(tmp_path):
    model, path = wrong(), tmp_path / "m.json"
    model.save(path)
    loaded = fh.load(path)
    assert (loaded.check().passed, loaded.check().p_value) == (False, model.check().p_value)
    with pytest.warns(fh.FitWarning, match="fails its check"):
        loaded.net_survival([1], data=crossing())
    pd.testing.assert_frame_equal(loaded.check(data=cohort_of(crossing())).table, model.check().table)
    with pytest.raises(fh.DataError, match="no table"):
        _ = loaded.check().table
    with collecting_warnings():
        model.save(path, min_count=3000)
    assert json.loads(path.read_text("utf-8"))["model"]["check"]["misfits"] == []


def test_a_file_of_the_first_format_has_no_verdict():
    model = fh.load(ROOT / "tests" / "saved_models" / "version-1" / "chosen.json")
    assert "saved without one" in repr(model)
    with pytest.raises(fh.DataError, match="data="):
        model.check()


def test_a_verdict_in_the_second_format_still_opens():
    check = fh.load(ROOT / "tests" / "saved_models" / "version-2" / "failed-check.json").check()
    assert not check.passed and check.p_value < 1e-6 and "for arm = " in " ".join(repr(check).split())


def test_the_smooth_counterpart_takes_each_variable_once():
    asked = specify("I(age - 70) + sex * stage", time_formula="age + stage + grade", correction="constant")
    smooth = smooth_counterpart(asked)
    assert (smooth.formula, smooth.correction) == ("age + stage + grade + sex + sex:stage", "constant")
    assert smooth_counterpart(smooth) is None


def test_the_commands_name_the_smooth_baseline(tmp_path):
    crossing().to_csv(file := tmp_path / "patients.csv", index=False)
    flags = [file, "--time=time", "--event=dead", "--rate=rate", "--formula=arm", "--baseline=weibull"]
    for arguments in (
        ["fit", *flags, "--save", tmp_path / "m.json"],
        ["explain", *flags],
        ["predict", tmp_path / "m.json", file, "--average"],
    ):
        result = command(*arguments)
        assert result.exit_code == 0 and "FAILED" in result.stdout and "--baseline smooth" in result.stdout
        assert "baseline=" not in result.stdout + result.stderr


def test_the_plot():
    model = wrong(crossing().replace({"arm": {"B": "$B^$"}}))
    first = model.check().table.iloc[0]
    assert fh.plot.check(model).texts[0].get_text() == f"{first.observed:.0f} / {first.expected:.0f}"
    assert len(fh.plot.check(model.check(), min_count=200).texts) == (model.check().table["deaths"] >= 200).sum()
    ax = fh.plot.check(model, by="arm")
    ax.figure.canvas.draw()
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), model.check().table.query("group == 'A'")["ratio"])


def test_gh_fails_on_the_colon_data_by_as_much_as_pohar_perme_says():
    cohort = colon()
    model = fh.fit(cohort, "I(age - 70) + sex + stage")
    cells = model.check().table.query("variable == 'stage' and end < 5")
    times = cells["end"].unique()
    gaps = model.net_survival(times, by="stage")["estimate"] - fh.pohar_perme(cohort, times, by="stage")["estimate"]
    assert not model.check().passed and np.abs(gaps).max() > 0.04
    np.testing.assert_allclose(cells["survival_error"], gaps, atol=0.012)


def test_the_smooth_model_passes_on_the_colon_data():
    assert fh.fit(colon(), "age + sex + stage", baseline="smooth").check().passed
