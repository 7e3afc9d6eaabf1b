"""Recognise what other packages write in a formula, and say how to ask for the same here."""

import re

from fasthaz._errors import DataError
from fasthaz._syntax import QUOTED

_SMOOTH = (
    'Write the variable alone, and give baseline="smooth", which learns a curve for each numeric variable; or name the '
    "curves in Smooth(nonlinear=[...]). For a spline with fixed degrees of freedom, write ns(age, df=3)."
)
_RANDOM = 'Leave it out, and name the column of the clusters in random=, as in random="hospital".'
_TIME_VARYING = (
    'Write the variable alone. Its effect changes with time under baseline="smooth", or if you name it in the '
    "time_varying= of a Spline, a Smooth or a Piecewise."
)
_OUTCOME = "Leave it out: Cohort holds the follow-up, and takes the population's mortality as life_table= or rate=."
_REMEDIES = {
    **dict.fromkeys(("s", "te", "ti", "t2", "smf", "tensor", "tint", "pspline", "pb", "lo"), _SMOOTH),
    **dict.fromkeys(("frailty", "frailty.gamma", "frailty.gaussian", "frailty.t", "rd"), _RANDOM),
    **dict.fromkeys(("tt", "tvc", "nph"), _TIME_VARYING),
    **dict.fromkeys(("Surv", "bhazard", "ratetable"), _OUTCOME),
    **dict.fromkeys(("rcs", "nsx", "nsk"), "For a restricted cubic spline, write ns(age, df=3)."),
    "cluster": 'Leave it out. Give cluster="hospital" for robust standard errors, or random= for a random effect.',
    "strata": 'Write the variable alone under baseline="smooth", or fit each group apart with fit_by_group.',
}
_RANDOM_SMOOTH = re.compile(r"""\bbs\s*=\s*["']re["']""")
_STATA = re.compile(r"(?<![\w.`])i[b\d]*\.[a-zA-Z]|#")
_RANDOM_TERM = re.compile(r"\([^()]*\|[^()]*\)|\|\|")


def refuse_foreign_function(name: str | None, call: str) -> None:
    """Refuse a call such as `s(age)` or `frailty(hospital)`, with the option that does its job."""
    if name in _REMEDIES:
        remedy = _RANDOM if _RANDOM_SMOOTH.search(call) else _REMEDIES[name]
        raise DataError(f"A formula cannot call {name}(). {remedy}")


def refuse_stata_notation(formula: str) -> None:
    """Refuse `i.stage` and `sex##stage`."""
    if _STATA.search(re.sub(QUOTED, "", formula)):
        raise DataError(
            f"The formula {formula!r} is in Stata's notation. Write C(stage) for "
            "i.stage, sex * stage for sex##stage, and sex:stage for sex#stage. A column of that name needs `backticks`."
        )


def refuse_random_terms(formula: str, without_calls: str) -> None:
    """Refuse lme4's `(1 | hospital)` and Stata's `|| hospital:`. Within a call, `|` means "or"."""
    if _RANDOM_TERM.search(re.sub(QUOTED, "", without_calls)):
        raise DataError(
            f"The formula {formula!r} has a | between terms. If that is a random effect: {_RANDOM} Random slopes are "
            'not fitted. For "or", write I(a | b).'
        )
