"""Random cohorts, each with a model and one nested in it. bench/nested_pairs.py runs thousands."""

import numpy as np
import pandas as pd

import fasthaz as fh
from fasthaz._errors import collecting_warnings

NARROWER = {"ew": ["weibull", "frechet"], "pgw": ["weibull"], "gengamma": ["weibull", "gamma", "lognormal"]}


def random_cohort(random, resolution=None):
    size = random.choice([300, 1000, 3000, 25_000], p=[0.3, 0.4, 0.27, 0.03])
    x = np.column_stack([random.normal(size=size), random.integers(2, size=size), random.uniform(-1, 1, size)])
    time, level = random.normal(0, 0.5, (2, 3)) * (random.random((2, 3)) < 0.7)
    a, b = x @ time * (random.random() < 0.6), x @ level
    kappa, alpha = np.exp(random.uniform([-1, -0.7], [0.6, 2]))
    kind = random.choice(["plain", "months", "late", "age"], p=[0.45, 0.15, 0.15, 0.25])
    if kind == "age":  # A Gompertz hazard in attained age.
        entry = random.uniform(40, 80, size)
        death = entry + np.log1p(0.08 * random.exponential(size=size) / (0.03 * np.exp(0.08 * (entry - 60) + b))) / 0.08
    else:
        entry = random.uniform(0, 2, size) * (random.random(size) < 0.6) * (kind == "late")
        cumulative = np.clip(random.exponential(size=size) * np.exp(a - b), 1e-12, 25)
        z = -np.log1p(-((-np.expm1(-cumulative)) ** (1 / alpha))) / -np.log1p(-(0.5 ** (1 / alpha)))
        death = np.maximum(3 * z ** (1 / kappa) * np.exp(-a), 1e-4)
    rate = 0.02 * np.exp(0.6 * x[:, 0])
    death, end = np.minimum(death, entry + random.exponential(1 / rate)), entry + random.uniform(3, 10, size)
    exit = np.minimum(death, end)
    exit = (np.floor(exit * 12) + 0.5) / 12 if kind == "months" else exit
    shifts, scales = random.choice([0, 0, 5, 70, 1985, 1e4], 3), random.choice([1, 1, 10, 0.1], 3)
    frame = pd.DataFrame(x * scales + shifts, columns=["u", "v", "w"]).assign(f=random.choice(list("abc"), size))
    frame = frame.assign(entry=entry, time=exit, dead=death < end, rate=rate, cumhaz=rate * (exit - entry))
    columns = {"entry": "entry", "time": "time", "event": "dead", "rate": "rate", "cumhaz": "cumhaz"}
    return fh.Cohort(frame[exit > entry], resolution=resolution, **columns), f"{kind}, {size} rows, shifts {shifts}"


def random_model(random):
    terms = list(random.permutation(list("uvwf"))[: random.integers(1, 4)])
    model = {"terms": terms, "correction": random.choice([None, "constant", "frailty"], p=[0.8, 0.1, 0.1])}
    if random.random() < 0.25:
        return model | {"df": int(random.choice([2, 3, 4, 6])), "varying": terms[: random.integers(2)]}
    baselines = ["ew"] * 5 + ["pgw", "gengamma", "gamma", "weibull", "lognormal", "loglogistic", "frechet"]
    baseline = str(random.choice(baselines))
    structure = random.choice(["PH", "AH", "AFT", "HH", "GH", "GH"][: 3 if baseline == "weibull" else 6])
    intercept = baseline != "weibull" and random.random() < 0.15
    return model | {"baseline": baseline, "structure": str(structure), "intercept": intercept, "time": terms[:1]}


def narrower(model, random):
    """One step down."""
    dropped = random.choice(model["terms"] or [""])
    steps = [{key: [t for t in model[key] if t != dropped] for key in ("terms", "time", "varying") if key in model}] * 3
    if model["correction"]:
        steps += [{"correction": {"frailty": "constant"}.get(model["correction"])}] * 2
    if "df" in model:
        steps += [{"df": df} for df in range(1, model["df"]) if model["df"] % df == 0] + [{"varying": []}]
    else:
        structures = {"GH": ["PH", "AH", "AFT", "HH"], "HH": ["PH"]}.get(model["structure"], [])
        steps += [{"structure": structure} for structure in structures] + [{"intercept": False}] * model["intercept"]
        for name in NARROWER.get(model["baseline"], []):
            steps.append({"baseline": name} | ({"structure": "PH", "intercept": False} if name == "weibull" else {}))
    return model | steps[random.integers(len(steps))]


def fitted(cohort, model, random):
    formula = " + ".join(random.permutation(model["terms"])) or "1"
    if "df" in model:
        options = {"baseline": fh.Spline(model["df"], time_varying=dict.fromkeys(model["varying"], 2))}
    else:
        options = {name: model[name] for name in ("baseline", "structure", "intercept")}
        options["time_formula"] = (" + ".join(model["time"]) or "1") if model["structure"] == "HH" else None
    return fh.fit(cohort, formula, correction=model["correction"], **options)


def nested_pair(seed):
    """The larger fit, the smaller, the shortfall that is allowed, and a description."""
    random = np.random.default_rng(seed)
    with collecting_warnings():
        cohort, about = random_cohort(random)
        large = small = random_model(random)
        for _ in range(random.choice([1, 1, 2, 3])):
            small = narrower(small, random)
        fits = [fitted(cohort, model, random) for model in (large, small)]
        resolution = fits[0].resolution or fits[1].resolution
        if resolution:  # Only fits of the same likelihood are nested.
            cohort = random_cohort(np.random.default_rng(seed), resolution)[0]
            fits = [fitted(cohort, model, random) for model in (large, small)]
    changed = {key: value for key, value in small.items() if large[key] != value}
    return *fits, 0.05 if any(fit.at_boundary for fit in fits) else 0.01, f"{about}: {large} against {changed}"
