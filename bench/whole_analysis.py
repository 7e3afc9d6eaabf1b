"""Time each step of a whole analysis of the breast cancer data: `python bench/whole_analysis.py [word ...]`.

It prints the steps, slowest first. Each is timed once, after a rehearsal on a few patients has loaded the kernels.
Words choose the steps whose names contain one. The script also runs under release 484dc64, which skips what it lacks.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd

import fasthaz as fh

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
FORMULA = "agediag + dep + region + year"
REGIONS = {"N West": "n & west", "W Mids": "w mid", "S West": "s & west"}
TIMES = np.linspace(0.1, 6, 60)
Steps = dict[str, Callable[[], object]]


def read() -> pd.DataFrame:
    frame = fh.read(DATA / "patients" / "ew_breast.dta")
    dep = frame["dep"].astype(str).replace({"leastdep": "1", "mostdep": "5"})
    return frame.assign(dep=dep, year=1960 + frame["datediag"] / 365.25)


def join(frame: pd.DataFrame) -> fh.Cohort:
    table = fh.LifeTable.read(DATA / "life_tables" / "popmort_uk.dta")
    columns = {"diagnosis": "datediag", "time": "survtime", "event": "dead", "age": "agediag"}
    return fh.Cohort(frame, date_format="stata", life_table=table, recode={"region": REGIONS}, **columns)


def drawn(plot: Callable[[], object]) -> Callable[[], object]:
    """Include the time that it takes to render a plot."""

    def draw() -> None:
        from matplotlib import pyplot

        plot().figure.canvas.draw()
        pyplot.close("all")

    return draw


def measures(model: fh.Model, frame: pd.DataFrame) -> Steps:
    steps = {
        "net_survival, 60 times": lambda: model.net_survival(TIMES),
        "net_survival, standardised, by dep": lambda: model.net_survival([1, 5], by="dep", standard="ICSS1"),
        "net_survival, conditional": lambda: model.net_survival([5], given=1),
        "restricted_mean": lambda: model.restricted_mean(5),
        "survival_quantile": lambda: model.survival_quantile([0.1, 0.25]),
        "median_survival": lambda: model.median_survival(until=20),
        "marginal_hazard, 60 times": lambda: model.marginal_hazard(TIMES),
        "hazard_ratio, 60 times": lambda: model.hazard_ratio(TIMES, "dep", "5", "1"),
        "contrast, 60 times": lambda: model.contrast(TIMES, "dep", "5", "1"),
        "all_cause_survival, 60 times": lambda: model.all_cause_survival(TIMES),
        "crude_probability": lambda: model.crude_probability([1, 5]),
        "crude_probability, 60 times": lambda: model.crude_probability(TIMES),
        "life_years_lost": lambda: model.life_years_lost(5),
        "life_expectancy": lambda: model.life_expectancy(cured_after=10),
        "avoidable_deaths": lambda: model.avoidable_deaths(5, "dep", "1"),
        "predict, everyone": lambda: model.predict(frame, [1, 5]),
    }
    if hasattr(fh, "Scenario"):
        scenarios = {f"d{dep}_{year}": {"dep": dep, "year": year + 0.5} for dep in "15" for year in (1986, 1990)}
        change = {"change": "(d1_1990 - d5_1990) - (d1_1986 - d5_1986)"}
        steps["change in the gap"] = lambda: model.net_survival(5, scenarios=scenarios, contrasts=change)
    return steps


def plots(model: fh.Model, frame: pd.DataFrame) -> Steps:
    steps = {
        "hazard": lambda: fh.plot.hazard(model, frame[:3]),
        "survival": lambda: fh.plot.survival(model, frame[:3]),
        "check": lambda: fh.plot.check(model),
        "hazard_check": lambda: fh.plot.hazard_check(model, by="dep"),
        "survival_check": lambda: fh.plot.survival_check(model, by="dep"),
        "effects": lambda: fh.plot.effects(model),
        "coefficients": lambda: fh.plot.coefficients(model),
    }
    return {f"plot.{name}": drawn(plot) for name, plot in steps.items()}


def imputation(frame: pd.DataFrame) -> object:
    """A tenth of the regions are deleted from a copy of that column, since the life table needs the real one."""
    is_known = np.random.default_rng(1).uniform(size=len(frame)) > 0.1
    cohort = join(frame.assign(area=frame["region"].where(is_known)))
    formula = FORMULA.replace("region", "area")
    return fh.impute(cohort, formula, draws=5, seed=1).fit(formula, baseline="smooth").net_survival(5)


def analysis(frame: pd.DataFrame, words: list[str], folder: Path) -> dict[str, float]:
    seconds = {}

    def timed(name: str, step: Callable[[], object]) -> object:
        start = time.perf_counter()
        result = step()
        seconds[name] = time.perf_counter() - start
        return result

    def run(steps: Steps) -> None:
        for name, step in steps.items():
            if not words or any(word in name for word in words):
                timed(name, step)

    timed("read", read)
    cohort = timed("join", lambda: join(frame))
    model = timed("fit", lambda: fh.fit(cohort, FORMULA, baseline="smooth"))
    timed("check", model.check)
    run(measures(model, frame) | plots(model, frame))
    if not words or any(word in "RE_w plot.explained plot.local_explained" for word in words):
        explained = timed("RE_w", model.explained_variation)
        run({"plot.explained": drawn(lambda: fh.plot.explained(explained))})
        run({"plot.local_explained": drawn(lambda: fh.plot.local_explained(explained))})
    run({"pohar_perme": lambda: fh.pohar_perme(cohort, TIMES, by="dep")})
    run({"imputation, 5 draws with their fits": lambda: imputation(frame)})
    run({"report": lambda: fh.report(model, folder / "report.html")})
    return seconds


if __name__ == "__main__":
    matplotlib.use("agg")
    warnings.simplefilter("ignore", fh.FitWarning)
    patients = read()
    with tempfile.TemporaryDirectory() as scratch:
        analysis(patients[::40], sys.argv[1:], Path(scratch))
        timings = analysis(patients, sys.argv[1:], Path(scratch))
    for step, spent in sorted(timings.items(), key=lambda item: -item[1]):
        print(f"{spent:8.2f} s  {step}")
    print(f"{sum(timings.values()):8.2f} s  in all, for {len(patients):,} patients")
