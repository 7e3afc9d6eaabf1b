"""Plots, the report and the workbook: the right numbers, and users' text as text."""

import base64
import re
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import FORMULA, cohort_of, command, dated_cohort, fitted, registry, simulated
from test_check import crossing, wrong

import fasthaz as fh
from fasthaz._errors import collecting_warnings
from fasthaz._model.model import fitted_of
from fasthaz._report import corrections
from fasthaz._report.disclosure import UNCHECKED_MESSAGE

HOSTILE = {"I": "<script>alert(1)</script>", "II": '=HYPERLINK("x")', "III": r"_$\frac{$ & {=1}"}
PATTERNS = pd.DataFrame({"agec": [-10.0, 10.0], "sex": 1, "w": 0})


def new_axes():
    return Figure().subplots()


@pytest.mark.parametrize("kind", ["hazard", "survival"])
def test_curves_for_patterns(kind):
    ax = new_axes()
    assert getattr(fh.plot, kind)(fitted(), PATTERNS, [1, 2], ax=ax) is ax
    np.testing.assert_allclose(
        [line.get_ydata() for line in ax.lines],
        fitted().predict(PATTERNS, [1, 2], kind=kind)["estimate"].to_numpy().reshape(2, 2),
    )
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["agec = -10", "agec = 10"]
    assert ("years" in ax.get_xlabel(), len(ax.collections)) == (True, 2)


def test_a_sound_model_lies_on_its_checks():
    model = fh.fit(fh.simulate("GH", 60_000, seed=1), FORMULA)
    free, own = fh.plot.survival_check(model, ax=new_axes()).lines
    np.testing.assert_allclose(own.get_ydata(), free.get_ydata(), atol=0.006)
    (line,), pieces = fh.plot.hazard_check(model, ax=new_axes()).lines, fh.piecewise_hazard(fitted_of(model).cohort)[1:]
    assert (
        np.mean(((np.interp(pieces["time"], *line.get_data()) - pieces["estimate"]) / pieces["std_error"]) ** 2) < 2.5
    )


def test_the_other_plots_draw_their_numbers():
    ax = fh.plot.coefficients(fitted(), ax=new_axes())
    np.testing.assert_allclose(ax.containers[1].lines[0].get_xdata().astype(float), fitted().params["level"])
    results = {"full": fitted(), "age": fh.fit(fitted_of(fitted()).cohort, "agec").explained_variation()}
    assert fh.plot.explained(results, ax=new_axes()).lines[0].get_ydata()[-1] == pytest.approx(
        fitted().explained_variation().estimate
    )
    assert (
        fh.plot.local_explained(results, ax=new_axes()).lines[1].get_ydata()[0] == results["age"].local()["smoothed"][0]
    )
    frail = fh.fit(fh.simulate("PH", 30_000, mismatch="wide", seed=2), FORMULA, structure="PH", correction="frailty")
    x, density = fh.plot.frailty(frail, ax=new_axes()).lines[0].get_data()
    assert density[x >= 1].sum() * x[0] == pytest.approx(frail.frailty_above_one - 0.01, abs=0.015)
    truth = fh.plot.study(fh.simulation_study("GH", 3000, replicates=3, progress=False), ax=new_axes()).lines[-1]
    np.testing.assert_allclose(truth.get_ydata(), fh.ew.hazard(truth.get_xdata(), 1.75, 0.6, 2.5))


def test_the_report_keeps_text_as_text_and_patients_out(tmp_path, monkeypatch):
    frame = registry(1500).assign(
        name=lambda d: [f"Patient{k}" for k in d.index], stage=lambda d: d["stage"].map(HOSTILE)
    )
    frame.loc[:2, "stage"], frame.loc[3, "exit"] = "rare", frame.loc[3, "dx"]
    frame.rename(columns={"stage": "<b>stage</b>"}).to_csv(tmp_path / "a.csv", index=False)
    flags = (
        "--diagnosis dx --exit exit --age age --event dead --life-table us --by <b>stage</b> --structure PH "
        "--baseline weibull"
    )
    files = ["-o", tmp_path / "r.html", "--workbook", tmp_path / "r.xlsx"]
    monkeypatch.setattr("sys.argv", ["fasthaz", "report", str(tmp_path / "a.csv"), f"--output={tmp_path / 'r.html'}"])
    result = command("report", tmp_path / "a.csv", *flags.split(), "--formula", "age + `<b>stage</b>`", *files)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert not re.search(r"<script|<b>|Patient\d|https?:", page)
    assert str(tmp_path) not in page and UNCHECKED_MESSAGE not in page
    for expected in (
        "&lt;script&gt;",
        "Pohar-Perme",
        "frailty (M3)",
        "RE_w",
        "fasthaz report a.csv --output=r.html",
        "at time zero",
        "1 group of fewer than 5",
        fh.__version__,
    ):
        assert expected in page
    assert page.count("<li>") >= result.stderr.count("Warning:") > 1
    pictures = [ElementTree.fromstring(base64.b64decode(code)) for code in re.findall(r"base64,([^\"]+)", page)]
    assert len(pictures) == 7
    assert set(HOSTILE.values()) <= {text.strip() for text in pictures[0].itertext()}
    cells = [cell for sheet in openpyxl.load_workbook(tmp_path / "r.xlsx") for row in sheet for cell in row]
    assert {cell.data_type for cell in cells} <= {"s", "n", "b"}
    assert set(HOSTILE.values()) <= {cell.value for cell in cells}


