"""Every family by every option by every use. bench/combinations.py runs them all, and the tests a part."""

import functools
import re
import warnings

import numpy as np
import pandas as pd
from gompertz import Gompertz
from support import ROOT, registry

import fasthaz as fh
from fasthaz._hazards import registry as families

FAMILIES = {
    "general": {"baseline": "loglogistic", "time_formula": "sex"},
    "spline": {"baseline": fh.Spline(2)},
    "smooth": {"baseline": fh.Smooth(df=3)},
    "piecewise": {"baseline": fh.Piecewise([1, 3])},
    "new family": {"baseline": "gompertz"},
}
# For each option: the arguments of `Cohort`, and those of `fit`.
OPTIONS = {
    "mixture cure": ({}, {"cure": "mixture"}),
    "non-mixture cure": ({}, {"cure": "nonmixture"}),
    "random effect": ({}, {"random": "hospital", "random_entry": "patient"}),
    "correction": ({}, {"correction": "constant"}),
    "frequency weights": ({"weights": "n"}, {}),
    "sampling weights": ({}, {"sampling_weights": "weight"}),
    "delayed entry": ({"entry": "entry"}, {}),
    "several rows a patient": ({"entry": "entry", "id": "id"}, {}),
    "resolution": ({"resolution": "month"}, {}),
    "Dask": ({}, {}),
    "imputation": ({}, {}),
}
FORMULA = "sex + stage"


def refusals():
    """The combinations that the manual's table says are refused, each as a set of names."""
    rows = re.findall(r"(?m)^\| (.+?) \| (.+?) \| .+ \|$", (ROOT / "docs" / "combinations.md").read_text("utf-8"))
    names = {*FAMILIES, *OPTIONS, *USES}

    def alternatives(cell):
        return [set(text.split(" with ")) for text in cell.split(" or ")]

    found = [
        left | right for first, second in rows[1:] for left in alternatives(first) for right in alternatives(second)
    ]
    assert all(one <= names for one in found), found
    return found


@functools.cache
def _patients():
    frame, random = registry(400, seed=3), np.random.default_rng(3)
    frame["hospital"] = random.integers(10, size=len(frame))
    frame.loc[(frame["hospital"] < 3) & (frame["dead"] == 1), "time"] /= 3  # So that the hospitals differ.
    return frame.assign(id=frame.index, n=1 + frame.index % 2, weight=1.0 + frame.index % 3, entry=0.0)


def cohort_with(options):
    frame = _patients().copy()
    if "resolution" in options:
        frame["time"] = (np.floor(frame["time"] * 12) + 0.5) / 12
    if "delayed entry" in options:
        frame["entry"] = frame["time"] / 4 * (frame.index % 5 == 0)
    if "imputation" in options:
        frame.loc[frame.index % 9 == 0, "stage"] = None
    if "several rows a patient" in options:
        is_split = (frame["time"] > 1) & (frame["entry"] < 1)
        early = frame.assign(dead=frame["dead"] * ~is_split, time=frame["time"].mask(is_split, 1.0))
        frame = pd.concat([early, frame[is_split].assign(entry=1.0)], ignore_index=True)
    if "Dask" in options:
        import dask.dataframe as dd

        frame = dd.from_pandas(frame, npartitions=2)
    arguments = {name: value for option in options for name, value in OPTIONS[option][0].items()}
    return fh.Cohort(frame, time="time", diagnosis="dx", age="age", event="dead", life_table=_life_table(), **arguments)


_life_table = functools.cache(fh.LifeTable.us)


def fitted(family, options):
    cohort = cohort_with(options)
    arguments = FAMILIES[family] | {name: value for option in options for name, value in OPTIONS[option][1].items()}
    if "imputation" in options:
        return fh.impute(cohort, FORMULA, draws=2, rounds=3, seed=1, baseline="weibull", structure="PH").fit(
            FORMULA, **arguments
        )
    return fh.fit(cohort, FORMULA, **arguments)


def _measures(model, folder):
    survival = model.net_survival([1, 3], by="sex")
    assert survival["estimate"].between(0.3, 1).all() and (survival["std_error"] > 0).all()


def _hazard_ratios(model, folder):
    assert np.isfinite(model.hazard_ratio([1.5], "stage", "III", "I")[["estimate", "std_error"]]).all(axis=None)


def _life_measures(model, folder):
    assert 0 < model.life_years_lost([3])["estimate"].item() < 3


def _check(model, folder):
    assert 0 <= model.check().p_value <= 1


def _explained(model, folder):
    assert -0.2 < model.explained_variation().estimate < 1


def _save(model, folder):
    model.save(folder / "model.json")
    new = pd.DataFrame({"sex": ["Male"], "stage": ["II"]})
    pd.testing.assert_frame_equal(fh.load(folder / "model.json").predict(new, [2]), model.predict(new, [2]))


def _plot(model, folder):
    import matplotlib.pyplot as plt

    assert fh.plot.survival(model, pd.DataFrame({"sex": ["Male"], "stage": ["II"]})).lines
    assert fh.plot.curves(model.net_survival([1, 2], by="sex")) is not None
    plt.close("all")


def _report(model, folder):
    fh.report(model, folder / "report.html")
    assert "Net survival" in (folder / "report.html").read_text("utf-8")


USES = {
    "measures": _measures,
    "hazard ratios": _hazard_ratios,
    "measures that use the life table": _life_measures,
    "check": _check,
    "RE_w": _explained,
    "saving": _save,
    "plots": _plot,
    "report": _report,
}


def outcomes(family, options, uses, folder):
    """Yield the names of each step, with the `DataError` that it raised, or None. Any other error is raised."""
    if Gompertz not in families.FAMILIES:
        families.FAMILIES.append(Gompertz)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fh.FitWarning)
            names = {family, *options}
            try:
                model = fitted(family, options)
            except fh.DataError as error:
                yield names, error
                return
            yield names, None
            for use in uses:
                try:
                    USES[use](model, folder)
                except fh.DataError as error:
                    yield names | {use}, error
                else:
                    yield names | {use}, None
    finally:
        families.FAMILIES.remove(Gompertz)


def surprises(family, options, uses, folder):
    """Describe each step that was refused though the manual allows it, or the other way round."""
    refused = refusals()
    return [
        f"{sorted(names)}: {error or 'works, but the manual lists it as refused'}"
        for names, error in outcomes(family, options, uses, folder)
        if (error is not None) != any(one <= names for one in refused)
    ]
