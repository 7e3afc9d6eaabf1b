"""Formulas and conditions mean what they mean in R."""

import numpy as np
import pandas as pd
import pytest
from support import cohort_of, published_cohort, simulated
from test_formula import matrix

import fasthaz as fh
from fasthaz._cohort.conditions import selection
from fasthaz._formula.terms import parse, written

FRAME = simulated(60).assign(
    x=lambda d: d["agec"] / 10,
    k=lambda d: (d.index % 4).astype("int8"),
    a=lambda d: d["sex"] > 0,
    b=lambda d: d["w"] > 0,
)
X, K, A, B = (FRAME[name].to_numpy(float) for name in "xkab")
# R's ?Syntax, from the loosest; and what each operator does to plain floats.
BINARY = {
    "|": (0, lambda p, q: (p != 0) | (q != 0)),
    "&": (1, lambda p, q: (p != 0) & (q != 0)),
    **{">": (3, np.greater), "<=": (3, np.less_equal), "==": (3, np.equal), "!=": (3, np.not_equal)},
    **{"+": (4, np.add), "-": (4, np.subtract), "*": (5, np.multiply), "/": (5, np.divide)},
    **{"%%": (6, np.mod), "%/%": (6, np.floor_divide), "^": (8, np.power)},
}
UNARY = {"!": (2, lambda p: p == 0), "-": (7, np.negative)}


def random_term(random, depth):
    """Text with only the brackets that R needs, how tightly it binds, and its value."""

    def side(level):
        text, own, value = random_term(random, depth - 1)
        return (text if own >= level and random.random() < 0.9 else f"({text})"), value

    if not depth or random.random() < 0.15:
        leaves = {"x": X, "k": K, "a": A, "`b`": B, "2": 2.0, "3": 3.0, "0.5": 0.5}
        text = random.choice(list(leaves))
        return text, 9, leaves[text] + np.zeros(len(X))
    if random.random() < 0.2:
        level, function = UNARY[sign := random.choice(list(UNARY))]
        text, value = side(level)
        text, result = sign + text, function(value)
    else:
        level, function = BINARY[sign := random.choice(list(BINARY))]
        (left, p), (right, q) = side(level + (level in (3, 8))), side(7 if sign == "^" else level + 1)
        text, result = f"{left} {sign} {right}", function(p, q)
    if not np.abs(result).max() < 1e12:
        raise FloatingPointError
    return text, level, result.astype(float)


def random_terms(count, seed=0):
    random = np.random.default_rng(seed)
    while count:
        try:
            with np.errstate(all="raise"):
                text, _, value = random_term(random, 4)
        except FloatingPointError:
            continue
        if np.ptp(value):
            count -= 1
            yield text, value


def test_random_arithmetic_equals_plain_numpy():
    terms = dict(random_terms(200))
    cohort = cohort_of(FRAME)
    for text, expected in terms.items():
        assert parse(written(parse(f"I({text})"))) == parse(f"I({text})")
        np.testing.assert_allclose(matrix(f"I({text})", cohort=cohort, new=FRAME).iloc[:, 0], expected, err_msg=text)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(-x^2)", -(X**2)),
        ("I(2^-x)", 2**-X),
        ("I(2 * k %% 3)", 2 * (K % 3)),
        ("I(a + b)", A + B),
        ("I(a & k == 1)", A * (K == 1)),
        ("I(!k %in% c(1, 3) | a && b)", (K % 2 == 0) | (A * B > 0)),
        ("I(k %in% 1:2)", (K == 1) | (K == 2)),
        ("I(stage %in% c('i', 'III'))", FRAME["stage"] != "II"),
        ("I(stage.astype('string').str[:2] == 'II')", FRAME["stage"] != "I"),
        ("{stage.map({'I': 1, 'II': 2, 'III': 4}) + 1}", FRAME["stage"].map({"I": 2, "II": 3, "III": 5})),
        ("maximum(x, k, a)", np.max([X, K, A], axis=0)),
        ("np.minimum(x, k, -1)", np.minimum(X, -1)),
        ("log(k + 1, 2)", np.log2(K + 1)),
        ("log(k + 1, base=10)", np.log10(K + 1)),
        ("exp(a)", np.exp(A)),
        ("np.add(a, b)", A + B),
        ("scale(x, scale=FALSE)", X - X.mean()),
        ("scale(x, FALSE)", X / np.sqrt(X @ X / 59)),
        ("scale(x, 1, 2)", (X - 1) / 2),
        ("cut(k, c(-Inf, 1, Inf), right=TRUE)", K > 1),
        ("cut(k, c(0, 1, 3), c('low', 'high'), include.lowest=TRUE, right=TRUE)", K > 1),
        ("cut(k, [0, 1, 9])", K >= 1),
        ("factor(sex, c(1, 0))", 1 - A),
        ("as.factor(sex)", A),
        ("poly(x, 1, raw=T)", X),
    ],
)
def test_terms(term, expected):
    np.testing.assert_allclose(matrix(term, FRAME).T, [np.asarray(expected, float)], rtol=1e-12)
    assert parse(written(parse(term))) == parse(term)