@pytest.mark.parametrize(("options", "expected"), [({}, "Not checked"), ({"rate": None}, "Kaplan-Meier")])
def test_reports_without_a_life_table(options, expected, tmp_path):
    fh.report(fh.fit(cohort_of(simulated(), **options), "agec", structure="PH"), tmp_path / "r.html")
    assert expected in (tmp_path / "r.html").read_text("utf-8")


def test_results_are_tables_in_a_notebook():
    cohort = dated_cohort(registry(1500).assign(stage=lambda d: d["stage"].map(HOSTILE)))
    model = fh.fit(cohort, "stage", structure="PH", baseline="weibull")
    for result in (cohort, model, model.explained_variation()):
        assert "<table" in result._repr_html_()
        assert "<script" not in result._repr_html_()


def test_a_period_report_by_groups_that_it_partly_lacks(tmp_path):
    frame = registry(5000).assign(model=lambda d: d["dx"].dt.year)
    fit = fh.fit(dated_cohort(frame, period=(2003, 2004)), "stage + model", structure="AFT", baseline="weibull")
    with pytest.warns(fh.FitWarning):
        fh.report(fit, tmp_path / "a.html", by="model", times=[1], workbook=tmp_path / "a.xlsx")
    assert pd.read_excel(tmp_path / "a.xlsx", "survival_by_group", engine="openpyxl")["model"].tolist() == [2003, 2004]
    assert "8 groups of fewer than 5 patients diagnosed in the period" in (tmp_path / "a.html").read_text("utf-8")


def test_a_model_that_fails_gives_way_to_the_smooth_one(tmp_path):
    frame = crossing()
    frame.loc[frame.index[frame["dead"] == 1][:3], "arm"] = "Secret"
    model = wrong(frame)
    with collecting_warnings() as raised:
        fh.report(model, tmp_path / "r.html", times=[1], by="arm", workbook=tmp_path / "r.xlsx")
    page, sheets = (tmp_path / "r.html").read_text("utf-8"), pd.read_excel(tmp_path / "r.xlsx", None, engine="openpyxl")
    answer = re.search(r'class="answer">(.*?)<', page)[1]
    assert answer.startswith(f"Net survival at 1 year is {sheets['survival']['model'][0]:.1%}")
    assert answer.endswith("by the smooth model.") and "no warnings" not in page
    assert page.index("Trust the smooth") < page.index("<h2>Rejected model") < page.index("Check of fit: FAILED")
    np.testing.assert_allclose(sheets["survival_by_group"]["model"], sheets["smooth_survival_by_group"]["smooth model"])
    assert sum("fails its check" in note for note in raised) == 1 and "FAILED" in sheets["warnings"]["warning"][0]
    beside, truth = sheets["smooth_survival_by_group"], np.exp([-0.2, -0.6])
    assert np.abs(beside["smooth model"] - truth).max() < 0.04 < np.abs(beside["chosen model"] - truth).min()
    pictures = "".join(base64.b64decode(code).decode() for code in re.findall(r"base64,([^\"]+)", page))
    assert "Secret" not in page + pictures + "".join(sheet.to_csv() for sheet in sheets.values())


@pytest.fixture
def without_pictures(monkeypatch):
    monkeypatch.setattr("fasthaz._report.page._picture", lambda _: "")  # Drawing is most of a small report's time.


def report_of(model, folder, **options):
    with collecting_warnings():
        fh.report(model, folder / "r.html", workbook=folder / "r.xlsx", **options)
    return (folder / "r.html").read_text("utf-8"), pd.read_excel(folder / "r.xlsx", None, engine="calamine")


