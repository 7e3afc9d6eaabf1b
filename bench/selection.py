"""How often `select` finds the true roles, what it costs, and what averaged intervals cover.

python bench/selection.py roles|speed [REPLICATES]
python bench/selection.py search [REPLICATES [MARGIN]]
python bench/selection.py correction [REPLICATES [MISMATCH...]]
"""

import itertools
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import fasthaz as fh
from fasthaz._fitting.model_frame import ModelFrame
from fasthaz._fitting.samples import Sample
from fasthaz._hazards.general.roles import ROLES, Subspaces
from fasthaz._model.selection import candidates_of
from fasthaz._simulation.scenarios import SCENARIOS

UNIMODAL, NEAR_WEIBULL = {"sigma": 1.75, "kappa": 0.6, "alpha": 2.5}, {"sigma": 3.5, "kappa": 0.7, "alpha": 1.2}
TRUE_ROLES = ["time", "level", "tied", "both"]
EFFECTS = {"time": {"x1": 0.8, "x4": -0.6}, "level": {"x2": 0.5, "x4": 0.3}, "tied": {"x3": 0.8}}


def cohort(size, columns, seed, strength=1.0, baseline=UNIMODAL):
    """One effect in each role, other-cause deaths from the US table, and five years of follow-up.

    The covariates are standard normal with correlation 0.3. Every third, from x2, is cut at 0 into 0 and 1.
    """
    random = np.random.default_rng(seed)
    x = np.sqrt(0.7) * random.standard_normal((size, columns)) + np.sqrt(0.3) * random.standard_normal((size, 1))
    x[:, 1::3] = x[:, 1::3] > 0
    frame = pd.DataFrame(x, columns=[f"x{k + 1}" for k in range(columns)])
    frame = frame.assign(age=random.uniform(50, 85, size), year=2010.0, sex=random.choice(["male", "female"], size))
    params = {part: {name: strength * value for name, value in own.items()} for part, own in EFFECTS.items()}
    options = {f"{part}_formula".removeprefix("level_"): " + ".join(own) for part, own in EFFECTS.items()}
    options |= {"data": frame, "life_table": fh.LifeTable.us(), "dropout": 0.03}
    drawn = fh.simulate(params | {"baseline": baseline}, seed=random, **options)
    frame = frame.assign(time=drawn.time, dead=drawn.event, rate=drawn.rate)
    return fh.Cohort(frame, time="time", event="dead", rate="rate"), " + ".join(frame.columns[:columns])


def true_survival(frame, effects, years):
    """Each row's, straight from the formula."""
    time, level, tied = (
        sum(value * frame[name].to_numpy() for name, value in effects.get(part, {}).items())
        for part in ("time", "level", "tied")
    )
    return np.exp(-fh.ew.cumulative_hazard(years * np.exp(time + tied), *UNIMODAL.values()) * np.exp(level - time))


def covers(table, truth):
    return list((table["lower"].to_numpy() <= truth) & (truth <= table["upper"].to_numpy()))


def report(title, rows):
    print(f"\n{title}, {len(rows)} cohorts\n{pd.DataFrame(rows).astype(float).mean().round(3).to_string()}", flush=True)


def roles(replicates=200):
    """Intervals of the chosen model and averaged ones, for net survival, for a patient, and for the coefficients."""
    rows, patient = [], pd.DataFrame([dict.fromkeys((f"x{k + 1}" for k in range(10)), 1.0)])
    coefficients = {(part, name): value for part in ("time", "level") for name, value in EFFECTS[part].items()}
    coefficients |= {(part, "x3"): EFFECTS["tied"]["x3"] for part in ("time", "level")}
    for seed in range(replicates):
        patients, formula = cohort(30_000, 10, seed)
        best = fh.select(patients, formula)
        row, averaged = {"every role is right": list(best.roles) == TRUE_ROLES + ["none"] * 6}, best.averaged()
        means = [true_survival(patients.data, EFFECTS, years).mean() for years in (1, 5)]
        own = [true_survival(patient, EFFECTS, years)[0] for years in (1, 5)]
        for name, model in (("chosen", best), ("averaged", averaged)):
            hits = covers(model.net_survival([1, 5]), means) + covers(model.predict(patient, [1, 5]), own)
            labels = (f"{name}: {what} at {t}" for what in ("net survival", "a patient's") for t in (1, 5))
            row |= dict(zip(labels, hits, strict=True))
        hits = covers(averaged.summary().reindex(list(coefficients)), list(coefficients.values()))
        rows.append(
            row | {f"averaged: {part} {name}": hit for (part, name), hit in zip(coefficients, hits, strict=True)}
        )
        if len(rows) % 10 == 0 or len(rows) == replicates:
            report("30,000 patients, 10 covariates", rows)


