import io
import json
import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, ROOT, cohort_of, command, fitted, python, simulated

import fasthaz as fh
from fasthaz._errors import collecting_warnings
from fasthaz._model import file_format
from fasthaz._model.model import fitted_of
from fasthaz._notes import Coefficient, Count, Level, Listing, Note, Personal

SAVED = ROOT / "tests" / "saved_models"
NEW = pd.DataFrame({"agec": [-20.0, 5.0], "sex": [0, 1], "w": [1, 0], "stage": ["III", "I"]})
CASES = {
    "transforms": ("ns(agec, df=3) + C(stage, ref='II') * sex + scale(w)", {"time_formula": "center(agec) + I(w^2)"}),
    "spline": (
        "bs(agec, df=4) + stage + w",
        {"baseline": fh.Spline(3, time_varying={"w": [1.5], "stage": 1}), "cluster": "site"},
    ),
    "chosen": ("poly(agec, 2) + np.log(sex + 1)", {"structure": "PH", "baseline": "lognormal", "correction": "auto"}),
    "frailty": ("agec + sex", {"structure": "AFT", "correction": "frailty", "correction_formula": "w"}),
}
pytestmark = pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")


def fit_case(name):
    formula, options = CASES[name]
    return fh.fit(cohort_of(simulated(6000).assign(site=lambda d: d.index % 50), cumhaz="cumhaz"), formula, **options)


@pytest.mark.parametrize("name", CASES)
def test_a_loaded_model_is_the_same_model(name, tmp_path):
    model = fit_case(name)
    model.save(tmp_path / "m.json")
    loaded = fh.load(tmp_path / "m.json")
    assert repr(loaded) == repr(model)
    pd.testing.assert_frame_equal(loaded.predict(NEW, [0, 1, 4]), model.predict(NEW, [0, 1, 4]), check_exact=True)
    pd.testing.assert_frame_equal(
        loaded.net_survival([2], data=NEW), model.net_survival([2], data=NEW), check_exact=True
    )
    assert fh.compare([loaded, model])["delta_aic"].tolist() == [0, 0]
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (tmp_path / "m.json").read_bytes()
    assert (tmp_path / "m.json").stat().st_size < 30_000
    with pytest.raises(fh.DataError, match="holds no patients"):
        loaded.net_survival([1])


def test_a_new_process_predicts_identically(tmp_path):
    model = fit_case("transforms")
    model.save(tmp_path / "m.json")
    code = (
        f"import fasthaz as fh, pandas as pd; print(fh.load('m.json').predict(pd.DataFrame({NEW.to_dict()}), [1, "
        f"4]).to_csv(index=False))"
    )
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(python(code, tmp_path)), engine="pyarrow"),
        model.predict(NEW, [1, 4]),
        check_exact=True,
        check_dtype=False,
    )


@pytest.mark.parametrize("version", range(1, file_format.VERSION + 1))
def test_files_of_every_format_version_still_open(version):
    expected = pd.read_csv(SAVED / f"version-{version}" / "predictions.csv")
    assert expected["file"].nunique() >= 5
    for name, table in expected.groupby("file"):
        ours = fh.load(SAVED / f"version-{version}" / name).predict(NEW, [1, 4])
        numbers = table.drop(columns="file")
        np.testing.assert_allclose(ours[numbers.columns], numbers, rtol=1e-9)


def test_a_released_smooth_model_with_an_interaction_still_opens():
    """The expected numbers are those that release 484dc64 gave for the model that it saved."""
    predicted = fh.load(SAVED / "version-2-smooth" / "interaction.json").predict(simulated(1500).head(2), 2)
    expected = [[0.803066824, 0.025324215], [0.607941863, 0.065551536]]
    np.testing.assert_allclose(predicted[["estimate", "std_error"]], expected, atol=1e-9)


MISREAD = SAVED / "version-1-misread"


@pytest.mark.parametrize("file", sorted(path.name for path in MISREAD.glob("*.json")))
def test_a_misread_formula_predicts_as_it_was_fitted_and_says_so(file, tmp_path):
    expected = pd.read_csv(MISREAD / "predictions.csv").query("file == @file").drop(columns="file")
    for path in (MISREAD / file, tmp_path / "again.json"):
        with collecting_warnings() as on_loading:
            model = fh.load(path)
        with collecting_warnings() as on_use:
            np.testing.assert_allclose(model.predict(MISREAD / "patients.csv", [2]), expected, rtol=1e-9)
        # Only the patients show that the columns inside a product hold True/False.
        counts = {"read-rightly.json": [0, 0], "sum-in-a-product.json": [0, 1]}.get(file, [1, 0])
        assert [sum("misread" in note for note in notes) for notes in (on_loading, on_use)] == counts
        model.save(tmp_path / "again.json")


