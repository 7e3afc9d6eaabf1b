"""The CDC's and R's life tables are read, and tables that mean something else are refused."""

import numpy as np
import pandas as pd
import pytest
from support import shared

import fasthaz as fh

US = fh.LifeTable.us().to_frame()


def cdc_rows(sex, year):
    dying = -np.expm1(-US.query("sex == @sex and year == @year and age < 100")["rate"].to_numpy())
    ages = [*(f"{age}–{age + 1}" for age in range(100)), "100 and over"]
    words = ["Probability of dying between ages x and x + 1", "Number surviving to age x", "Number dying"]
    return [
        [f"Table 2. Life table for {sex}s: United States, {year}"],
        ["Age (years)", *words],
        [None, "qx", "lx", "dx"],
        *([age, q, 100_000, 12] for age, q in zip(ages, [*dying, 1.0], strict=True)),
        ["SOURCE: National Center for Health Statistics, National Vital Statistics System, Mortality."],
    ]


def written(rows, path, **options):
    frame = pd.DataFrame([[*row, None, None, None][:4] for row in rows])
    (frame.to_csv if path.suffix == ".csv" else frame.to_excel)(path, header=False, index=False, **options)
    return path


@pytest.mark.parametrize(("suffix", "options"), [("xlsx", {}), ("csv", {}), ("csv", {"encoding": "cp1252"})])
def test_the_cdcs_tables(suffix, options, tmp_path):
    keys = [(sex, year) for year in (2010, 2011) for sex in ("male", "female")]
    paths = [written(cdc_rows(*key), tmp_path / f"{k}.{suffix}", **options) for k, key in enumerate(keys)]
    both = fh.LifeTable.read(*paths).to_frame().query("age < 100").merge(US, on=["sex", "year", "age"])
    assert len(both) == 400
    np.testing.assert_allclose(both["rate_x"], both["rate_y"])
    one_year = fh.LifeTable.read(*paths[:2]).to_frame()
    assert list(one_year) == ["sex", "age", "rate"]
    assert one_year["rate"][100] == one_year["rate"][99]


def test_the_cdcs_standard_errors_are_refused(tmp_path):
    rows = [["Table 4. Standard errors of the probability of dying: Ohio, 2020"], *cdc_rows("male", 2010)[1:]]
    with pytest.raises(fh.DataError, match="standard errors"):
        fh.LifeTable.read(written(rows, tmp_path / "a.xlsx"))


def test_rs_ratetable_is_the_built_in_table():
    both = fh.LifeTable.read(shared("cases/ratetable_us.rds")).to_frame().merge(US, on=["sex", "year", "age"])
    assert len(both) == len(US)
    np.testing.assert_allclose(both["rate_x"], both["rate_y"], rtol=1e-5)


@pytest.mark.parametrize("title", ["Males\nBirth,,", "Sweden: Life tables (cohort 1x1)", "By year of birth"])
def test_a_table_by_year_of_birth_is_refused(title, tmp_path):
    men = US.query("sex == 'male'").drop(columns="sex")
    (path := tmp_path / "a.csv").write_text(f"{title}\n{men.assign(year=men['year'] - men['age']).to_csv(index=False)}")
    with pytest.raises(fh.DataError, match="cohort life table"):
        fh.LifeTable.read(path)
    with pytest.warns(fh.FitWarning, match="above the header"):
        frame = fh.read(path)
    with pytest.raises(fh.DataError, match="year='calendar_year'"):
        fh.LifeTable(frame)
    mended = fh.LifeTable(frame.assign(calendar_year=frame["year"] + frame["age"]), year="calendar_year")
    np.testing.assert_allclose(mended.to_frame()["rate"], men["rate"])


def test_other_mentions_of_birth_do_no_harm(tmp_path):
    (path := tmp_path / "a.csv").write_text(f"From birth to 109 for the colon cohort\n{US.to_csv(index=False)}")
    assert len(fh.LifeTable.read(path).to_frame()) == len(US)


@pytest.mark.parametrize("name", ["yydx", "annee", "diag_year"])
def test_a_year_does_not_become_a_stratum(name):
    frame = US.rename(columns={"year": name})
    with pytest.raises(fh.DataError, match=f"year='{name}'"):
        fh.LifeTable(frame)
    pd.testing.assert_frame_equal(fh.LifeTable(frame, year=name).to_frame(), US)
    assert name in fh.LifeTable(frame, strata=["sex", name]).to_frame()


@pytest.mark.parametrize("options", [{}, {"year": "birth_year"}])
def test_a_column_of_birth_years_is_refused(options):
    with pytest.raises(fh.DataError, match="cohort life table"):
        fh.LifeTable(US.rename(columns={"year": "birth_year"}), **options)


def test_survival_from_birth_is_refused():
    frame = US.assign(survival=np.exp(-US.groupby(["sex", "year"])["rate"].cumsum())).query("year > 2000")
    with pytest.raises(fh.DataError, match="cumulative from birth"):
        fh.LifeTable(frame.drop(columns="rate"))


def test_kind_picks_its_column_and_warns_of_a_contradiction():
    table = fh.LifeTable(US.assign(prob=np.exp(-US["rate"]), rate=2 * US["rate"]), kind="survival_probability")
    pd.testing.assert_frame_equal(table.to_frame(), US)
    with pytest.warns(fh.FitWarning, match="its name says deaths per person-year"):
        fh.LifeTable(US, kind="death_probability")
    with pytest.warns(fh.FitWarning, match="its name says probabilities of dying"):
        fh.LifeTable(US.rename(columns={"rate": "qx"}), value="qx", kind="rate")
    assert "from 'prob'" in repr(fh.LifeTable.read(shared("data/life_tables/popmort.dta"), kind="survival_probability"))


@pytest.mark.parametrize("with_dictionary", [False, True])
def test_seer_stats_expected_survival_is_per_million(tmp_path, with_dictionary):
    truth = fh.LifeTable.us().to_frame().query("year >= 2010 and age < 100")
    race = "Race recode (White, Black, Other)"
    columns = {"Age": truth["age"], "Year": truth["year"], race: "White", "Sex": truth["sex"].str.title()}
    white = pd.DataFrame(columns | {"Expected rate": (1e6 * np.exp(-truth["rate"])).round().astype(int)})
    export = pd.concat([white, white.assign(**{race: "Other (American Indian/AK Native, Asian/Pacific Islander)"})])
    export.to_csv(tmp_path / "expected.txt", sep="\t", index=False)
    if with_dictionary:
        names = "".join(f"Var{k}Name={name}\n" for k, name in enumerate(export.columns, 1))
        options = "File format=DOS/Windows\nField delimiter=tab\nMissing character=space\nVariable names included=true"
        (tmp_path / "expected.dic").write_text(f"[System]\n\n[Export Options]\n{options}\n\n[Variables]\n{names}")
    for options in ({}, {"value": "Expected rate"}, {"kind": "survival_probability"}):
        table = fh.LifeTable.read(tmp_path / "expected.txt", **options)
        assert "per million" in repr(table)
        rates = table.select(**{race: "White"}).to_frame().merge(truth, on=["sex", "year", "age"])
        assert len(rates) == len(truth) and list(rates["rate_x"]) == pytest.approx(list(rates["rate_y"]), abs=1e-6)
    with pytest.raises(fh.DataError, match="survivors per million"):
        fh.LifeTable.read(tmp_path / "expected.txt", kind="rate")
