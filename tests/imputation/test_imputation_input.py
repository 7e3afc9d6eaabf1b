"""Refusals, warnings, the commands and the report."""

import json
import signal

import numpy as np
import pandas as pd
import pytest
from holed import PLAIN, imputed, imputed_from, patients, values
from support import DATED_FLAGS, command, dated_cohort

import fasthaz as fh
from fasthaz._imputation.chain import Chain
from fasthaz._report import page

IMPUTE = ["--impute", "--unknown", "stage=Unknown", "--draws", "2"]
MODEL = ["--formula", "age + stage", "--baseline", "weibull", "--structure", "PH"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": {"dead": 0}}, "'dead' cannot be imputed. The outcome"),
        ({"missing": {"exit": 0}}, "'exit' cannot be imputed. The outcome"),
        ({"missing": {"age": 95}}, "'age' cannot be imputed. The population's death rates"),
        ({"missing": {"sex": "Male"}}, "'sex' cannot be imputed. The population's death rates"),
        ({"missing": {"stage": ["I", "II", "III", "Unknown"]}}, "missing for every patient"),
        ({"frame": patients().assign(size=np.nan), "auxiliary": "size"}, "'size' is missing for every patient"),
        ({"frame": patients().assign(stage=np.nan)}, "missing for every patient"),
        ({"missing": {"stage": "Unknwon"}}, "Did you mean 'Unknown'"),
        ({"missing": "Unknown"}, "Give it by column"),
        ({"formula": "age"}, "'stage', which is not in the model"),
        ({"auxiliary": "dead"}, "Name only covariates"),
        ({"odds": {"stage": {"IV": 2}}}, "not a level of 'stage'"),
        ({"odds": {"stage": {"I": 0}}}, "above 0"),
        ({"odds": {"age": {70: 2}}}, "is not imputed"),
        ({"draws": 1}, "2 or more"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(fh.DataError, match=message):
        imputed_from(**options)


def test_blanks_labels_and_codes_mean_the_same():
    stage = patients()["stage"]
    blank = imputed_from(patients().assign(stage=stage.mask(stage == "Unknown")), missing=None)
    assert (values(blank) == values(imputed())).all()
    coded = patients().assign(stage=stage.map({"I": 1, "II": 2, "III": 3, "Unknown": 9}))
    drawn = values(imputed_from(coded, "age + C(stage)", missing={"stage": 9}))
    assert (np.array(["", "I", "II", "III"])[drawn] == values(imputed())).all()


def test_warnings_of_what_the_imputations_did_not_know():
    with pytest.warns(fh.FitWarning, match="'Unknown' is taken as a level"):
        imputed_from(missing=None)
    with pytest.warns(fh.FitWarning, match="drawn without age"):
        imputed_from(formula="stage")
    assert imputed_from(patients().assign(old=patients()["age"] > 72), "old + stage").variables == ["stage"]
    for analysis in (
        lambda: imputed().pohar_perme([1], by=["stage", "sex"]),
        lambda: imputed().fit("stage + sex", **PLAIN),
    ):
        with pytest.warns(fh.FitWarning, match="drawn without 'sex'"):
            analysis()


@pytest.mark.parametrize("blanks", [45, 46])
def test_leaving_out_over_a_twentieth_names_the_remedy(blanks):
    frame = patients().assign(stage=patients()["stage"].mask(np.arange(900) < blanks))
    with pytest.warns(fh.FitWarning, match=f"{blanks} rows left out") as caught:
        fh.fit(dated_cohort(frame), "stage", **PLAIN)
    assert ("fh.impute" in str(caught[0].message)) == (blanks > 45)


@pytest.fixture
def run(tmp_path):
    patients().assign(grade=[1, 2, 3, None] * 225).to_csv(tmp_path / "patients.csv", index=False)
    return lambda name, *flags: command(name, tmp_path / "patients.csv", *DATED_FLAGS, *flags)


def test_the_commands_give_pythons_results(run, tmp_path):
    def tables(name, *flags):
        result = run(name, *IMPUTE, *flags, "--times", "2", "-o", tmp_path / f"{name}.json")
        assert (result.exit_code, "Imputing" in result.stderr) == (0, True), result.stderr
        return {key: pd.DataFrame(rows) for key, rows in json.loads((tmp_path / f"{name}.json").read_text()).items()}

    options = {"auxiliary": ["age", "sex"], "draws": 2, "seed": 0, "baseline": "smooth", "structure": None}
    pooled = imputed_from(**options).fit(**PLAIN)
    shifted = imputed_from(formula="stage", **options | {"seed": 5, "odds": {"stage": {"III": 2}}})
    for found, expected in [
        (tables("fit", *MODEL, "--by", "stage")["net_survival"], pooled.net_survival([2], by="stage")),
        (tables("explain", *MODEL)["explained"], pooled.explained_variation().summary()),
        (
            tables("netsurv", "--by", "stage", "--seed", "5", "--odds", "stage:III=2")["net_survival"],
            shifted.pohar_perme([2], by="stage"),
        ),
    ]:
        np.testing.assert_allclose(*(one[["estimate", "lower", "monte_carlo_error"]] for one in (found, expected)))


def test_the_commands_speak_of_flags(run):
    for flags, message in [
        (["netsurv", "--draws", "5"], "--draws shapes the imputations, so it needs --impute"),
        (["netsurv", "--impute"], "Give --by"),
        (["netsurv", "--by", "stage", "--impute"], "give --unknown stage=Unknown."),
        (["netsurv", "--by", "stage", "--impute", "--unknown", "stage=X"], "--unknown names 'X'"),
        (["netsurv", "--by", "stage", "--impute", "--unknown", "Unknown"], "takes a column and its labels"),
        (["netsurv", "--by", "stage", *IMPUTE, "--odds", "III=2"], "takes a column, a level and a factor"),
        (["fit", *MODEL, "--formula", "grade"], "--impute keeps them"),
    ]:
        assert message in run(*flags).stderr


def test_the_report_pools_and_withholds(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "_picture", lambda *_: "")  # They are the first fit's, and slow to draw.
    frame = patients().assign(site=np.where(np.arange(900) % 2, "<b>left", "right"))
    frame.loc[:2, "site"] = None
    result = imputed_from(frame, "age + stage + site", draws=2)
    model = result.fit(**PLAIN)
    fh.report(model, tmp_path / "r.html", times=[2], by="stage", workbook=tmp_path / "r.xlsx")
    sheets, text = pd.read_excel(tmp_path / "r.xlsx", None, engine="openpyxl"), (tmp_path / "r.html").read_text("utf-8")
    by_group = sheets["survival_by_group"]
    np.testing.assert_allclose(by_group["model"], model.net_survival([2], by="stage")["estimate"])
    np.testing.assert_allclose(by_group["Pohar-Perme"], result.pohar_perme([2], by="stage")["estimate"])
    np.testing.assert_allclose(sheets["parameters"]["std_error"], model.summary()["std_error"])
    assert set(sheets["imputed_shares"]["variable"]) == {"stage"}
    assert "site is missing for fewer than 5 patients</li>" in text
    assert "first imputation alone" in text
    assert "<b>" not in text


def test_an_interrupt_stops_the_chain_at_once_and_leaves_no_trace(monkeypatch, capsys):
    advance = Chain.advance
    rounds = []

    def interrupted(chain, random):
        rounds.append(chain)
        if len(rounds) == 3:
            signal.raise_signal(signal.SIGINT)
        advance(chain, random)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Chain, "advance", interrupted)
        imputed_from(progress=True)
    assert len(rounds) == 3
    assert "Burning in" in capsys.readouterr().err
    assert (values(imputed_from()) == values(imputed())).all()
