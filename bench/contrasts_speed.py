"""The cost of scenarios, and of measures for single patients: `python bench/contrasts_speed.py`.

Under release 484dc64 it times only life expectancy with `by="id"`, which was then the way to get it for each patient.
"""

import timeit
import warnings
from functools import partial

import whole_analysis as breast

import fasthaz as fh


def seconds(work, repeat=3):
    work()
    return min(timeit.repeat(work, number=1, repeat=repeat))


def melanoma(frame):
    table = fh.LifeTable.read(breast.DATA / "life_tables" / "popmort.dta")
    columns = {"diagnosis": "dx", "exit": "exit", "age": "age", "event": "status", "dead": [1, 2]}
    return fh.Cohort(frame, life_table=table, max_time=10, **columns)


def single_patients():
    frame = fh.read(breast.DATA / "patients" / "melanoma.dta")
    for name, baseline in {"log-logistic GH": "loglogistic", "spline": fh.Spline(4), "smooth": "smooth"}.items():
        model = fh.fit(melanoma(frame), "I(age - 56) + sex + stage", baseline=baseline)
        if hasattr(fh, "Scenario"):
            each = seconds(partial(model.predict, frame, kind="life_expectancy")) / len(frame)
        else:
            each = seconds(partial(model.life_expectancy, by="id", data=melanoma(frame[::100])), 2) / len(frame[::100])
        print(f"Life expectancy, {name}: {1000 * each:.3f} ms a patient")


def scenarios():
    cohort = breast.join(breast.read())
    settings = {f"dep {dep}": {"dep": dep} for dep in "1234"}
    chosen = {name: fh.Scenario(setting, where="dep == '5'") for name, setting in settings.items()}
    for name, baseline in {"spline": fh.Spline(4), "smooth": "smooth"}.items():
        model = fh.fit(cohort, breast.FORMULA, baseline=baseline)
        for measure in (model.net_survival, model.life_years_lost):
            plain = seconds(partial(measure, 5))
            costs = [
                seconds(partial(measure, 5, scenarios=four, contrasts="`dep 1` - `dep 4`")) / plain
                for four in (settings, chosen)
            ]
            print(
                f"{measure.__name__}, {name}: {1000 * plain:.0f} ms. Four scenarios cost {costs[0]:.1f} of those;",
                end=" ",
            )
            print(f"with where=, {costs[1]:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    single_patients()
    if hasattr(fh, "Scenario"):
        scenarios()
