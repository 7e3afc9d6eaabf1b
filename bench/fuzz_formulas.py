"""Mutate formulas, build their columns, and use them as conditions: only DataError may come out."""

import re

import numpy as np
import pandas as pd
from fuzzing import fuzz

import fasthaz as fh
from fasthaz._cohort.cohort import records_of
from fasthaz._cohort.conditions import compared_values, selection
from fasthaz._formula.design import Design
from fasthaz._formula.terms import parse, written

SEEDS = [
    *("x + s * a - s:a", "(x + k + s)^2", "s / x + k %in% a", "I((x - 7)^2) + {k %% 2}", "I(a & k == 1 | !a)"),
    *("ns(x, df=3, Boundary.knots=c(1, 8))", "bs(x, knots=[3, 5], degree=2):s", "poly(x, 2, raw=TRUE)", "cut(x, 3)"),
    *("cut(x, c(-Inf, 4, Inf), labels=c('p', 'q'), right=TRUE)", "C(s, contr.treatment('v'))", "log(`x y`, 2)"),
    *("factor(k, levels=0:3)", "scale(x, 1, FALSE) + center(np.sqrt(x))", "I(s %in% c('u'))", "maximum(x, k, 2)"),
    *("ns(x, 2, constraints='center')", "np.where(a, x, 1)", "x.clip(1, 5)", "x > 2 & s == 'u' | k in [1, 2]"),
]
TOKEN = re.compile(r"'\w*'|%\S*?%|[\w.]+|[=!]=|.")
WORDS = sorted({word for seed in SEEDS for word in TOKEN.findall(seed)})
WORDS += ["0", "-1", "1e308", "9" * 400, "NULL", "d", "n", "Q", "''", "()", "[]", "1j", "é", *"\"'\\\0\n~.;@$#{}"]
RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RANDOM.uniform(0, 9, 24), "k": np.arange(24) % 4, "s": list("uvw") * 8, "t": 1.0, "e": 1})
FRAME = FRAME.assign(a=FRAME["x"] > 4, d=pd.Timestamp("2000"), n=FRAME["k"].astype("Int8"), **{"x y": FRAME["x"]})
PARTS = records_of(fh.Cohort(FRAME, time="t", event="e")).parts


def make(rng):
    words = TOKEN.findall(rng.choice(SEEDS))
    for _ in range(rng.choice([1, 1, 1, 2, 3])):
        at = rng.randrange(len(words) + 1)
        words[at : at + rng.choice([0, 1, 1, 2])] = rng.choice(
            [
                [],
                [rng.choice(WORDS)],
                [rng.choice(WORDS)],
                [rng.choice(SEEDS)],
                words[at : at + 2] * rng.choice([2, 400]),
            ]
        )
    text = "".join(words)
    return text[:200], (text, rng.random() < 0.15)


def attempt(case):
    text, as_condition = case
    if as_condition:
        compared_values(text)
        selection(FRAME, text)
        return
    terms = parse(text)
    design, _ = Design.learn({"level": terms}, PARTS)
    design.build(FRAME, list(design.columns().values()))
    assert set(parse(written(terms))) == set(terms)


if __name__ == "__main__":
    fuzz(make, attempt)
