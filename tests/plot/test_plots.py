"""Plots of result frames and of several fits: the numbers that they draw, and how they are labelled."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from support import dated_cohort, registry

import fasthaz as fh
from fasthaz._measures.pooling import on_scale
from fasthaz.plot._style import rounded_labels

PLAIN = {"structure": "PH", "baseline": "weibull"}
FRAME = registry(600).assign(size=lambda rows: np.random.default_rng(0).lognormal(3, 0.4, len(rows)))
COHORT = dated_cohort(FRAME)
TIMES = [0, 1, 2, 3, 4]
pytestmark = pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@functools.cache
def model():
    return fh.fit(COHORT, "size + stage", **PLAIN)


def new_axes():
    return Figure().subplots()


def legend_colours(ax):
    legend = ax.get_legend()
    pairs = zip(legend.get_texts(), legend.legend_handles, strict=True)
    return {text.get_text(): to_hex(handle.get_color()) for text, handle in pairs}


def test_curves_draw_each_groups_estimates_and_numbers_at_risk():
    table = fh.pohar_perme(COHORT, TIMES, by="stage")
    ax = fh.plot.curves(table)
    for line, (stage, rows) in zip(ax.lines, table.groupby("stage"), strict=True):
        np.testing.assert_array_equal(line.get_xydata(), rows[["time", "estimate"]])
        written = [text.get_text() for text in ax.texts if to_hex(text.get_color()) == legend_colours(ax)[stage]]
        assert written == [stage, *(str((FRAME["time"][FRAME["stage"] == stage] >= t).sum()) for t in TIMES)]
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in [*ax.texts, ax.xaxis.label, *ax.get_xticklabels()]]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert min(box.y0 for box in boxes) >= 0
    assert not fh.plot.curves(table, at_risk=False, ax=new_axes()).texts


def test_causes_are_stacked_with_a_panel_for_each_group():
    table = model().crude_probability(TIMES, by="stage")
    panels = fh.plot.curves(table).figure.axes
    assert [panel.get_title("left") for panel in panels] == ["stage: I", "stage: II", "stage: III"]
    assert len({panel.get_ylim() for panel in panels}) == 1
    top = panels[2].collections[-1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(1 - model().all_cause_survival(4, where="stage == 'III'")["estimate"][0])
    assert len(fh.plot.curves(table, stacked=False).lines) == len(fh.plot.curves(table, ax=new_axes()).lines) == 6


def test_contrasts_have_panels_of_their_own():
    rows = [(name, t, value + t / 100) for name, value in [("a", 0.5), ("gap", -0.1), ("ratio", 2)] for t in TIMES]
    table = pd.DataFrame(rows, columns=["scenario", "time", "estimate"])
    table = on_scale(table, "survival", 0.95, {"gap": "linear", "ratio": "log"})
    table.attrs["measure"] = "Net survival"
    found = [(panel.get_ylabel(), panel.get_yscale()) for panel in fh.plot.curves(table).figure.axes]
    assert found == [
        ("Net survival", "linear"),
        ("Difference in net survival", "linear"),
        ("Ratio of net survival", "log"),
    ]


def test_results_that_are_not_curves_get_a_row_each():
    ax = fh.plot.curves(model().summary(exponentiate=True))
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 0], np.exp(model().params["level"]))
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Excess hazard ratio")
    ax = fh.plot.curves(model().restricted_mean(3, by="stage"), ax=new_axes())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["I", "II", "III"]


def test_pieces_are_steps_and_several_results_share_the_axes():
    pieces = fh.piecewise_hazard(COHORT, [0, 1, 3])
    line = fh.plot.curves(pieces, ax=new_axes()).lines[0]
    np.testing.assert_array_equal(line.get_xydata().T, [[0, 1, 1, 3], pieces["estimate"].repeat(2)])
    both = {"model": model().net_survival(TIMES, by="stage"), "data": fh.pohar_perme(COHORT, TIMES, by="stage")}
    colours = legend_colours(fh.plot.curves(both, ax=new_axes()))
    assert len(colours) == 6 and colours["II, model"] == colours["II, data"] != colours["I, data"]


def test_a_group_keeps_its_colour():
    table = model().net_survival(TIMES, by="stage")
    plots = [
        fh.plot.curves(table.query("stage != 'I'"), ax=new_axes()),
        fh.plot.survival_check(model(), by="stage", ax=new_axes()),
        fh.plot.hazard_check(model(), by="stage", ax=new_axes()),
        fh.plot.effects(model(), "stage", [1, 2], ax=new_axes()),
        fh.plot.check(model(), by="stage", ax=new_axes()),
        fh.plot.curves(table[::-1], ax=new_axes()),
    ]
    colours = {(legend_colours(ax)["II"], legend_colours(ax)["III"]) for ax in plots}
    patients = pd.DataFrame({"stage": ["III", "II"], "size": 20})
    of_patients = legend_colours(fh.plot.survival(model(), patients, ax=new_axes()))
    assert colours == {(of_patients["stage = II"], of_patients["stage = III"])}
    assert len(set(legend_colours(plots[-1]).values())) == 3


def test_labelled_codes_are_shown_in_the_order_of_their_codes(tmp_path):
    names = ["least", "middle", "deprived"]
    frame = FRAME.assign(band=pd.Categorical.from_codes(FRAME["stage"].str.len() - 1, names))
    frame.to_stata(tmp_path / "p.dta", write_index=False)
    cohort = dated_cohort(tmp_path / "p.dta")
    fits = fh.fit_by_group(cohort, "size", by="band", **PLAIN)
    one = fh.fit(cohort, "band", **PLAIN)
    assert list(fits) == sorted(names)
    for ax in (
        fh.plot.survival_check(one, by="band", ax=new_axes()),
        fh.plot.hazard_check(fits, ax=new_axes()),
        fh.plot.check(one, by="band", ax=new_axes()),
        fh.plot.coefficients(fits, ax=new_axes()),
        fh.plot.curves(fits.net_survival(TIMES), ax=new_axes()),
    ):
        assert list(legend_colours(ax))[:3] == names
    frame = fh.read(tmp_path / "p.dta")
    frame["band"] = frame["band"].astype(str).replace({"least": "a"})
    ax = fh.plot.survival_check(fh.fit(dated_cohort(frame), "band", **PLAIN), by="band", ax=new_axes())
    assert list(legend_colours(ax))[:3] == ["a", "deprived", "middle"]


def test_legends_are_rounded():
    assert rounded_labels([63.26100158691406, 1985.4, 2.0, 0.0012345, None]) == [
        "63.3",
        "1985",
        "2",
        "0.00123",
        "missing",
    ]
    assert rounded_labels([1985.25, 1985.375]) == ["1985.2", "1985.4"]
    legend = fh.plot.effects(model(), "size", [1, 2], ax=new_axes()).get_legend()
    assert legend.get_title().get_text() == f"size, against {FRAME['size'].median():.0f}"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fh.plot.curves(FRAME), "column estimate"),
        (lambda: fh.plot.curves(model().net_survival(TIMES), stacked=True), "by cause"),
        (lambda: fh.plot.curves(model().net_survival(TIMES), at_risk=True), "no numbers at risk"),
        (lambda: fh.plot.curves(model().net_survival(TIMES, by="stage"), panels="stag"), "Did you mean 'stage'"),
        (lambda: fh.plot.curves(model().net_survival(TIMES, by="stage"), panels="stage", ax=new_axes()), "3 panels"),
        (lambda: fh.plot.coefficients(COHORT), "Expected a fitted Model"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(fh.DataError, match=message):
        call()


def several(kind):
    if kind == "groups":
        return fh.fit_by_group(COHORT, "stage", by="sex", **PLAIN)
    if kind == "averaged":
        return fh.fit(COHORT, "stage", correction="auto", **PLAIN).averaged()
    holed = FRAME.assign(stage=FRAME["stage"].mask(FRAME.index % 6 == 0))
    return fh.impute(dated_cohort(holed), "age + stage", draws=2, seed=1, **PLAIN).fit("stage", **PLAIN)


@pytest.mark.parametrize("kind", ["groups", "averaged", "imputed"])
def test_several_fits_are_plotted_by_their_own_rule(kind):
    fits = several(kind)
    patient = pd.DataFrame({"stage": ["II"]})
    drawn = np.concatenate([line.get_ydata() for line in fh.plot.survival(fits, patient, TIMES, ax=new_axes()).lines])
    np.testing.assert_allclose(drawn, fits.predict(patient, TIMES)["estimate"])

    last = fits["Male"] if kind == "groups" else fits
    times, survival = fh.plot.survival_check(fits, ax=new_axes()).lines[-1].get_data()
    np.testing.assert_allclose(survival, last.net_survival(times)["estimate"])
    marks = fh.plot.coefficients(fits, ax=new_axes()).containers[-1].lines[0].get_xdata()
    np.testing.assert_allclose(marks.astype(float), last.params["level"])
    ratio = fh.plot.effects(fits, times=[1, 2]).figure.axes[-1].lines[0].get_ydata()
    np.testing.assert_allclose(ratio, last.hazard_ratio([1, 2], "stage", "II", "I")["estimate"])
    explained = fh.plot.explained(fits, ax=new_axes()).lines[-1].get_ydata()[-1]
    assert explained == pytest.approx(last.explained_variation().estimate)
    count = 2 if kind == "groups" else 1
    assert len(fh.plot.hazard_check(fits, ax=new_axes()).lines) == len(fh.plot.check(fits).figure.axes) == count
