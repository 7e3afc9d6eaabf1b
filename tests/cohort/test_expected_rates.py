"""Expected rates are held against real populations', whether they come as rate=, cumhaz= or life_table=."""

import numpy as np
import pandas as pd
import pytest
from support import cohort_of, dated_cohort, registry, shared, simulated

import fasthaz as fh
from fasthaz._cohort.expected_rates import US_1990


def test_the_reference_is_the_bundled_table():
    rates = fh.LifeTable.us().to_frame().query("year == 1990").groupby("age")["rate"].mean()
    np.testing.assert_allclose(US_1990[:, 1], rates[US_1990[:, 0]], atol=5.1e-6)


@pytest.mark.parametrize(
    ("ages", "factor", "message"),
    [
        ((50, 90), 1 / 12, "per month"),
        ((1, 14), 1000, "per 1,000"),
        ((20, 55), 100, "percentages"),
        ((1, 30), 1 / 365.25, "per day"),
    ],
)
def test_rates_in_another_unit_warn(ages, factor, message):
    frame = registry().assign(age=lambda d: ages[0] + d.index % (ages[1] - ages[0]))
    frame["rate"] = dated_cohort(frame).rate
    assert len(cohort_of(frame, age="age")) == 400
    with pytest.warns(fh.FitWarning) as caught:
        cohort_of(frame.assign(rate=frame["rate"] * factor), age="age")
    assert any("any population's" in str(one.message) and message in str(one.message) for one in caught)


def test_a_death_with_a_rate_of_zero_warns():
    frame = registry().assign(rate=lambda d: dated_cohort(d).rate * (d.index != d["dead"].idxmax()))
    with pytest.warns(fh.FitWarning, match="1 row with a death after 45 and a rate of 0"):
        cohort_of(frame, age="age")


def test_an_undeclared_age_shows_low_rates_but_never_high_ones():
    frame = simulated().assign(age=lambda d: d["agec"] + 70)
    with pytest.warns(fh.FitWarning, match="per month"):
        cohort_of(frame.assign(rate=frame["rate"] / 12))
    for age in (frame["agec"], frame["age"] // 10):
        assert len(cohort_of(frame.assign(age=age))) == len(frame)
    on_the_age_scale = frame.assign(time=frame["age"] + frame["time"])
    assert len(cohort_of(on_the_age_scale, entry="age", age="age")) == len(frame)


@pytest.mark.parametrize("factor", [1 / 12, 12])
def test_a_cumulative_hazard_in_another_unit_warns(factor):
    with pytest.warns(fh.FitWarning) as caught:
        cohort_of(simulated().assign(cumhaz=lambda d: d["cumhaz"] * factor), cumhaz="cumhaz", time_unit="years")
    assert any(f"typically {factor:.2g} times the rate" in str(one.message) for one in caught)


@pytest.fixture(scope="module")
def finland():
    return fh.read(shared("data/patients/colon.dta")), fh.read(shared("data/life_tables/popmort.dta"))


@pytest.mark.filterwarnings("ignore:The life table's probabilities")
def test_yearly_probabilities_in_age_groups_and_a_table_closed_early_warn(finland):
    patients, rates = finland
    rates = rates[["sex", "_year", "_age", "prob"]]
    grouped = rates.assign(_age=rates["_age"] // 5 * 5).groupby(["sex", "_year", "_age"], as_index=False).mean()

    def closed(age):
        return rates[rates["_age"] <= age].assign(prob=lambda d: d["prob"].where(d["_age"] < age, 0))

    for table, message in [
        (grouped, "lower than any population's.*a fifth"),
        (closed(90), "past the life table's last age"),
    ]:
        with pytest.warns(fh.FitWarning, match=message):
            dated_cohort(patients, event="status", dead=[1, 2], life_table=table, max_time=10)
    assert len(dated_cohort(patients, event="status", dead=[1, 2], life_table=closed(100))) == len(patients)
    young = patients[patients["age"] < 80]
    assert len(dated_cohort(young, event="status", dead=[1, 2], life_table=closed(90), max_time=10)) == len(young)


@pytest.mark.parametrize(
    "files", [["popmort.dta"], ["england_deprivation_region.txt"], ["hmd_ESP_Mx_1x1.txt"], ["hmd_SVN_fltper_5x1.txt"]]
)
def test_real_populations_pass_at_every_age(files):
    table = fh.LifeTable.read(*(shared(f"data/life_tables/{name}") for name in files))
    cells = table.to_frame().query("year >= 1950 and age < 100")
    strata = cells.groupby([name for name in cells if name not in ("age", "rate")]).ngroup()
    for first, last in [(0, 14), (1, 9), (15, 29), (30, 49), (50, 69), (70, 84), (80, 99)]:
        band = cells[cells["age"].between(first, last)]
        totals = band["rate"].groupby(strata).sum()
        for extreme in (totals.idxmin(), totals.idxmax()):
            frame = pd.concat([band[strata[band.index] == extreme]] * 3).assign(time=0.5, dead=1)
            assert len(cohort_of(frame, age="age")) == len(frame)
