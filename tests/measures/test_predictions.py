import numpy as np
import pandas as pd
import pytest
from support import cohort_of, fitted, gradient, plain_hazards, simulated

import fasthaz as fh

CURVE = ["time", "estimate", "std_error", "lower", "upper"]


def plain_delta(model, function):
    """A function of the parameters, and its standard error by numerical derivatives."""
    logged = model.params.index.get_level_values("part").isin(["baseline", "correction", "random"])
    slopes = gradient(
        lambda step: function(model.params * np.exp(logged * step) + ~logged * step), np.zeros(len(logged))
    )
    return function(model.params), np.sqrt(np.einsum("i...,ij,j...->...", slopes, model.covariance, slopes))


@pytest.mark.parametrize(
    ("kind", "pick"),
    [
        ("hazard", lambda h, _: h),
        ("cumulative_hazard", lambda _, total: total),
        ("survival", lambda _, total: np.exp(-total)),
    ],
)
def test_predictions_match_the_formulas(kind, pick):
    rows, times = simulated().iloc[[5, 2, 9]], np.array([3.0, 0.2])
    table = fitted().predict(rows, times, kind=kind)
    value, error = plain_delta(fitted(), lambda p: pick(*plain_hazards(p, rows, times[:, None])).T.ravel())
    assert list(table) == ["row", *CURVE]
    assert table["row"].tolist() == [5, 5, 2, 2, 9, 9]
    np.testing.assert_allclose(table[["estimate", "std_error"]].T, [value, error], rtol=1e-6)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


@pytest.mark.filterwarnings("ignore:The model does not use")
def test_net_survival_matches_the_formulas():
    frame, table = simulated(), fitted().net_survival([0.5, 4], by="stage")
    assert list(table) == ["stage", *CURVE]
    for row in table.itertuples():
        rows = frame[frame["stage"] == row.stage]
        value, error = plain_delta(
            fitted(), lambda p, rows=rows, t=row.time: np.exp(-plain_hazards(p, rows, t)[1]).mean()
        )
        upper = value ** np.exp(1.959964 * error / (value * np.log(value)))
        assert (row.estimate, row.std_error, row.upper) == pytest.approx((value, error, upper), rel=1e-6)


@pytest.mark.filterwarnings("ignore:The model does not use")
def test_subgroups_by_every_route_agree():
    frame, model = simulated(), fitted()
    expected = model.net_survival([2], by=["sex", "stage"]).iloc[[3], 2:].reset_index(drop=True)
    mask = (frame["sex"] == 1) & (frame["stage"] == "I")
    for options in (
        {"where": "sex == 1 and stage == 'I'"},
        {"where": mask},
        {"data": frame[mask]},
        {"data": cohort_of(frame[mask])},
    ):
        pd.testing.assert_frame_equal(model.net_survival([2], **options), expected)
    unknown = model.net_survival([2], data=frame.assign(g=np.where(mask, None, "a")), by="g")
    assert unknown["estimate"].iloc[-1] == pytest.approx(expected["estimate"].iloc[0])


def test_simulation_intervals_are_seeded_and_tend_to_the_delta_ones():
    model, rows = fh.fit(cohort_of(simulated(40_000)), "agec + sex + w"), simulated(300)
    first, second = (model.net_survival([0, 1, 4], data=rows, interval="simulation", draws=4000, seed=3) for _ in "ab")
    pd.testing.assert_frame_equal(first, second)
    np.testing.assert_allclose(first, model.net_survival([0, 1, 4], data=rows), atol=0.0005)


@pytest.mark.filterwarnings("ignore:.*far past the longest")
def test_time_zero_the_far_future_and_rows_that_lack_levels():
    frame = simulated()
    model = fh.fit(cohort_of(frame), "ns(agec, df=2) + stage", structure="PH")
    row = frame[frame["stage"] == "III"].iloc[[0]]
    table = model.predict(row.assign(stage=" iii"), [0, 1, 1e9, 1e300])
    assert table.iloc[0, 2:].tolist() == [1, 0, 1, 1]
    assert table.iloc[-1, 2:].tolist() == [0, 0, 0, 0]
    assert table["estimate"][1] == pytest.approx(model.predict(frame, [1])["estimate"][row.index[0]])
    assert model.net_survival([0, 1e300]).iloc[:, 1:].to_numpy().tolist() == [[1, 0, 1, 1], [0, 0, 0, 0]]
    for kind in ("hazard", "cumulative_hazard"):
        values = model.predict(row, [0, 1e6], kind=kind)
        assert values["estimate"][0] == 0
        assert np.isfinite(values.iloc[:, 2:].to_numpy()).all()


def test_bad_requests_are_refused():
    frame = simulated()
    model = fh.fit(cohort_of(frame), "agec + stage", structure="PH")
    for call, message in [
        (lambda: model.predict(frame[:2].assign(stage="IV"), [1]), "not seen.*'IV'.*Use one of 'I', 'II', 'III'"),
        (lambda: model.predict(frame[:2].assign(agec=[1, np.nan]), [1]), "missing in 1 row: index 1"),
        (lambda: model.predict(frame[:2].assign(agec="old"), [1]), "was numeric"),
        (lambda: model.predict(frame[["agec"]], [1]), "'stage', which is not a column"),
        (lambda: model.predict(frame, [-1]), "none negative"),
        (lambda: model.predict(frame, [1], kind="hazzard"), "Did you mean 'hazard'"),
        (lambda: model.net_survival([1], where="agec > 99"), "No patient"),
        (lambda: model.net_survival([1], level=95), "0.95"),
    ]:
        with pytest.raises(fh.DataError, match=message):
            call()


@pytest.mark.parametrize("times", [np.linspace(0, 5, 101), np.geomspace(1e-9, 1e4, 60)])
@pytest.mark.filterwarnings("ignore:.*far past the longest")
def test_many_times_at_once_equal_a_few_at_a_time(times):
    rows = simulated(20_000)
    separate = pd.concat([fitted().net_survival(some, data=rows) for some in np.array_split(times, 4)])
    np.testing.assert_allclose(fitted().net_survival(times, data=rows), separate, rtol=1e-8)


def test_draws_stay_on_the_ridge_where_the_median_is_far_past_follow_up():
    frame = simulated(1500, 3, shape=(30.0, 0.5, 1.5), time=(0, 0, 0), level=(0.02, 0.1, 0.1))
    model = fh.fit(cohort_of(frame), "agec + sex", structure="PH")
    delta, drawn = (model.net_survival([1, 5], interval=how, draws=2000) for how in ("delta", "simulation"))
    np.testing.assert_allclose(drawn["std_error"], delta["std_error"], rtol=0.2)
    with pytest.warns(fh.FitWarning, match="draws"):
        model.net_survival([1, 5], interval="simulation-log")
