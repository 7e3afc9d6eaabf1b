"""Coverage of contrasts' 95% intervals: `python bench/contrasts_coverage.py [replicates [first seed [interval]]]`.

Each cohort has 5,000 patients. Deprivation raises the excess hazard, less so in later years, and makes a late stage
more likely. The truth is computed here from the formulas, both for each cohort's own patients and for the population
that they were drawn from.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import fasthaz as fh

SIZE = 5000
SHAPE, SCALE = 0.8, 12.0
AGES = np.arange(111)
RATES = 0.02 * np.exp(0.09 * (AGES - 70))
TABLE = fh.LifeTable(pd.DataFrame({"age": AGES, "rate": RATES}))
FORMULA = "agec + late + poor * period"
YEARS = np.arange(5)[:, None] + (1 + np.polynomial.legendre.leggauss(12)[0]) / 2  # Nodes within each year.
MASSES = np.polynomial.legendre.leggauss(12)[1] / 2


def people(size: int, random: np.random.Generator) -> pd.DataFrame:
    age = random.integers(45, 86, size)
    poor = random.integers(2, size=size)
    late = 1 * (random.uniform(size=size) < 0.25 + 0.15 * poor)
    return pd.DataFrame(
        {"age": age, "agec": age - 65, "poor": poor, "late": late, "period": random.integers(2, size=size)}
    )


def risk(rows: pd.DataFrame) -> np.ndarray:
    effects = 0.02 * rows.agec + 1.2 * rows.late + rows.poor * (0.5 - 0.2 * rows.period) - 0.2 * rows.period
    return np.exp(effects.to_numpy())


def cohort(rows: pd.DataFrame, random: np.random.Generator) -> fh.Cohort:
    disease = SCALE * (random.exponential(size=len(rows)) / risk(rows)) ** (1 / SHAPE)
    by_year = random.exponential(1 / RATES[rows.age.to_numpy()[:, None] + np.arange(7)])
    other = np.where(by_year < 1, by_year + np.arange(7), np.inf).min(axis=1)
    death, censoring = np.minimum(disease, other), random.uniform(3, 7, len(rows))
    frame = rows.assign(time=np.minimum(death, censoring), dead=death < censoring)
    return fh.Cohort(frame, time="time", event="dead", age="age", life_table=TABLE)


def survival(rows: pd.DataFrame) -> float:
    return np.exp(-risk(rows) * (5 / SCALE) ** SHAPE).mean()


def years_lost(rows: pd.DataFrame) -> float:
    rates = RATES[rows.age.to_numpy()[:, None] + np.arange(5)][..., None]
    expected = np.exp(rates - np.cumsum(rates, axis=1) - rates * (YEARS % 1))
    failure = -np.expm1(-risk(rows)[:, None, None] * (YEARS / SCALE) ** SHAPE)
    return ((expected * failure) @ MASSES).sum(axis=1).mean()


def truths(rows: pd.DataFrame) -> list[float]:
    gaps = [survival(rows.assign(poor=0, period=k)) - survival(rows.assign(poor=1, period=k)) for k in (0, 1)]
    rich, poor = rows[rows.poor == 0], rows[rows.poor == 1]
    mediated = (survival(poor.assign(poor=0)) - survival(rich)) / (survival(poor) - survival(rich))
    return [gaps[1] - gaps[0], years_lost(rows.assign(poor=1)) / years_lost(rows.assign(poor=0)), mediated]


def estimates(model: fh.Model, interval: str) -> pd.DataFrame:
    cells = {f"{name}{k}": {"poor": poor, "period": k} for poor, name in enumerate(["rich", "poor"]) for k in (0, 1)}
    groups = {
        "poor": fh.Scenario(where="poor == 1"),
        "crossed": fh.Scenario(set={"poor": 0}, where="poor == 1"),
        "rich": fh.Scenario(where="poor == 0"),
    }
    mediated = {"proportion mediated": "(crossed - rich) / (poor - rich)"}
    tables = [model.net_survival(5, scenarios=groups, contrasts=mediated, interval=interval)]
    if interval != "unconditional":  # These two hardly depend on the mix of patients.
        change = {"change in the gap": "(rich1 - poor1) - (rich0 - poor0)"}
        both = {"rich": {"poor": 0}, "poor": {"poor": 1}}
        tables[:0] = [
            model.net_survival(5, scenarios=cells, contrasts=change, interval=interval),
            model.life_years_lost(
                5, scenarios=both, contrasts={"ratio of years lost": "poor / rich"}, interval=interval
            ),
        ]
    return pd.concat(table[-1:] for table in tables)


if __name__ == "__main__":
    replicates, first_seed, interval = [*sys.argv[1:], *["500", "1", "delta"][len(sys.argv) - 1 :]]
    in_population = np.mean([truths(people(100_000, np.random.default_rng([0, k]))) for k in range(20)], axis=0)
    results = []
    warned = 0
    for seed in range(int(first_seed), int(first_seed) + int(replicates)):
        random = np.random.default_rng(seed)
        rows = people(SIZE, random)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = estimates(fh.fit(cohort(rows, random), FORMULA, structure="PH", baseline="weibull"), interval)
        warned += bool(caught)
        results.append(table.assign(own=truths(rows)[-len(table) :], population=in_population[-len(table) :]))
    table = pd.concat(results)
    for truth in ("own", "population"):
        table[f"covers {truth}, %"] = 100 * table[truth].between(table["lower"], table["upper"])
    shown = ["population", "estimate", "std_error", "covers own, %", "covers population, %"]
    print(f"{replicates} cohorts of {SIZE:,}, interval={interval!r}; {warned} raised any warning")
    by_contrast = table.groupby("scenario", sort=False)
    print(by_contrast[shown].mean().assign(empirical_sd=by_contrast["estimate"].std()).round(4).to_string())
