"""Life tables from deaths and populations, against the rates that the deaths were drawn from."""

import numpy as np
import pandas as pd
import pytest
from support import dated_cohort, registry, shared

import fasthaz as fh

KEYS = ["sex", "year", "age"]


def drawn(truth, people, seed=0):
    """Counts for a stationary population of this size in each year."""
    frame = truth.sort_values(KEYS).reset_index(drop=True)
    cumulative = frame.groupby(["sex", "year"])["rate"].cumsum() - frame["rate"]
    alive = np.exp(-cumulative) * -np.expm1(-frame["rate"]) / frame["rate"]
    frame["population"] = people * alive / alive.groupby(frame["year"]).transform("sum")
    return frame.assign(deaths=np.random.default_rng(seed).poisson(frame["population"] * frame["rate"]))


def log_errors(table, truth, ages=(40, 95)):
    both = truth[truth["age"].between(*ages)].merge(table.to_frame(), on=KEYS, suffixes=("", " fitted"))
    assert len(both) == truth["age"].between(*ages).sum()
    return np.log(both["rate fitted"] / both["rate"])


def us(first=2005):
    return fh.LifeTable.us().to_frame().query(f"year >= {first}")


def test_smoothing_more_than_halves_the_error_under_the_finnish_table():
    truth = fh.LifeTable.read(shared("data/life_tables/popmort.dta")).to_frame().query("year >= 1981")
    counts = drawn(truth, 200_000)
    seen = counts[counts["age"].between(40, 95) & (counts["deaths"] > 0)]
    raw = np.log(seen["deaths"] / seen["population"] / seen["rate"])
    smoothed = log_errors(fh.LifeTable.from_counts(counts.drop(columns="rate")), truth)
    assert np.sqrt(np.mean(smoothed**2)) < 0.5 * np.sqrt(np.mean(raw**2))


def test_raw_rates_are_deaths_over_population_and_join_to_patients():
    counts = drawn(us(1995).query("age < 100"), 10**8)
    table = fh.LifeTable.from_counts(counts.drop(columns="rate"), smooth=False)
    given = fh.LifeTable(counts[KEYS].assign(rate=counts["deaths"] / counts["population"]))
    pd.testing.assert_frame_equal(table.to_frame(), given.to_frame())
    patients = registry(50)
    assert dated_cohort(patients, life_table=table).cumhaz == pytest.approx(dated_cohort(patients).cumhaz, rel=0.05)


@pytest.mark.parametrize("starts", [[0, 1, *range(5, 90, 5)], list(range(86))])
def test_grouped_ages_and_an_open_last_group_give_single_ages(starts):
    truth = us()
    counts = drawn(truth, 10**7)
    counts["age"] = np.array(starts)[np.searchsorted(starts, counts["age"], "right") - 1]
    table = fh.LifeTable.from_counts(counts.groupby(KEYS, as_index=False)[["deaths", "population"]].sum())
    assert "taken as 85 and over" in repr(table)
    assert log_errors(table, truth, (40, 84)).abs().mean() < 0.025
    assert log_errors(table, truth, (85, 95)).abs().mean() < 0.06
    assert log_errors(table, truth, (0, 0)).abs().mean() < 0.06


def test_strata_keep_their_own_levels_and_rows_add_up():
    truth = us(2012).query("30 <= age < 100")
    pieces = [
        drawn(truth.assign(rate=truth["rate"] * factor), 10**6 * (1 + k), k).assign(dep=dep, region=region)
        for k, (dep, factor, region) in enumerate([(1, 0.8, "N"), (1, 0.8, "S"), (5, 1.3, "N"), (5, 1.3, "S")])
    ]
    counts = pd.concat(pieces).drop(columns="rate")
    table = fh.LifeTable.from_counts(counts, strata=["sex", "dep"])
    assert "added up" in repr(table) and "By region" in repr(fh.LifeTable.from_counts(counts))
    for dep, factor in ((1, 0.8), (5, 1.3)):
        assert log_errors(table.select(dep=dep), truth).mean() == pytest.approx(np.log(factor), abs=0.015)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.assign(population=f["population"].mask(f.index == 70, 0)), {}, "deaths but no.*1 row: index 70"),
        (lambda f: f.assign(deaths=f["deaths"].mask(f.index == 3)), {}, "missing, negative.*index 3"),
        (lambda f: f.assign(population=f["population"] / 1000), {}, "not in thousands"),
        (lambda f: f.assign(population=f["population"] * 365), {}, "too few"),
        (lambda f: f.assign(deaths=0), {}, "Every count"),
        (lambda f: pd.concat([f, f]), {}, "duplicate cells"),
        (lambda f: pd.concat([f, f]), {"strata": ["sex"]}, "count people several times"),
        (lambda f: f.mask((f["age"] == 9).to_numpy()[:, None] & (f.columns > "c") & ~f.columns.isin(KEYS), 0),
         {"smooth": False}, "no population, and so no rate"),
        (lambda f: f, {"deaths": "dead"}, "deaths="),
    ],
)  # fmt: skip
def test_bad_counts_are_refused(change, options, message):
    with pytest.raises(fh.DataError, match=message):
        fh.LifeTable.from_counts(change(drawn(us(2014), 10**6).drop(columns="rate")), **options)


def grouped_counts(first_age=0):
    frame = pd.DataFrame([(sex, age) for sex in ("male", "female") for age in range(first_age, 90, 5)])
    frame = frame.set_axis(["sex", "age"], axis=1).assign(population=98_862)
    return frame.assign(deaths=(98_862 * (3e-4 + 4e-5 * np.exp(0.095 * frame["age"]))).astype(int))


@pytest.mark.parametrize("first_age", [0, 50])
def test_points_that_group_thousands_are_not_taken_for_decimals(first_age, tmp_path):
    frame = grouped_counts(first_age)
    written = {name: frame[name].map("{:,}".format).str.replace(",", ".") for name in ("deaths", "population")}
    frame.assign(**written).to_csv(tmp_path / "counts.csv", sep=";", index=False)
    with pytest.raises(fh.DataError, match=r'higher than any population\'s in \d+ rows.*decimal=","'):
        fh.LifeTable.from_counts(fh.read(tmp_path / "counts.csv"))
    table = fh.LifeTable.from_counts(fh.read(tmp_path / "counts.csv", decimal=","), smooth=False).to_frame()
    assert table.query("age == 50")["rate"].tolist() == pytest.approx([486 / 98_862] * 2)


def test_a_stratum_made_by_a_misspelt_label_is_named():
    frame = grouped_counts()
    frame.loc[12, "sex"] = "mael"
    with pytest.warns(fh.FitWarning, match="under half of the ages in 1 stratum, the first {'sex': 'mael'}"):
        fh.LifeTable.from_counts(frame)
