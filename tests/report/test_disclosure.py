"""`min_count`: a report and its workbook show no small count, rare level or single patient's time."""

import base64
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import cohort_of, command, dated_cohort, registry, simulated

import fasthaz as fh
from fasthaz._cohort.cohort import records_of
from fasthaz._notes import Count, Level, Note, Personal
from fasthaz._report.disclosure import UNCHECKED_MESSAGE, Disclosure

pytestmark = pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")


def everything_in_a_report(model, folder, **options):
    fh.report(model, folder / "r.html", workbook=folder / "r.xlsx", **options)
    page = re.sub(r"base64,([^\"]+)", lambda m: base64.b64decode(m[1]).decode(), (folder / "r.html").read_text("utf-8"))
    sheets = pd.read_excel(folder / "r.xlsx", None, engine="openpyxl")
    return page + "".join(sheet.to_csv() for sheet in sheets.values()), sheets


def test_small_counts_and_rare_levels_are_withheld(tmp_path):
    frame = simulated(1237).assign(status=lambda d: d["dead"].map({0: "alive", 1: "dead"}))
    frame.loc[frame.query("dead == 0").index[0], ["stage", "status"]] = "Zebra", "emigrated"
    frame.loc[frame.query("dead == 1").index[:2], "time"] = 0
    frame.loc[frame.query("dead == 1").index[2:5], "agec"] = np.nan
    cohort = cohort_of(frame, event="status", dead="dead", zero_time="drop")
    model = fh.fit(cohort, "agec + stage", structure="PH", baseline="weibull")
    secrets = ["Zebra", "emigrated", "2 rows", "3 rows", "1,237", "1,232", "BIC ", f"{frame['dead'].sum() - 5} deaths"]
    text, sheets = everything_in_a_report(model, tmp_path, by="stage")
    assert [secret for secret in secrets if secret in text] == []
    assert "Fewer than 5 rows" in text
    assert "no deaths where" in text
    assert "1,235" in text
    assert sheets["parameters"]["term"].tolist()[2:] == ["agec", "stage[T.II]", "stage[T.III]"]
    text, _ = everything_in_a_report(model, tmp_path, by="stage", min_count=1)
    assert [secret for secret in secrets if secret not in text] == []


def test_rare_cells_codes_and_knots_are_withheld(tmp_path):
    frame = simulated(1500).assign(flag=lambda d: 1 * (d.index < 3), site=lambda d: d["w"].mask(d.index > 1496, 77))
    model = fh.fit(cohort_of(frame), "flag + C(site)", structure="PH", baseline=fh.Spline(2))
    text, sheets = everything_in_a_report(model, tmp_path, times=[1e-5, 1])
    assert [term for term in sheets["parameters"]["term"] if "flag" in term or "site" in term] == ["C(site)[T.1]"]
    assert "T.77" not in text
    assert "Knots, in years" not in text


def test_a_table_skips_times_that_few_deaths_separate(tmp_path):
    frame = simulated(500)
    deaths = np.sort(frame.query("dead == 1")["time"])
    model = fh.fit(cohort_of(frame, rate=None), "agec", structure="PH", baseline="weibull")
    _, sheets = everything_in_a_report(model, tmp_path, times=deaths[[1, 20, 22, 40]])
    assert sheets["survival"]["Kaplan-Meier"].notna().tolist() == [False, True, False, True]
    for wrong in (-1, 2.5, "5", 1000):
        with pytest.raises(fh.DataError, match="min_count="):
            fh.report(model, tmp_path / "r.html", min_count=wrong)


@pytest.mark.parametrize("late", [False, True])
def test_plots_mark_no_single_patient(late):
    frame = registry(150, whole_days=False).assign(entry=lambda d: late * d["time"] * (d.index % 2) / 2)
    cohort = dated_cohort(frame, exit=None, time="time", entry="entry")
    model = fh.fit(cohort, "stage", structure="PH", baseline="weibull")

    def check(times, rows):
        assert len(times) > 2
        np.testing.assert_allclose(times, np.round(times, 2))
        assert all(((rows["time"] >= t) & (rows["entry"] < t)).sum() >= 5 for t in times if t > 0)
        between = np.histogram(rows.query("dead == 1")["time"], times)[0]
        assert ((between == 0) | (between >= 5)).all()

    survival, hazard = (
        draw(model, by="sex", min_count=5, ax=Figure().subplots())
        for draw in (fh.plot.survival_check, fh.plot.hazard_check)
    )
    for k, (_, rows) in enumerate(frame.groupby("sex")):
        check(survival.lines[2 * k].get_xdata(), rows)
        check(np.unique([piece[:, 0] for piece in hazard.collections[2 * k].get_segments()]), rows)
    for draw in (fh.plot.explained, fh.plot.local_explained):
        line = draw(model, min_count=5, ax=Figure().subplots()).lines[0]
        assert line.get_marker() == "None"
        check(line.get_xdata(), frame)


def test_the_flag(tmp_path):
    frame = simulated(600)
    frame.assign(stage=frame["stage"].mask(frame.index < 8, "Zebra")).to_csv(tmp_path / "a.csv", index=False)
    flags = "--time time --event dead --formula stage --structure PH --baseline weibull --min-count 10"
    command("report", tmp_path / "a.csv", *flags.split(), "-o", tmp_path / "r.html")
    assert "Zebra" not in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize("women", [2, 20])
def test_a_rare_stratum_of_the_life_table_is_not_named(women):
    cohort = dated_cohort(registry().assign(sex=lambda d: np.where(d.index < women, "F", "M")))
    (message,) = Disclosure(cohort, 5).messages(records_of(cohort).matches)
    assert ("'F'" in message, "female" in message, "'M'" in message) == (women > 5, women > 5, True)


def test_messages_are_masked_by_their_values_whatever_their_wording():
    frame = simulated(400)
    cohort = cohort_of(frame.assign(stage=frame["stage"].mask(frame.index < 3, "Zebra")))
    values = {"few": Count(3, "row"), "rest": Count(397), "many": Count(40, "death"), "time": Personal("2.718")}
    values |= {"rare": Level("stage", "Zebra"), "usual": Level("stage", "II")}
    note = Note("any", "{few}|{rest}|{many}|{time}|{rare}|{usual}", **values)
    masked = "Fewer than 5 rows|(withheld)|40 deaths|(withheld)|(withheld)|stage = II"
    assert Disclosure(cohort, 5).message(note) == masked
    assert Disclosure(cohort, 5).message(Note("outer", "In short: {note}", note=note)).lower().endswith(masked.lower())
    assert Disclosure(cohort, 1).message(note) == note


def test_a_message_that_is_not_a_note_is_withheld_whole():
    cohort = cohort_of(simulated(400))
    assert Disclosure(cohort, 5).message("Three patients are 103") == UNCHECKED_MESSAGE
    assert Disclosure(cohort, 0).message("Three patients are 103") == "Three patients are 103"
