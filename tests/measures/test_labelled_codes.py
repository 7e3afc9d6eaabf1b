"""A labelled code may be named by its label or by its number, in a condition and in a scenario."""

import pytest
from support import simulated

import fasthaz as fh


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    frame = simulated(1500)[["time", "dead", "rate", "agec"]].assign(dep=lambda d: 1 + d.index % 3)
    path = tmp_path_factory.mktemp("labelled") / "patients.dta"
    frame.astype({"dead": int}).to_stata(path, write_index=False, value_labels={"dep": {1: "leastdep", 3: "mostdep"}})
    return fh.fit(
        fh.Cohort(path, time="time", event="dead", rate="rate"), "agec + dep", baseline="weibull", structure="PH"
    )


def test_a_condition_takes_the_code_without_a_warning(model):
    assert model.net_survival([2], where="dep == 1").equals(model.net_survival([2], where="dep == 'leastdep'"))
    with pytest.warns(fh.FitWarning, match="names 7, which no row"):
        model.net_survival([2], where="dep == 1 or dep == 7")


def test_a_scenario_takes_the_code(model):
    by_code, by_label = (model.net_survival([2], scenarios={"poor": {"dep": value}}) for value in (3, "mostdep"))
    assert by_code.equals(by_label)
    with pytest.raises(fh.DataError, match="has not seen"):
        model.net_survival([2], scenarios={"poor": {"dep": 7}})