def test_a_formula_that_was_read_rightly_keeps_its_text_and_names():
    saved = json.loads((MISREAD / "read-rightly.json").read_text("utf-8"))["model"]
    model = fh.load(MISREAD / "read-rightly.json")
    assert model.formula == saved["recipe"]["formula"]
    assert list(model.params.index) == [(row["part"], row["term"]) for row in saved["parameters"]]


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        ("site", {}, "site = eye"),
        ("I(site == 'eye')", {"sampling_weights": "ten"}, "I(site == 'eye') = 1"),
        ("sex * first", {}, "sex = 1 with first = 1"),
    ],
)
def test_saving_names_levels_of_few_patients(formula, options, named, tmp_path):
    frame = simulated(400).sort_values("sex", ascending=False, ignore_index=True)
    frame = frame.assign(site=np.where(frame.index < 3, "eye", "colon"), first=abs(frame.index - 200) > 196, ten=10)
    frame.loc[380:, "first"], frame.loc[3, "first"] = True, False
    model = fh.fit(cohort_of(frame), formula, structure="PH", baseline="weibull", **options)
    with collecting_warnings() as notes:
        model.save(tmp_path / "m.json", min_count=3)
        assert not notes
        model.save(tmp_path / "m.json")
    assert f"describe them: {named}. " in notes[0]


def test_unknown_code_is_refused_when_saving(tmp_path):
    for term in ("agec.clip(-10, 10)", "np.sin(agec)", "I(stage.isin(['I']))"):
        with pytest.raises(fh.DataError, match="not one of the known transforms"):
            fh.fit(cohort_of(simulated()), term, structure="PH").save(tmp_path / "m.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "term",
    [
        "np.save('{marker}', agec)",
        "I(agec.to_csv('{marker}'))",
        "__import__('os').mkdir('{marker}')",
        "I([open('{marker}', 'w') for _ in agec])",
        "I((lambda: np.save('{marker}', 1))())",
        "ns(agec, df=np.save('{marker}', 1))",
        "I(Q('agec').to_csv('{marker}'))",
    ],
)
def test_loading_runs_no_code(term, tmp_path):
    fitted().save(tmp_path / "m.json")
    document, term = json.loads((tmp_path / "m.json").read_text("utf-8")), term.format(marker=tmp_path / "ran")
    document["model"]["recipe"]["formula"], document["model"]["atoms"][0]["text"] = f"{term} + sex + w", term
    document["sha256"] = file_format.checksum(document["model"])
    (tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(fh.DataError, match=r"known transforms|cannot call|cannot be read"):
        fh.load(tmp_path / "m.json")
    assert [path.name for path in tmp_path.iterdir()] == ["m.json"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: text.replace('"rows": 3000', '"rows": 3001'), "checksum"),
        (lambda text: text.replace(f'"version": {file_format.VERSION}', '"version": 99'), "newer fasthaz"),
        (lambda text: text.replace('"model":', '"modle":'), "damaged"),
        (lambda _: "[1, 2]", "not a fasthaz model"),
        (lambda _: "[" * 100_000, "damaged"),
    ],
)
def test_damaged_and_newer_files(damage, message, tmp_path):
    fitted().save(tmp_path / "m.json")
    (tmp_path / "m.json").write_text(damage((tmp_path / "m.json").read_text("utf-8")), "utf-8")
    with pytest.raises(fh.DataError, match=message):
        fh.load(tmp_path / "m.json")


def save_forged(model, change, path):
    """With the checksum made good."""
    model.save(path)
    document = json.loads(path.read_text("utf-8"))
    document["model"] |= change
    path.write_text(json.dumps(document | {"sha256": file_format.checksum(document["model"])}))