def test_when_no_model_fits_the_answer_is_the_model_free_estimate(tmp_path, without_pictures, monkeypatch):
    monkeypatch.setattr("fasthaz._report.analysis._smooth_model", lambda _: None)
    cohort = cohort_of(crossing(), rate=None)
    with collecting_warnings():
        model = fh.fit(cohort, "arm", structure="PH", baseline="weibull")
    page, sheets = report_of(model, tmp_path, times=[1])
    estimate = fh.kaplan_meier(cohort, [1])["estimate"].item()
    assert sheets["summary"]["summary"][0].startswith(f"Overall survival at 1 year is {estimate:.1%}")
    assert "by the Kaplan-Meier estimate" in page and "No model here can be trusted" in page


def test_a_report_on_an_average_of_models(tmp_path, without_pictures):
    with collecting_warnings():
        model = fh.fit(dated_cohort(registry(800)), "stage", structure="PH", baseline="weibull", correction="auto")
    expected = model.averaged().net_survival([2], by="stage")[["estimate", "lower", "upper"]]
    for given in (model, model.averaged()):  # The chosen correction's own intervals would be far too narrow.
        page, sheets = report_of(given, tmp_path, times=[2], by="stage")
        np.testing.assert_allclose(sheets["survival_by_group"][["model", "lower", "upper"]], expected)
        assert len(sheets["comparison"]) == 3 and "far too narrow" not in page
    assert "the best of the averaged models alone" in page


def test_a_report_on_fits_by_group(tmp_path, without_pictures):
    frame = simulated(900)
    frame.loc[frame.query("dead == 1").index[:4], "stage"] = "Zebra"
    with collecting_warnings():
        fits = fh.fit_by_group(cohort_of(frame), "agec", by="stage", structure="PH", baseline="weibull")
        expected = fits.net_survival([2]).query("stage != 'Zebra'")["estimate"]
    page, sheets = report_of(fits, tmp_path, times=[2], by="stage")
    np.testing.assert_allclose(sheets["survival"]["model"], expected)
    assert sheets["survival"]["fitted to"].tolist() == ["stage: I", "stage: II", "stage: III"]
    assert "Zebra" not in page and "Left out, as" in page


def test_ratios_name_their_reference_and_labels_follow_their_codes(tmp_path, without_pictures):
    frame = registry(900).drop(columns="exit").assign(dep=lambda d: d["stage"].str.len())
    labels = {"dep": {1: "leastdep", 2: "2", 3: "mostdep"}}
    frame.to_stata(tmp_path / "a.dta", value_labels=labels, write_index=False)
    flags = [tmp_path / "a.dta", "--diagnosis=dx", "--time=time", "--age=age", "--event=dead", "--life-table=us"]
    flags += ["--by=dep", "--times=1"]
    model = ["--formula=stage", "--structure=PH", "--baseline=weibull"]
    command("report", *flags, *model, "-o", tmp_path / "r.html", "--workbook", tmp_path / "r.xlsx")
    command("table", *flags, "--totals=all", "-o", tmp_path / "t.xlsx")
    sheets = pd.read_excel(tmp_path / "r.xlsx", None, engine="calamine")
    assert sheets["survival_by_group"]["dep"].astype(str).tolist() == ["leastdep", "2", "mostdep"]
    assert sheets["survival_by_group"]["model"].is_monotonic_decreasing
    np.testing.assert_allclose(sheets["ratios"]["estimate"], np.exp(sheets["parameters"]["estimate"][2:]))
    assert sheets["ratios"]["reference"].tolist() == ["I", "I"]
    assert '"levels":["leastdep","2","mostdep","Total"]' in (tmp_path / "t.html").read_text("utf-8")
    assert pd.read_excel(tmp_path / "t.xlsx", engine="calamine")["estimate"][:3].is_monotonic_decreasing


def test_corrections_started_from_the_smooth_model_equal_full_refits(monkeypatch):
    with collecting_warnings():
        model = fh.fit(fh.simulate("PH", 6000, mismatch=2.0, seed=3), "agec + w", baseline="smooth")
        full, is_quick = corrections.with_each_correction(model)
        monkeypatch.setattr(corrections, "MANY_DEATHS", 0)
        quick, is_now_quick = corrections.with_each_correction(model)
    assert (is_quick, is_now_quick) == (False, True)
    for kind, term in (("constant", "gamma"), ("frailty", "mu")):
        ours, theirs = (fits[kind].summary(profile=False).loc[("correction", term)] for fits in (quick, full))
        assert abs(ours["estimate"] - theirs["estimate"]) < 0.1 * theirs["std_error"]
        assert quick[kind].aic == pytest.approx(full[kind].aic, abs=0.5)