def test_names_keep_the_brackets_that_matter():
    names = list(matrix("I((x-7)^2) + I(x^2+1) + I(x - 7^2) + I((a)&(k>1)) + I(2*k%%3)", FRAME))
    assert names == ["I((x - 7) ^ 2)", "I(x ^ 2 + 1)", "I(x - 7 ^ 2)", "I(a & (k > 1))", "I(2 * k %% 3)"]


def test_equal_groups_are_those_of_r():
    frame = FRAME.assign(k=FRAME.index % 9)  # levels(cut(0:8, 4)) are (-0.008,2], (2,4], (4,6] and (6,8.01].
    ours = matrix("cut(k, 4)", frame, pd.DataFrame({"k": [-0.007, 2, 2.1, 4, 6, 8.007]}))
    np.testing.assert_array_equal(ours @ [1, 2, 3], [0, 0, 1, 1, 2, 3])


def test_breaks_written_as_in_r_warn_only_where_the_closed_side_matters():
    matrix("cut(x, c(-9, 0, 9)) + cut(k, c(0, 1, 9), right=FALSE)", FRAME)
    with pytest.warns(fh.FitWarning, match="right=TRUE"):
        matrix("cut(k, c(0, 1, 9))", FRAME)


def test_boundary_knots_and_nesting():
    inner = np.median(X[(X >= -2) & (X <= 1)])
    expected = matrix(f"ns(x, knots=[{inner}], lower_bound=-2, upper_bound=1)", FRAME)
    np.testing.assert_allclose(matrix("ns(x, 2, Boundary.knots=c(-2, 1))", FRAME), expected, atol=1e-12)
    assert parse("x %in% stage") == parse("stage:x")
    assert parse("a * x %in% k") == parse("a + k:x + a:k:x")
    assert parse("(a + b + x)^99 - a:b:x") == parse("a + b + x + a:b + a:x + b:x")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x - k", "removes no term"),
        ("np.where(k != 1, x, C(k))", "neither numbers nor labels"),
        ("as.numeric(k)", "cannot call as.numeric"),
        ("-log(k + 1) + x", r"before log\(k \+ 1\) removes no term"),
        ("x + (-k)", "removes no term"),
        ("sqrt(k, x)", "more arguments"),
        ("np.power(x, 2, k)", "more arguments"),
        ("clip(x, 0, 1, k)", "more arguments"),
        ("exp(x, out=k)", "more arguments"),
        ("I(log(x) > 0)", "missing or not finite"),
        ("I(0 < x < 1)", "Join them with &"),
        ("I(k == c(1, 2))", "%in%"),
        ("I(x:k)", "range of numbers"),
        ("poly(x, k)", "one column"),
        ("poly(x, 2, raw='FALSE')", "True or False"),
        ("bs(x, 5, NULL, 3, TRUE)", "no intercept"),
        ("ns(x, knots='a')", "does not take"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(fh.DataError, match=message):
        matrix(formula, FRAME)


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ("a + b == 2", A * B > 0),
        ("(x > 0) + (k > 1) + a >= 2", 1 * (X > 0) + (K > 1) + A >= 2),
        ("-a < 0", A > 0),
        ("a & k", A * K > 0),
        ("~k & a", (K == 0) & (A > 0)),
        ("(a | b) == False", A + B == 0),
        ("(x + 1)^2 > 1 && !b", ((X + 1) ** 2 > 1) & (B == 0)),
        ("stage %in% c('i', 'II') & a == TRUE", (FRAME["stage"] != "III") & (A > 0)),
        ("-1 < x <= 1 and `k` not in [1, 2] or not a", (np.abs(X) < 1) & (K % 3 == 0) | (A == 0)),
        ("`k 2` %% 2 == 1 & x.between(-9, 0)", (K % 2 == 1) & (X < 0)),
    ],
)
def test_conditions(where, expected):
    np.testing.assert_array_equal(selection(FRAME.assign(**{"k 2": K}), where), expected)


def test_a_list_is_no_condition():
    with pytest.raises(fh.DataError, match="not one condition"):
        selection(FRAME, "(a, 1)")


def test_colon():
    data = published_cohort("colon_with_rates.csv").data
    cohort = cohort_of(data.assign(old=data["age"] > 70, grade=data["id"] % 4))
    square, both = "I((age - 70)^2) + stage", "I(old & grade == 1)"
    assert fh.fit(cohort, square, structure="PH").loglik == pytest.approx(-18387.62, abs=0.01)
    assert fh.fit(cohort, both, structure="PH", baseline="weibull").loglik == pytest.approx(-22018.76, abs=0.01)
