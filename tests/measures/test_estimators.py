import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import DATED_FLAGS, cohort_of, colon, command, dated_cohort, plain_cumhaz, registry, shared, simulated

import fasthaz as fh
from fasthaz._measures.estimators import batches
from fasthaz_kernels import grids

TIMES = [0, 0.5, 2, 6]


def plain_estimates(frame, times):
    """Pohar-Perme with its standard error, and Ederer II, by a loop over every time and every patient."""
    grid = np.unique([*frame["time"], *frame["entry"], *times])
    hazards, n = plain_cumhaz(frame, grid), frame["n"].to_numpy()
    net, variance, relative, rows = 1.0, 0.0, 1.0, [(1, 0, 1)]
    for j in range(1, len(grid)):
        risk = n * ((frame["entry"] < grid[j]) & (grid[j] <= frame["time"])).to_numpy()
        died, w = risk * ((frame["time"] == grid[j]) * frame["dead"]).to_numpy(), np.exp(hazards[:, j])
        if risk.any():
            net *= (risk @ w) / (risk @ np.exp(hazards[:, j - 1])) * (1 - died @ w / (risk @ w))
            variance += died @ w**2 / (risk @ w) ** 2
            relative *= np.exp(risk @ (hazards[:, j] - hazards[:, j - 1]) / risk.sum()) * (1 - died.sum() / risk.sum())
        rows.append((net, net * variance**0.5, relative))
    return np.array(rows)[np.searchsorted(grid, times)].T


@pytest.mark.parametrize("seed", range(4))
def test_estimates_match_the_plain_loop(seed):
    frame, random = registry(200, seed, whole_days=seed % 2), np.random.default_rng(seed)
    frame["age"] += random.random(200) * 12 * (seed > 1)
    frame = frame.assign(
        entry=frame["time"] * random.random(200) * (random.random(200) < 0.3), n=random.integers(1, 4, 200)
    )
    cohort = dated_cohort(frame, exit=None, time="time", entry="entry", weights="n")
    net, relative = fh.pohar_perme(cohort, TIMES), fh.ederer2(cohort, TIMES)
    np.testing.assert_allclose(
        [net["estimate"], net["std_error"], relative["estimate"]], plain_estimates(frame, TIMES), rtol=1e-11
    )


@pytest.mark.filterwarnings("ignore:.*not by sex")
def test_high_rates_lose_no_accuracy():
    frame = registry(200).assign(time=lambda d: d["time"] / 4, dead=1)
    table = fh.LifeTable(pd.DataFrame({"age": [0, 110], "rate": 6.0}))
    with pytest.warns(fh.FitWarning, match="predict"):
        cohort = dated_cohort(frame, exit=None, time="time", life_table=table)
    ratio = fh.pohar_perme(cohort, [0.3, 1])["estimate"] / fh.kaplan_meier(cohort, [0.3, 1])["estimate"]
    np.testing.assert_allclose(ratio, np.exp([1.8, 6]), rtol=1e-12)


@pytest.mark.filterwarnings("ignore:The confidence interval is undefined")
def test_kaplan_meier_matches_scipy_and_expected_survival_a_plain_mean():
    frame = registry()
    table = fh.kaplan_meier(dated_cohort(frame), TIMES[1:])
    theirs = stats.ecdf(stats.CensoredData.right_censored(frame["time"], frame["dead"] == 0)).sf
    limits = theirs.confidence_interval(method="log-log")
    np.testing.assert_allclose(
        table[["estimate", "lower", "upper"]].T, [f.evaluate(TIMES[1:]) for f in (theirs, *limits)]
    )
    np.testing.assert_allclose(table["expected"], np.exp(-plain_cumhaz(frame, TIMES[1:])).mean(axis=0))
    assert table["at_risk"].tolist() == [(frame["time"] >= t).sum() for t in TIMES[1:]]
    followed = fh.kaplan_meier(dated_cohort(frame), TIMES, expected="ederer2")
    np.testing.assert_allclose(
        followed["estimate"] / followed["expected"], fh.ederer2(dated_cohort(frame), TIMES)["estimate"]
    )


def test_weights_equal_repeated_rows_in_every_estimator():
    frame = registry().assign(n=lambda d: 1 + d.index % 3)
    weighted, repeated = dated_cohort(frame, weights="n"), dated_cohort(frame.loc[frame.index.repeat(frame["n"])])
    for estimator in (fh.pohar_perme, fh.ederer2, fh.kaplan_meier, fh.piecewise_hazard):
        pd.testing.assert_frame_equal(estimator(weighted, TIMES, by="sex"), estimator(repeated, TIMES, by="sex"))
    assert fh.log_rank(weighted, "stage", strata="sex") == pytest.approx(fh.log_rank(repeated, "stage", strata="sex"))


