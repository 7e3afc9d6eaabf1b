"""Each combination works, or is refused as docs/combinations.md says. bench/combinations.py tries many more."""

import itertools

import pytest
from combinations import FAMILIES, OPTIONS, USES, refusals, surprises

PAIRS = [pair for pair in itertools.combinations(OPTIONS, 2) if pair != ("mixture cure", "non-mixture cure")]
# Every family meets every option, and every pair of options meets one family.
CASES = [(family, (option,)) for family in FAMILIES for option in OPTIONS]
CASES += list(zip(itertools.cycle(["spline", "general", "piecewise", "smooth"]), PAIRS, strict=False))
CASES += [(family, ("non-mixture cure", "random effect")) for family in FAMILIES]
QUICK_USES = [use for use in USES if use not in ("plots", "report")]


@pytest.mark.parametrize(("number", "family", "options"), [(k, *case) for k, case in enumerate(CASES)], ids=str)
def test_a_combination_does_what_the_manual_says(number, family, options, tmp_path):
    if "Dask" in options:
        pytest.importorskip("dask.dataframe")
    # Plots and reports are slow, so each option meets them under one family.
    is_in_full = len(options) == 1 and number % len(OPTIONS) % len(FAMILIES) == number // len(OPTIONS)
    assert surprises(family, options, USES if is_in_full else QUICK_USES, tmp_path) == []


def test_every_refusal_in_the_manual_is_tried():
    tried = [{family, *options, *USES} for family, options in CASES]
    assert [refusal for refusal in refusals() if not any(refusal <= names for names in tried)] == []
