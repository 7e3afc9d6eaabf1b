import pytest
from support import cohort_of, simulated

import fasthaz as fh
from fasthaz._formula.outcome import outcome_notes

COLUMNS = {"event": "_d", "exit": "Exit date", "diagnosis": "dx", "entry": "entry", "age": "age", "cumhaz": "H"}


@pytest.mark.parametrize("variable", ["_d", "exit_date", "H"])
def test_what_is_known_only_at_exit_is_named(variable):
    (note,) = outcome_notes(["age", variable], COLUMNS)
    assert repr(variable) in note


def test_what_is_known_at_the_start_is_not():
    assert outcome_notes(["age", "dx", "entry", "time", "d"], COLUMNS, ["d", "_d"]) == []


@pytest.mark.parametrize("term", ["time", "I(TIME > 1):sex"])
def test_a_fit_warns_of_terms_made_from_the_follow_up(term):
    with pytest.warns(fh.FitWarning) as caught:
        fh.fit(cohort_of(simulated(400)), f"agec + {term}", structure="PH", baseline="weibull")
    assert any("the follow-up time" in str(warning.message) for warning in caught)