@pytest.mark.filterwarnings("ignore:.*not by sex")
def test_with_no_population_deaths_the_test_is_the_usual_log_rank():
    frame = registry(whole_days=False)
    cohort = dated_cohort(frame, exit=None, time="time", life_table=pd.DataFrame({"age": [0, 110], "rate": 0.0}))
    score = variance = 0.0
    for death in frame[frame["dead"] == 1].itertuples():
        gap = (death.sex == "Male") - (frame["sex"][frame["time"] >= death.time] == "Male").mean()
        score, variance = score + gap, variance + gap**2
    assert fh.log_rank(cohort, "sex") == pytest.approx((score**2 / variance, 1, stats.chi2.sf(score**2 / variance, 1)))


def test_the_piecewise_hazard_maximises_its_likelihood():
    frame = simulated()
    row = fh.piecewise_hazard(cohort_of(frame), [0, 1, 3]).iloc[1]
    rates, years = frame.query("dead == 1 and 1 < time <= 3")["rate"], (frame["time"].clip(1, 3) - 1).sum()

    def minus_loglik(hazard):
        return hazard * years - np.log(rates + hazard).sum()

    best = optimize.minimize_scalar(minus_loglik, bounds=(0, 1), options={"xatol": 1e-9})
    assert row["estimate"] == pytest.approx(best.x, abs=1e-7)
    assert [minus_loglik(row[end]) - best.fun for end in ("lower", "upper")] == pytest.approx([1.920729] * 2)
    assert fh.piecewise_hazard(cohort_of(frame))["deaths"].sum() == frame["dead"].sum()


def test_what_cannot_be_estimated_is_said():
    with pytest.warns(fh.FitWarning, match="later estimates are missing"):
        assert fh.pohar_perme(dated_cohort(registry(), max_time=5), [5, 6])["estimate"].isna().tolist() == [False, True]
    with pytest.warns(fh.FitWarning, match="Nobody is at risk for 1 years"):
        fh.pohar_perme(dated_cohort(registry().query("time > 1").assign(entry=1.0), entry="entry"), [2])
    with pytest.raises(fh.DataError, match="life_table="):
        fh.pohar_perme(cohort_of(simulated()), [1])


def test_the_colon_data_match_relsurv():
    cohort, reference = colon(), json.loads(shared("reference/colon_nonparametric.json").read_text())
    times = reference["ederer2"]["all"]["time"]
    by_stage = fh.pohar_perme(cohort, times, by="stage").groupby("stage")
    cases = [
        (table, reference["pohar_perme"][stage]) for stage, table in (("all", fh.pohar_perme(cohort, times)), *by_stage)
    ]
    for ours, theirs in [*cases, (fh.ederer2(cohort, times), reference["ederer2"]["all"])]:
        np.testing.assert_allclose(ours["estimate"], theirs["estimate"], atol=0.002)
        np.testing.assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.02)
    assert fh.log_rank(cohort, "sex").statistic == pytest.approx(reference["log_rank_by_sex"]["statistic"], abs=0.02)


def test_netsurv_command(tmp_path):
    frame = registry()
    frame.assign(man=1 * (frame["sex"] == "Male")).drop(columns="sex").to_csv(tmp_path / "a.csv", index=False)
    flags = [
        *DATED_FLAGS,
        "--match",
        "sex=man",
        "--by",
        "stage",
        "--times",
        "1,3",
    ]
    assert "--recode sex:0=female,1=male" in command("netsurv", tmp_path / "a.csv", *flags).stderr
    result = command("netsurv", tmp_path / "a.csv", *flags, "--recode", "sex:0=female,1=male", "-o", tmp_path / "b.csv")
    assert "Log-rank" in result.stdout
    expected = fh.pohar_perme(dated_cohort(frame), [1, 3], by="stage")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "b.csv"), expected)


def test_every_estimator_counts_those_at_risk():
    frame = registry().assign(entry=lambda d: d["time"] / 2 * (d.index % 3 == 0), n=lambda d: 1 + d.index % 2)
    cohort = dated_cohort(frame, exit=None, time="time", entry="entry", weights="n")
    at_time = [frame.query(f"entry < {t} <= time")["n"].sum() for t in (1, 3)]
    for table in (fh.pohar_perme(cohort, [1, 3], standard={0: 1, 70: 1}), fh.ederer2(cohort, [1, 3])):
        assert list(table.columns) == ["time", "estimate", "std_error", "lower", "upper", "at_risk"]
        assert table["at_risk"].tolist() == at_time
    assert fh.crude_probability(cohort, [1, 3])["at_risk"].tolist() == at_time * 2
    in_interval = frame.query("entry < 3 and time > 1")["n"].sum()
    assert fh.piecewise_hazard(cohort, [1, 3])["at_risk"].item() == in_interval
    assert fh.smr(cohort, [1, 3])["at_risk"].item() == in_interval