def best_of_all(patients, formula, hopeless):
    """The least BIC and its roles, with no screening, and the number of models that were fitted.

    Each is climbed in its own coordinates, from the best of those one change away that came before it, and the five
    best are fitted afresh by `fit`. No model fits better than one that contains it, and a model is passed over if that
    bound puts its BIC above `hopeless`.
    """
    candidates = candidates_of(formula, None, "ew", False, None, None)
    frame = ModelFrame(patients, candidates.widest)
    space, sample = Subspaces(candidates, frame.design, frame.hazard), Sample(frame.likelihood)
    optima, bounds, bics = {}, {}, {}
    for own in itertools.product(ROLES[::-1], repeat=len(candidates.terms)):
        near = {(*own[:k], role, *own[k + 1 :]): (own[k], role) for k in range(len(own)) for role in ROLES}
        wider = [one for one, (mine, its) in near.items() if mine != its and (mine == "none" or its == "both")]
        bounds[own] = min((bounds[one] for one in wider), default=np.inf)
        if (penalty := np.log(frame.patients) * space.size(own)) - 2 * bounds[own] > hopeless:
            continue
        hazard = space.hazard(own)
        _, theta = max((optima[one] for one in near if one in optima), key=lambda o: o[0], default=(0, None))
        start = hazard.excess.start(frame.deaths / frame.years) if theta is None else space.narrowed(hazard, theta)
        point = replace(sample.objective(hazard), max_iterations=30).maximum(start, 0.01)
        optima[own] = point.value, frame.hazard.embed(hazard, point.theta)
        bounds[own], bics[own] = point.value, penalty - 2 * point.value
    refits = []
    for own in sorted(bics, key=bics.get)[:5]:
        asked = candidates.specification(own)
        parts = {name: getattr(asked, name) for name in ("structure", "time_formula", "tied_formula")}
        model = fh.fit(patients, asked.formula, **parts)
        refits.append((not model.converged, min(model.bic, bics[own]), own))
    return *min(refits)[1:], len(bics)


def search(replicates=50, margin=np.inf):
    """A third of the cohorts have effects half as large, and a third a baseline near a Weibull.

    Give a margin to pass over the models that are bound to be that far behind in BIC.
    """
    rows = []
    for seed in range(replicates):
        patients, formula = cohort(2000, 5, seed, *[(1.0,), (0.5,), (1.0, NEAR_WEIBULL)][seed % 3])
        best = fh.select(patients, formula, exhaustive=False)
        least, own, fitted = best_of_all(patients, formula, best.bic + margin)
        rows.append({"found the best": best.bic < least + 0.02, "found a better": best.bic < least - 0.02})
        print(seed, f"{best.bic - least:.3f}", *best.roles, "|", *own, f"({fitted} fitted)", flush=True)
    report("The search against all 3,125 models of 2,000 patients", rows)


def speed(replicates=3):
    patients, formula = cohort(100_000, 10, 0)

    def seconds(work, times):
        def once():
            before = time.process_time()
            work()
            return time.process_time() - before

        return min(once() for _ in range(times))

    true = {"time_formula": "x1 + x4", "tied_formula": "x3"}
    widest, chosen = (
        seconds(lambda: fh.fit(patients, formula), 6),
        seconds(lambda: fh.fit(patients, "x2 + x4", **true), 6),
    )
    print(f"CPU seconds of one fit to 100,000 rows: GH with 10 covariates {widest:.3f}, the true model {chosen:.3f}")
    for criterion in ("bic", "aic"):
        whole = seconds(lambda: fh.select(patients, formula, criterion=criterion), replicates)  # noqa: B023
        print(
            f"{criterion}: {whole:.2f} s, or {whole / widest:.0f} of the first and {whole / chosen:.0f} of the second"
        )


def correction(replicates=200, *mismatches):
    """The second paper's scenarios: 5,000 patients, 30% censored."""
    from papers import FORMULA, design

    effects, rows = SCENARIOS["GH"]["params"], {}
    truth = {(part, name): value for part in ("time", "level") for name, value in effects[part].items()}
    for seed in range(replicates):
        for mismatch in mismatches or ("moderate", "severe", "wide"):
            patients = fh.simulate("GH", 5000, seed=seed, **design(0.3, mismatch))
            best, survival = (
                fh.fit(patients, FORMULA, correction="auto"),
                true_survival(patients.data, effects, 5).mean(),
            )
            averaged = best.averaged()
            for name, model, table in (
                ("M4", best, best.summary(profile=False)),
                ("averaged", averaged, averaged.summary()),
            ):
                hits = covers(table.loc[list(truth)], list(truth.values())) + covers(model.net_survival(5), survival)
                rows.setdefault((mismatch, name), []).append(hits)
        if (seed + 1) % 10 == 0 or seed + 1 == replicates:
            shares = {key: np.mean(hits, axis=0) for key, hits in rows.items()}
            table = pd.DataFrame(shares, [*map(" ".join, truth), "net survival at 5"])
            print(f"\nCoverage in {seed + 1} cohorts\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    {f.__name__: f for f in (roles, search, speed, correction)}[sys.argv[1]](
        *(int(a) if a.isdigit() else a for a in sys.argv[2:])
    )
