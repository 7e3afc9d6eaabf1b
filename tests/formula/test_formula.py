import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from support import cohort_of, simulated

import fasthaz as fh
from fasthaz._cohort.cohort import records_of
from fasthaz._formula.design import Design
from fasthaz._formula.terms import parse, written

FRAME = simulated(400).assign(
    site=lambda d: np.where(d.index % 3, "colon", "rectum"), small=lambda d: (d["agec"] + 70).astype("int8")
)


def matrix(formula, frame=FRAME, new=None, cohort=None):
    design, _ = Design.learn({"level": parse(formula)}, records_of(cohort or cohort_of(frame)).parts)
    columns = design.columns()
    values = design.build(frame if new is None else new, list(columns.values()))
    return pd.DataFrame(dict(zip(columns, values, strict=True))).astype(float)


@pytest.mark.parametrize(
    "formula",
    [
        "agec + stage",
        "stage * site",
        "agec * stage",
        "agec:stage",
        "stage + stage:site",
        "stage / agec",
        "C(sex) * site * agec",
        "bs(agec, df=5)",
        "bs(agec, knots=[-5, 3], degree=2):site",
        "center(agec) + scale(small)",
        "np.log(time) + {agec ** 2}",
        "C(stage, contr.treatment('II'))",
    ],
)
def test_columns_match_formulaic(formula):
    theirs = formulaic.model_matrix(formula, FRAME.astype({"small": float, "sex": int})).iloc[:, 1:]
    ours = matrix(formula)
    np.testing.assert_allclose(ours, theirs, atol=1e-12)
    assert list(ours.columns) == list(theirs.columns) or "bs" in formula
    assert parse(written(parse(formula))) == parse(formula)


def test_natural_splines_span_the_natural_interpolants_and_go_on_straight():
    knots = np.quantile(FRAME["agec"], np.linspace(0, 1, 5))
    curve, new = CubicSpline(knots, [0, 2, -1, 3, 1], bc_type="natural"), np.linspace(-60, 40, 200)
    inside = np.clip(new, knots[0], knots[-1])
    expected = curve(inside) + (new - inside) * curve(inside, 1)
    basis = matrix("ns(agec, df=4)", new=pd.DataFrame({"agec": new})).to_numpy()
    assert basis.shape[1] == 4
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, expected, rcond=None)[0], expected, atol=1e-9)


def test_polynomials_are_orthonormal():
    basis = np.column_stack([np.ones(400), matrix("poly(agec, 3)")])
    np.testing.assert_allclose(basis.T @ basis / 400, np.eye(4), atol=1e-10)
    np.testing.assert_allclose(matrix("poly(agec, 2, raw=TRUE)").iloc[:, 1], FRAME["agec"] ** 2)


def test_r_habits_and_small_integers():
    frame = FRAME.assign(**{"tumour.size": FRAME["time"], "my var": FRAME["agec"]})
    ours = matrix("I(small^2 + 1) + log(tumour.size) + I(`my var` / 10) + AGEC", frame)
    expected = [frame["small"].astype(float) ** 2 + 1, np.log(frame["time"]), frame["agec"] / 10, frame["agec"]]
    np.testing.assert_allclose(ours.T, expected)


def test_reference_levels():
    ordered = FRAME.assign(stage=pd.Categorical(FRAME["stage"], ["III", "unused", "II", "I"]))
    assert list(matrix("stage", ordered)) == ["stage[T.II]", "stage[T.I]"]
    assert [name[-5:] for name in matrix("relevel(factor(stage), ref='ii')")] == ["[T.I]", ".III]"]
    assert matrix("stage:site").shape[1] == 5
    np.testing.assert_array_equal(matrix("cut(agec, [-np.inf, 0, np.inf])").iloc[:, 0], FRAME["agec"] >= 0)


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("s(agec)", 'baseline="smooth"'),
        ("te(agec, w)", 'baseline="smooth"'),
        ("pspline(agec, df=4)", 'baseline="smooth"'),
        ("(1 | stage)", "random="),
        ("(agec || stage)", "random="),
        ("w || stage:", "random="),
        ("frailty(stage)", "random="),
        ("frailty.gaussian(stage)", "random="),
        ("s(stage, bs='re')", "random="),
        ("cluster(stage)", "cluster="),
        ("strata(stage)", "fit_by_group"),
        ("tt(agec)", "time_varying="),
        ("rcs(agec, 4)", r"ns\(age"),
        ("bhazard(rate)", "rate="),
    ],
)
def test_the_terms_of_other_packages_are_refused_with_the_way_forward(term, remedy):
    with pytest.raises(fh.DataError, match=remedy):
        fh.fit(cohort_of(simulated(50)), f"sex + {term}")


def test_a_factor_keeps_the_spelling_of_its_codes(tmp_path):
    frame = simulated(300).assign(
        site=np.resize(["8.1", "8.10", "8.2"], 300), month=np.resize(["01", "02", "11", "01"], 300)
    )
    frame.to_csv(tmp_path / "codes.csv", index=False)
    model = fh.fit(cohort_of(tmp_path / "codes.csv"), "C(site) + C(month, ref=2)", structure="PH", baseline="weibull")
    names = ["C(site)[T.8.10]", "C(site)[T.8.2]", "C(month, ref=2)[T.01]", "C(month, ref=2)[T.11]"]
    assert list(model.params["level"].index) == names
    as_numbers = frame.assign(month=frame["month"].astype(int))
    assert model.predict(as_numbers[:6], [1]).equals(model.predict(frame[:6], [1]))
