"""A command shows its own flags in a message, and leaves the user's words alone."""

import pytest

from fasthaz._cli.respelling import in_flags, running_with

FLAGS = {"by", "breaks", "times", "time_unit", "impute"}


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Give times=[1, 5], or by=.", "Give --times 1,5, or --by."),
        ("A patient's time: set time_unit='days' if it's so.", "A patient's time: set --time-unit 'days' if it's so."),
        ("Try baseline='smooth', or intercept=True.", "Try --baseline smooth, or --intercept."),
        ("Give match={'times': 'by'}.", "Give --match times=by."),
        ("Give recode={'sex': {'M': 'male', 'F': 'female'}}.", "Give --recode sex:M=male,F=female."),
        ("Give fh.impute missing={'stage': 'Not known'}.", "Give --impute --unknown 'stage=Not known'."),
        ("Give level=0.9.", "Give level=0.9."),
    ],
)
def test_arguments_become_the_flags_that_the_command_has(message, shown):
    with running_with(FLAGS):
        assert in_flags(message) == shown


@pytest.mark.parametrize(
    "own",
    [
        "'seen by=GP'",
        '"nurse\'s times=2"',
        "cut(age, breaks=[50, 70])",
        "cut(I(age / 10), breaks=(5, 7))",
        "'fh.impute'",
    ],
)
def test_labels_and_formulas_stay_as_they_were_written(own):
    with running_with(FLAGS):
        assert in_flags(f"There is no {own} for by=.") == f"There is no {own} for --by."