@pytest.mark.parametrize("sampled", [None, "w"])
@pytest.mark.parametrize("estimator", [fh.ederer2, fh.kaplan_meier, fh.crude_probability])
def test_given_is_the_same_as_starting_follow_up_then(estimator, sampled):
    frame = registry().assign(dx=lambda d: d["dx"].dt.year + 0.25, w=lambda d: 1 + d.index % 3)
    survivors = frame.query("time > 1").assign(time=lambda d: d["time"] - 1, age=lambda d: d["age"] + 1)
    survivors["dx"] += 1
    ours = estimator(dated_cohort(frame, exit=None, time="time"), [2, 4], given=1, sampling_weights=sampled)
    restarted = estimator(dated_cohort(survivors, exit=None, time="time"), [1, 3], sampling_weights=sampled)
    np.testing.assert_allclose(ours[["estimate", "at_risk"]], restarted[["estimate", "at_risk"]], rtol=1e-9)
    np.testing.assert_allclose(ours["std_error"], restarted["std_error"], rtol=2e-3)


def test_standardised_ederer2_is_the_mean_of_the_age_groups():
    cohort = dated_cohort(registry(800).assign(old=lambda d: d["age"] >= 70))
    table = fh.ederer2(cohort, [3], standard={0: 0.8, 70: 0.2}, given=1)
    bands = fh.ederer2(cohort, [3], by="old", given=1)
    assert table["estimate"].item() == pytest.approx(bands["estimate"] @ [0.8, 0.2])
    assert table["std_error"].item() == pytest.approx(np.linalg.norm(bands["std_error"] * [0.8, 0.2]))
    # Brenner's weights are the same as repeating each patient in proportion.
    frame = pd.concat([registry(800).query("age < 70").head(200), registry(800).query("age >= 70").head(200)])
    brenner = fh.ederer2(dated_cohort(frame), [3], standard={0: 3, 70: 1}, weighting="brenner")
    repeated = fh.ederer2(dated_cohort(frame.assign(n=np.where(frame["age"] < 70, 3, 1)), weights="n"), [3])
    assert brenner["estimate"].item() == pytest.approx(repeated["estimate"].item())


def test_the_internal_standard_is_the_whole_cohorts_age_distribution():
    frame = registry(900)
    cohort = dated_cohort(frame)
    shares = pd.cut(frame["age"], [0, 55, 65, 75, 200], right=False).value_counts(normalize=True, sort=False)
    own = dict(zip([0, 55, 65, 75], shares, strict=True))  # Nobody is under 45, so that group joins the next.
    assert fh.age_distribution(cohort) == pytest.approx(own)
    pd.testing.assert_frame_equal(
        fh.pohar_perme(cohort, [3], by="sex", standard="internal"), fh.pohar_perme(cohort, [3], by="sex", standard=own)
    )
    # Until anyone is censored, Pohar-Perme is already a mean over the cohort's own ages.
    plain = fh.pohar_perme(cohort, [1.9])["estimate"].item()
    assert fh.pohar_perme(cohort, [1.9], standard="internal")["estimate"].item() == pytest.approx(plain, rel=1e-12)
    recent = frame[frame["dx"] >= "2002-01-01"]
    assert fh.age_distribution(dated_cohort(frame, period=(2002, 2004)), [0, 70])[70] == (recent["age"] >= 70).mean()
    with pytest.raises(fh.DataError, match="increasing ages"):
        fh.age_distribution(cohort, [70, 50])


@pytest.mark.parametrize("seed", range(3))
def test_the_grid_is_numpys(seed, monkeypatch):
    monkeypatch.setattr(grids, "_BATCH", 64)
    random = np.random.default_rng(seed)
    times = np.round(random.lognormal(0, 2, 500), 4 * seed).clip(0, 25)
    grid = grids.distinct_times([times, np.zeros(1)])
    np.testing.assert_array_equal(grid, np.union1d(times, 0))
    others = np.append(times, random.uniform(-1, 30, 100))
    np.testing.assert_array_equal(grids.places_in(grid, others), np.searchsorted(grid, others, "right") - 1)


@pytest.mark.parametrize("sampled", [None, "w"])
def test_batches_of_patients_change_nothing(sampled, monkeypatch):
    frame = registry(1500).assign(time=lambda d: np.ceil(d["time"]), entry=lambda d: 0.5 * (d.index % 4 == 0))
    frame = frame.assign(n=1 + frame.index % 2, w=1 + frame.index % 3, cause=frame["stage"].where(frame["dead"] == 1))
    cohort = dated_cohort(frame, exit=None, time="time", entry="entry", weights="n")
    options = {"by": "sex", "sampling_weights": sampled}

    def results():
        estimators = (fh.pohar_perme, fh.ederer2, fh.kaplan_meier, fh.crude_probability, fh.piecewise_hazard)
        tables = [estimator(cohort, [1, 3], **options) for estimator in estimators]
        tables += [fh.cumulative_incidence(cohort, [3], cause="cause", **options), fh.smr(cohort, [0, 2], by="sex")]
        return [*tables, fh.smr(cohort), pd.DataFrame([fh.log_rank(cohort, **options)])]

    whole = results()
    monkeypatch.setattr(batches, "BATCH_ROWS", 300)
    for ours, expected in zip(results(), whole, strict=True):
        pd.testing.assert_frame_equal(ours, expected, rtol=1e-9)
