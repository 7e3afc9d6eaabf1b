"""Coverage of the measures' 95% limits: `python bench/measures_coverage.py [replicates]`.

The truth is each measure at the true parameters. The tests check that against plain integration.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import fasthaz as fh
from fasthaz._fitting.given_values import parameter_values, working_point
from fasthaz._model.model import fitted_of
from fasthaz._simulation.scenarios import SCENARIOS

FORMULA = "agec + sex + w"


def measures(model: fh.Model, people: fh.Cohort) -> pd.DataFrame:
    lifetime = model.life_expectancy(data=people).set_index("quantity")
    tables = {
        "median": model.median_survival(data=people, until=20),
        "lower quartile": model.survival_quantile(0.25, data=people),
        "marginal hazard at 2": model.marginal_hazard(2, data=people),
        "all-cause survival at 5": model.all_cause_survival(5, data=people),
        "years lost by 5": model.life_years_lost(5, data=people),
        "contrast of two variables at 5": model.contrast(5, ["sex", "w"], [1, 1], [0, 0], data=people),
        "avoidable deaths by 5": model.avoidable_deaths(5, "w", 0, data=people),
    }
    rows = {name: table.iloc[0] for name, table in tables.items()}
    rows |= {f"life expectancy: {name}": row for name, row in lifetime[1:].iterrows()}
    return pd.DataFrame(rows).T[["estimate", "std_error", "lower", "upper"]].astype(float)


def of_a_model(replicates: int) -> None:
    people, held = fh.simulate("GH", 200, seed=0), fitted_of(fh.fit(fh.simulate("GH", seed=0), FORMULA))
    hazard = held.estimate.hazard
    theta = working_point(hazard, parameter_values(hazard, SCENARIOS["GH"]["params"], "params"))
    truth = measures(fh.Model(replace(held, estimate=replace(held.estimate, theta=theta))), people)["estimate"]
    tables = [measures(fh.fit(fh.simulate("GH", seed=seed + 1), FORMULA), people) for seed in range(replicates)]
    estimates, errors, lowers, uppers = np.transpose(tables, (2, 0, 1))
    covered = (lowers <= truth.to_numpy()) & (truth.to_numpy() <= uppers)
    summary = {"truth": truth, "mean": estimates.mean(axis=0), "empirical_se": estimates.std(axis=0, ddof=1)}
    summary |= {"mean_se": errors.mean(axis=0), "coverage": 100 * covered.mean(axis=0)}
    print(f"{replicates} cohorts of 5,000 in scenario GH\n{pd.DataFrame(summary).round(4).to_string()}", flush=True)


def of_the_mortality_ratio(replicates: int) -> None:
    """Everyone has 1.5 times the life table's rates, and no other hazard."""
    about = {"baseline": "weibull", "mismatch": 1.5, "size": 40 * replicates + 500 * replicates, "seed": 1}
    cohort = fh.simulate({"sigma": 1e12, "kappa": 1.0}, **about)
    rows = np.arange(len(cohort))
    frame = cohort.data.assign(rate=cohort.rate, cumhaz=cohort.cumhaz, group=rows % replicates)
    for size, those in ((40, frame[: 40 * replicates]), (500, frame[40 * replicates :])):
        table = fh.smr(fh.Cohort(those, time="time", event="dead", rate="rate", cumhaz="cumhaz"), by="group")
        covered = ((table["lower"] <= 1.5) & (table["upper"] >= 1.5)).mean()
        print(f"SMR, {replicates} groups of {size}, with {table['observed'].mean():.0f} deaths each: {covered:.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    of_the_mortality_ratio(count)
    of_a_model(count)