@pytest.mark.parametrize(
    "change",
    [
        {"selection": ""},
        {"selection": {"index": [0], "columns": [[]], "data": [[1]]}},
        {"theta": [1]},
        {"scale": [0, 0, 0]},
        {"states": []},
        {"states": {"knots in log time": [["inf"]]}},
    ],
)
def test_a_good_checksum_does_not_vouch_for_the_content(change, tmp_path):
    save_forged(fitted(), change, tmp_path / "m.json")
    with pytest.raises(fh.DataError, match="damaged"):
        fh.load(tmp_path / "m.json")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "m.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(fh.DataError, match="No space left"):
        fitted().save(tmp_path / "m.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_fit_saves_and_predict_applies(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated().to_csv("a.csv", index=False)
    NEW.assign(patient=["007", "010"]).to_csv("new.csv", index=False)
    command(
        "fit",
        "a.csv",
        *["--time", "time", "--event", "dead", "--rate", "rate", "--structure", "GH", "--save", "m.json"],
        "--formula",
        FORMULA,
    )
    command("predict", *["m.json", "new.csv", "--times", "1,4", "--kind", "hazard", "--id", "patient", "-o", "out.csv"])
    table = pd.read_csv("out.csv", dtype={"id": str})
    assert table["id"].tolist() == ["007", "007", "010", "010"]
    np.testing.assert_allclose(table["estimate"], fitted().predict(NEW, [1, 4], kind="hazard")["estimate"])
    assert (
        f"{fitted().net_survival([2], data=NEW)['estimate'][0]:.4f}"
        in command("predict", *["m.json", "new.csv", "--times", "2", "--average"]).stdout
    )


def test_a_limit_that_the_baseline_lacks_is_refused(tmp_path):
    model = fh.fit(cohort_of(simulated()), "sex", structure="PH", baseline="weibull")
    save_forged(model, {"in_limit": True}, tmp_path / "m.json")
    with pytest.raises(fh.DataError, match="no limit"):
        fh.load(tmp_path / "m.json")


def test_rounded_times_are_saved_and_printed(tmp_path):
    model = fh.fit(fh.simulate("PH", 1000, resolution="month", seed=1), "sex", structure="PH", baseline="weibull")
    model.save(tmp_path / "m.json")
    loaded = fh.load(tmp_path / "m.json")
    assert loaded.resolution == model.resolution == 1 / 12
    assert "taken as rounded, to units of up to a month" in repr(loaded) and "rounded" not in repr(fitted())
    save_forged(model, {"resolution": -1}, tmp_path / "m.json")
    with pytest.raises(fh.DataError, match="damaged"):
        fh.load(tmp_path / "m.json")


def test_warnings_are_saved_as_data(tmp_path):
    inner = Note("inner", "{who} at {time}", who=Level("site", "eye {0}"), time=Personal("2.5"))
    values = Listing([Count(3, "death"), Coefficient("site[T.eye]"), inner, np.float64(np.inf)], most=3)
    notes = [Note("outer", "{values}; p = {p:.2g} of {n:,}", values=values, p=0.01234, n=np.int64(1200)), "plain {x}"]
    own = fitted_of(fitted())
    fh.Model(replace(own, estimate=replace(own.estimate, notes=notes))).save(tmp_path / "m.json")
    loaded = fh.load(tmp_path / "m.json").warnings
    assert loaded == notes and [type(note) for note in loaded] == [Note, str]
    assert (loaded[0].code, loaded[0].values) == ("outer", notes[0].values)
    assert loaded[0].render(lambda value: type(value).__name__) == (
        "Count, Coefficient, Level at Personal and 1 more; p = 0.012 of 1,200"
    )


@pytest.mark.parametrize("template", ["{x.__class__}", "{x[0]}", "{x:999999999}", "{x:{x}}", "{}", "{y}"])
def test_a_saved_warning_can_only_place_its_values(template, tmp_path):
    note = {"kind": "Note", "code": "a", "template": template, "values": {"x": "9"}}
    save_forged(fitted(), {"notes": [note]}, tmp_path / "m.json")
    with pytest.raises(fh.DataError, match="damaged"):
        fh.load(tmp_path / "m.json")


def test_the_warnings_of_older_formats_stay_plain_text():
    for version in (1, 2):
        models = [fh.load(path) for path in (SAVED / f"version-{version}").glob("*.json")]
        notes = [note for model in models for note in model.warnings if "misread" not in note]
        assert notes and not any(isinstance(note, Note) for note in notes)
        assert all(model.resolution is None for model in models)


def test_an_automatic_correction_of_format_1_says_to_fit_again():
    with pytest.warns(fh.FitWarning, match=r"Fit the model again, and ask model.averaged\(\)"):
        fh.load(SAVED / "version-1" / "chosen.json").predict(NEW, 1)
