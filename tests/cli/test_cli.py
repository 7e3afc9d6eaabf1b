import itertools
import json
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from support import DATED_FLAGS, FORMULA, command, dated_cohort, fitted, python, registry, simulated

import fasthaz as fh
from fasthaz import _cli
from fasthaz._hazards.piecewise.options import Piecewise

FLAGS = ["--time", "time", "--event", "dead", "--rate", "rate"]


@pytest.fixture
def file(tmp_path):
    simulated().assign(note=lambda d: d["stage"].replace({"I": "=1+1"})).to_csv(tmp_path / "patients.csv", index=False)
    return tmp_path / "patients.csv"


def test_fit_prints_and_writes_the_best_model(file, tmp_path):
    result = command("fit", file, *FLAGS, "--formula", FORMULA, "--times", "1,4", "-o", tmp_path / "out.json")
    assert f"AIC {fitted().aic:.2f}" in result.stdout
    tables = json.loads((tmp_path / "out.json").read_text())
    assert {row["model"] for row in tables["comparison"]} == {"PH", "AH", "AFT", "GH"}
    pd.testing.assert_frame_equal(pd.DataFrame(tables["net_survival"]), fitted().net_survival([1, 4]))


def test_labels_stay_text_in_a_csv(file, tmp_path):
    command("fit", file, *FLAGS, "--by", "note", "--times", "1", "-o", tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["note"].tolist() == ["'=1+1", "II", "III"]
    assert len(pd.read_csv(tmp_path / "out-parameters.csv")) == 3


def test_errors_speak_of_flags_and_show_no_traceback(file):
    for extra, message in [
        (["--time-unit", "day"], "--time-unit 'day' is not known"),
        (["--event", "stage"], "List those in --dead"),
        (["--output", file], "one of the input files"),
        (["--times", "soon"], "takes numbers"),
    ]:
        result = command("fit", file, *FLAGS, *extra)
        assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert "Did you mean 'patients.csv'" in command("fit", file.with_name("patient.csv"), *FLAGS).stderr


def test_saving_warns_of_small_levels(file, tmp_path):
    flags = ["--formula", "stage", "--structure", "PH", "--save", tmp_path / "m.json", "--min-count", "2000"]
    assert "stage = II" in command("fit", file, *FLAGS, *flags).stderr


def test_arguments_are_not_expanded_as_paths_on_windows(monkeypatch):
    seen = []
    monkeypatch.setattr(_cli, "app", seen.append)  # Click expands only those that it fetches for itself.
    monkeypatch.setattr(_cli, "gc", Mock())
    monkeypatch.setattr("sys.argv", ["fasthaz", "fit", "--formula", "~age*sex"])
    _cli.main()
    assert seen == [["fit", "--formula", "~age*sex"]]


def test_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = command("demo")
    assert "model: GH" in result.stdout
    assert "Net survival" in result.stdout
    assert "Warning" not in result.stderr
    assert "Explained variation" in (tmp_path / "fasthaz-demo.html").read_text("utf-8")


def test_the_first_run_says_that_it_is_compiling(tmp_path):
    code = """
import contextlib, fasthaz as fh
from fasthaz._cli.console import reporting
with contextlib.redirect_stderr(sys.stdout), reporting(set()):
    fh.ew.hazard(1, 1, 1, 1)"""
    first, second = (python(code, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert ("compiling" in first, second) == (True, "")


def test_help_imports_nothing_heavy():
    assert python("import fasthaz._cli; print({'numba', 'numpy', 'pandas'} & set(sys.modules))").strip() == "set()"


PLAIN = ["--structure=PH", "--baseline=weibull"]


@pytest.fixture
def dated(tmp_path):
    registry(700).to_csv(tmp_path / "dated.csv", index=False)
    return tmp_path / "dated.csv"


def tables_of(folder, *arguments):
    result = command(*arguments, "-o", folder / "out.json")
    assert result.exit_code == 0, result.stderr
    return {name: pd.DataFrame(rows) for name, rows in json.loads((folder / "out.json").read_text()).items()}


def assert_same_numbers(table, expected):
    columns = [name for name in ("estimate", "lower", "upper", "p_value") if name in expected]
    np.testing.assert_allclose(table[columns].to_numpy(float), expected[columns].to_numpy(float), rtol=1e-6)


def test_scenarios_and_contrasts_of_any_measure(dated, tmp_path):
    model = fh.fit(dated_cohort(registry(700)), "age + stage", structure="PH", baseline="weibull")
    options = {"scenarios": {"early": fh.Scenario({"stage": "I"}, where="stage == 'III'")}}
    options["scenarios"]["late"] = fh.Scenario(where="stage == 'III'")
    options["contrasts"] = {"gain": "late - early"}
    flags = ["--scenario=early: stage=I; where stage == 'III'", "--scenario=late: where stage == 'III'"]
    flags += ["--contrast=gain = late - early", "--times=5"]
    fitting = ["fit", dated, *DATED_FLAGS, *PLAIN, "--formula=age + stage", "--save", tmp_path / "m.json"]
    tables = tables_of(tmp_path, *fitting, *flags, "--measure=life-years-lost", "--exponentiate")
    expected = model.life_years_lost([5], **options)
    assert_same_numbers(tables["life_years_lost"], expected)
    np.testing.assert_allclose(tables["ratios"]["estimate"], np.exp(model.params["level"]))

    # New patients need no follow-up.
    new = registry(700)[["age", "sex", "stage", "dx"]]
    new.to_csv(tmp_path / "new.csv", index=False)
    predicting = ["predict", tmp_path / "m.json", tmp_path / "new.csv", "--life-table=us"]
    average = tables_of(tmp_path, *predicting, *flags, "--kind=life_years_lost", "--average")
    assert_same_numbers(average["predictions"], expected)
    each = tables_of(tmp_path, *predicting, "--kind=life_expectancy", "--cured-after=8", "--id=stage")["predictions"]
    assert_same_numbers(each, model.predict(new, kind="life_expectancy", cured_after=8))
    assert (each["id"] == new["stage"][each["row"] - 1].to_numpy()).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--measure=life_expectancy", "--times=5"], "--times does not apply"),
        (["--measure=restricted_mean", "--given=1"], "--given does not apply"),
        (["--measure=survival_quantile"], "takes its probabilities from --times"),
        (["--measure=net_survial"], "Did you mean 'net_survival'"),
        (["--scenario=stage=I"], "a name and a colon"),
        (["--for-each=sex", "--impute"], "does not work with --impute"),
    ],
)
def test_flags_that_would_be_ignored_are_refused_before_the_file_is_read(flags, message):
    result = command("fit", "absent.csv", *FLAGS, *flags)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


def test_fits_by_group_are_printed_saved_explained_and_applied(dated, tmp_path):
    fits = fh.fit_by_group(dated_cohort(registry(700)), "stage", by="sex", structure="PH", baseline="weibull")
    flags = [dated, *DATED_FLAGS, *PLAIN, "--formula=stage", "--for-each=sex", "--times=2"]
    tables = tables_of(tmp_path, "fit", *flags, "--save", tmp_path / "m.json")
    assert_same_numbers(tables["net_survival"], fits.net_survival([2]))
    assert tables["comparison"]["sex"].tolist() == ["Female", "Male"]
    assert_same_numbers(tables_of(tmp_path, "explain", *flags)["explained"], fits.explained_variation().summary())
    predicted = tables_of(tmp_path, "predict", tmp_path / "m.json", dated, "--times=2", "--id=sex")["predictions"]
    assert_same_numbers(predicted, fits.predict(registry(700), [2]))
    assert (predicted["id"] == predicted["sex"]).all()


def test_an_imputed_average_is_saved_and_applied(tmp_path):
    frame = registry(500)
    frame.assign(stage=frame["stage"].mask(frame.index % 6 == 0)).to_csv(tmp_path / "holed.csv", index=False)
    frame[["stage"]].dropna().drop_duplicates().sort_values("stage").to_csv(tmp_path / "new.csv", index=False)
    flags = ["--formula=stage", "--structure=PH", "--baseline=weibull,loglogistic", "--impute", "--draws=2"]
    flags += ["--averaged", "--by=stage", "--times=2", "--save", tmp_path / "m.json"]
    by_stage = tables_of(tmp_path, "fit", tmp_path / "holed.csv", *DATED_FLAGS, *flags)["net_survival"]
    predicted = tables_of(tmp_path, "predict", tmp_path / "m.json", tmp_path / "new.csv", "--times=2")["predictions"]
    assert_same_numbers(predicted, by_stage)


def test_a_switched_off_compiler_gives_a_message_and_no_traceback(tmp_path):
    code = "from typer.testing import CliRunner\nfrom fasthaz._cli import app\n"
    code += "done = CliRunner().invoke(app, ['demo'], catch_exceptions=False)\nprint(done.exit_code, done.stderr)"
    assert python(code, cwd=tmp_path, NUMBA_DISABLE_JIT="1").startswith("2 Error: Numba's compiler is switched off")


def test_the_actuarial_table_and_standardised_ederer(dated, tmp_path):
    cohort, options = dated_cohort(registry(700)), {"by": "sex", "standard": {50: 0.5, 75: 0.5}}
    flags = [dated, *DATED_FLAGS, "--by=sex", "--standard=50=0.5,75=0.5"]
    table = tables_of(tmp_path, "actuarial", *flags, "--breaks=0,0.5,1,3")["actuarial"]
    assert_same_numbers(table, fh.actuarial(cohort, [0, 0.5, 1, 3], **options))
    table = tables_of(tmp_path, "netsurv", *flags, "--method=ederer2", "--given=1", "--times=3")["ederer2"]
    assert_same_numbers(table, fh.ederer2(cohort, [3], given=1, **options))
    assert tables_of(tmp_path, "actuarial", dated, *DATED_FLAGS)["actuarial"]["end"].tolist() == list(range(1, 9))


def test_a_life_table_from_counts_is_read_back(dated, tmp_path):
    counts = pd.DataFrame(itertools.product(["Male", "Female"], range(40, 110)), columns=["sex", "age"])
    counts = counts.assign(people=5000, died=(5000 * np.exp(0.09 * counts["age"] - 10)).round().clip(1))
    counts.to_csv(tmp_path / "counts.csv", index=False)
    flags = ["--deaths=died", "--population=people", "--raw", "-o", tmp_path / "table.csv"]
    assert command("life-table", tmp_path / "counts.csv", *flags).exit_code == 0
    written = pd.read_csv(tmp_path / "table.csv").query("age >= 40")
    np.testing.assert_allclose(np.sort(written["rate"]), np.sort(counts["died"] / 5000))
    table = tables_of(
        tmp_path, "netsurv", dated, *DATED_FLAGS[:-1], "--life-table", tmp_path / "table.csv", "--times=2"
    )
    life_table = fh.LifeTable(counts[["sex", "age"]].assign(rate=counts["died"] / 5000))
    assert_same_numbers(table["net_survival"], fh.pohar_perme(dated_cohort(registry(700), life_table=life_table), [2]))


def test_cross_validated_explained_variation_against_another_formula(dated, tmp_path):
    cohort = dated_cohort(registry(700))
    models = {
        formula: fh.fit(cohort, formula, structure="PH", baseline="weibull") for formula in ("sex", "sex + stage")
    }
    flags = ["--formula=sex + stage", "--against=sex", "--folds=3", "--seed=4"]
    tables = tables_of(tmp_path, "explain", dated, *DATED_FLAGS, *PLAIN, *flags)
    expected = fh.compare_explained(models, folds=3, seed=4)
    assert_same_numbers(tables["explained"], expected[1:])
    np.testing.assert_allclose(tables["comparison"]["difference_lower"][1], expected["difference_lower"].iloc[1])


def test_predict_keeps_the_numbers_of_the_rows_that_a_filter_chooses(dated, tmp_path):
    frame = registry(700)
    fh.fit(dated_cohort(frame), "age", structure="PH", baseline="weibull").save(tmp_path / "m.json")
    table = tables_of(tmp_path, "predict", tmp_path / "m.json", dated, "--subset=age > 93", "--id=age", "--times=1")
    assert table["predictions"]["row"].tolist() == (frame.index[frame["age"] > 93] + 1).tolist()
    assert table["predictions"]["id"].astype(int).tolist() == frame.query("age > 93")["age"].tolist()


def test_causes_of_death_without_a_model_and_with_one(tmp_path):
    frame = simulated(600).assign(why=lambda d: d["cause"].map({1: "cancer", 0: "other"}).where(d["dead"] == 1))
    frame.to_csv(tmp_path / "a.csv", index=False)
    cohort = fh.Cohort(frame, time="time", event="dead")
    flags = ["causes", tmp_path / "a.csv", "--time=time", "--event=dead", "--cause=why", "--by=sex", "--times=2"]
    expected = fh.cumulative_incidence(cohort, [2], cause="why", by="sex")
    assert_same_numbers(tables_of(tmp_path, *flags)["cumulative_incidence"], expected)
    assert "needs a model" in command(*flags, "--scenario=all:").stderr

    fits = fh.fit_causes(cohort, "agec + sex", cause="why", structure="PH", baseline="weibull")
    tables = tables_of(tmp_path, *flags, *PLAIN, "--formula=agec + sex", "--save", tmp_path / "m.json")
    assert_same_numbers(tables["cumulative_incidence"], fits.cumulative_incidence([2], by="sex"))
    assert_same_numbers(tables["life_years_lost"], fits.life_years_lost([2], by="sex"))
    predicting = ["predict", tmp_path / "m.json", tmp_path / "a.csv", "--times=2"]
    assert_same_numbers(tables_of(tmp_path, *predicting, "--by=sex")["predictions"], tables["cumulative_incidence"])
    assert_same_numbers(tables_of(tmp_path, *predicting)["predictions"], fits.predict(frame, [2]))
    with pytest.raises(fh.DataError, match="no one cause's model gives"):
        fh.report(fits, tmp_path / "r.html")


def test_a_piecewise_baseline(dated, tmp_path):
    model = fh.fit(dated_cohort(registry(700)), "stage", baseline=Piecewise([1, 3], time_varying=["stage"]))
    flags = ["fit", dated, *DATED_FLAGS, "--formula=stage"]
    tables = tables_of(tmp_path, *flags, "--breaks=1,3", "--time-varying=stage")
    assert_same_numbers(tables["parameters"], model.summary())
    assert "needs its inner breaks" in command(*flags, "--baseline=piecewise").stderr
    assert "Leave out --df" in command(*flags, "--breaks=1", "--df=3").stderr
