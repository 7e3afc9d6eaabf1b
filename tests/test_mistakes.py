"""Slips that an analyst makes, each of which would otherwise give a wrong number in silence."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, cohort_of, dated_cohort, fitted, registry, simulated

import fasthaz as fh


@pytest.mark.parametrize("pattern", ["%d%m%Y", "%m%d%Y", "%y%m%d", "%Y.%m", "%y.%m", "%m.%Y", "%Y.%j"])
def test_dates_that_look_like_numbers_keep_their_zeros(pattern, tmp_path):
    dates = pd.DataFrame({"dx": ["2005-11-01", "2005-01-01", "2001-10-01"], "exit": "2009-06-01"}).apply(pd.to_datetime)
    dates.apply(lambda column: column.dt.strftime(pattern)).assign(dead=1).to_csv(tmp_path / "a.csv", index=False)
    cohort = fh.Cohort(tmp_path / "a.csv", diagnosis="dx", exit="exit", event="dead", date_format=pattern)
    np.testing.assert_allclose(cohort.time * 365.25, (dates["exit"] - dates["dx"]).dt.days)


def test_a_bare_year_beside_a_date_warns():
    frame = registry().assign(year=lambda d: d["dx"].dt.year, born=lambda d: d["year"] - d["age"])
    for options in ({"diagnosis": "year"}, {"age": None, "birth": "born"}):
        with pytest.warns(fh.FitWarning, match="400 rows had only a year in"):
            dated_cohort(frame, **options)


def test_the_cohort_says_how_each_status_was_read():
    frame = registry()
    frame["status"] = np.where(frame["dead"], np.where(frame["age"] > 80, "Dead: other", "Dead: cancer"), "Alive")
    counts = frame["status"].value_counts()
    with pytest.warns(fh.FitWarning, match="'Dead: other' in 'status' is read as censoring"):
        cohort = dated_cohort(frame, event="status", dead="Dead: cancer")
    assert f"Read as death: 'Dead: cancer' ({counts['Dead: cancer']})" in repr(cohort)
    assert f"'Dead: other' ({counts['Dead: other']})" in repr(cohort).partition("Read as censoring")[2]
    assert (
        dated_cohort(frame, event="status", dead="Dead: cancer", life_table=None).event.sum() == counts["Dead: cancer"]
    )
    with pytest.warns(fh.FitWarning, match="counts 'Alive' as death"):
        dated_cohort(frame, event="status", dead="Alive", life_table=None)
    with pytest.warns(fh.FitWarning, match="its name says otherwise"):
        dated_cohort(frame.assign(is_alive=frame["dead"]), event="is_alive")


def test_max_time_does_not_hide_months():
    with pytest.warns(fh.FitWarning, match="Check time_unit"):
        cohort_of(simulated().assign(time=lambda d: 36 * d["time"]), time_unit="years", max_time=2)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("stage in ['II', 'IIII']", "names 'IIII'.*Did you mean 'III'"),
        ("agec > 0 & `stage` != 'IV'", "names 'IV'"),
        ("stage.isin(['I', 'Two'])", "names 'Two'"),
        ("stage != 1", "names 1"),
        ("sex != 'Male'", "holds numbers"),
    ],
)
def test_a_condition_on_a_level_that_is_not_there_warns(where, message):
    model = fh.fit(cohort_of(simulated()), "agec + sex + stage", structure="AFT")
    with pytest.warns(fh.FitWarning, match=message):
        model.net_survival([1], where=where)


def test_groups_that_the_model_knows_nothing_of_warn():
    rows = simulated().assign(band=lambda d: pd.cut(d["agec"], [-99, 0, 5, 99]))
    assert len(fitted().net_survival([1], by=["band", "sex"], data=rows)) == 6
    for options in ({"by": "stage"}, {"where": "stage == 'I'"}):
        with pytest.warns(fh.FitWarning, match="does not use 'stage'"):
            fitted().net_survival([1], **options)


def test_far_times_and_far_covariates_warn():
    row = simulated().head(1)
    for call in (fitted().net_survival, lambda times: fitted().predict(row, times)):
        with pytest.warns(fh.FitWarning, match="Time 60 is far past the longest follow-up, 5"):
            call([60])
    with pytest.warns(fh.FitWarning, match="'agec' is far outside"):
        fitted().predict(row.assign(agec=-71), [1])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agec + agec^2", r"I\(age\^2\)"),
        ("agec + agec**2", r"I\(age\^2\)"),
        ("(agec - 70) + sex", r"I\(age - 70\)"),
        ("i.sex + agec", r"C\(stage\)"),
        ("sex##stage", "Stata"),
    ],
)
def test_arithmetic_and_stata_notation_are_refused(formula, message):
    with pytest.raises(fh.DataError, match=message):
        fh.fit(cohort_of(simulated()), formula)


def test_a_power_of_a_sum_still_means_interactions():
    assert "sex:w" in fh.fit(cohort_of(simulated()), "(sex + w)^2", structure="AFT").params["time"]


def test_missing_groups_stay_out_of_the_test_and_stata_missings_out_of_the_levels():
    frame = registry()
    holed = dated_cohort(frame.assign(stage=frame["stage"].mask(frame.index < 50, ".a")))
    with pytest.warns(fh.FitWarning, match="50 rows left out of the test"):
        assert fh.log_rank(holed, "stage") == pytest.approx(fh.log_rank(dated_cohort(frame[50:]), "stage"))


def test_standardisation_keeps_the_cohorts_age_column_and_checks_its_weights(tmp_path):
    frame = simulated().assign(at_diagnosis=lambda d: d["agec"] + 70, age=lambda d: d["at_diagnosis"] + d["time"])
    model, weights = fh.fit(cohort_of(frame, age="at_diagnosis"), FORMULA), {0: 0.5, 70: 0.5}
    model.save(tmp_path / "model.json")
    again = fh.load(tmp_path / "model.json").net_survival([3], standard=weights, data=frame)
    pd.testing.assert_frame_equal(again, model.net_survival([3], standard=weights))
    with pytest.warns(fh.FitWarning, match="add up to 0.9,"):
        model.net_survival([3], standard={0: 0.5, 70: 0.4})


@pytest.mark.filterwarnings("ignore:With no life_table")
def test_simulation_draws_by_the_sampling_weights():
    frame = simulated().assign(inverse=lambda d: 1 + 3 * d["w"])
    model = fh.fit(cohort_of(frame), FORMULA, sampling_weights="inverse")
    assert fh.simulate(model, 20_000, seed=1).data["w"].mean() == pytest.approx(
        np.average(frame["w"], weights=frame["inverse"]), abs=0.01
    )


@pytest.mark.parametrize("name", ["survival_check", "hazard_check", "coefficients", "frailty", "study"])
def test_a_plot_of_the_wrong_thing_says_so(name):
    with pytest.raises(fh.DataError, match="not a Cohort"):
        getattr(fh.plot, name)(cohort_of(simulated()))


def test_standardising_a_model_without_age_warns():
    cohort, weights = cohort_of(simulated().assign(age=lambda d: d["agec"] + 70)), {0: 0.5, 70: 0.5}
    assert len(fh.fit(cohort, "cut(age, [0, 60, 75, 120])", structure="AFT").net_survival([3], standard=weights)) == 1
    with pytest.warns(fh.FitWarning, match="does not use age"):
        fh.fit(cohort, "sex + w + stage", structure="AFT").net_survival([3], standard=weights)


def test_labels_mean_the_same_in_any_case_and_when_read_as_numbers():
    frame = simulated().assign(region=lambda d: d["stage"].map({"I": "01", "II": "02", "III": "1A"}))
    for formula, column, fitted_as, read_as in [
        ('I(region == "01")', "region", ["01", "02"], [1, 2]),
        ("region", "region", ["01", "02"], [1, 2]),
        ('I(stage != "III")', "stage", ["III", "I"], ["iii", "i"]),
    ]:
        model = fh.fit(cohort_of(frame), formula, structure="AFT")
        expected, ours = (model.predict(pd.DataFrame({column: values}), [1]) for values in (fitted_as, read_as))
        assert expected["estimate"].nunique() == 2
        pd.testing.assert_frame_equal(ours, expected)


def test_a_condition_sees_labels_numbers_and_dates_as_they_are_meant():
    frame = simulated().assign(agec=lambda d: d["agec"].round())
    model = fh.fit(cohort_of(frame), "agec + stage", structure="AFT")
    untidy = frame.astype({"agec": "int8"}).assign(
        stage=frame["stage"].mask(frame.index < 900, frame["stage"].str.lower())
    )
    with pytest.warns(fh.FitWarning, match="another letter case"):
        ours = model.net_survival([1], data=untidy, where="stage != 'III' and agec * 20 > 100")
    pd.testing.assert_frame_equal(ours, model.net_survival([1], where=(frame["stage"] != "III") & (frame["agec"] > 5)))
    with pytest.raises(fh.DataError, match="to_datetime"):
        model.net_survival([1], data=frame.assign(dx="31/12/1999"), where="dx >= '2000-01-01'")
