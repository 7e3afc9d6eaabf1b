"""Work that any release can do: `python workloads.py NAME` prints the least seconds that it took, and its answer."""

import sys
import tempfile
import time
import warnings
from functools import partial

import imputation_colon
import numpy as np
import pandas as pd
import table_scale
import whole_analysis
from cohorts import FORMULA, cohort, joined, patients, registry, shared, text

import fasthaz as fh
from fasthaz._model.model import fitted_of

TRUTH = np.array([[*np.log([1.75, 0.6, 2.5]), 0.1, 0.1, 0.1, 0.05, 0.2, 0.25]])


def one_pass():
    """A pass has no public name."""
    from fasthaz._fitting.model_frame import ModelFrame
    from fasthaz._hazards.registry import specify

    data = cohort(patients(10**6))
    frame = ModelFrame(data, specify(FORMULA))
    function, theta = frame.likelihood.function(frame.hazard), frame.hazard.working(TRUTH)[0]
    return lambda: function(theta).value


def fit(size, **options):
    data = cohort(patients(size))

    def work():
        model = fh.fit(data, FORMULA, **options)
        assert model.covariance.notna().all(axis=None)
        return model.loglik

    return work


def corrected_fit(size):
    data = cohort(patients(size), cumhaz="cumhaz")
    return lambda: fh.fit(data, FORMULA, correction="frailty").loglik


def small_fits(size, **options):
    """Ten cohorts, since only some small ones need the search among nested models."""
    cohorts = [cohort(patients(size + k)) for k in range(10)]
    return lambda: sum(fh.fit(data, FORMULA, **options).loglik for data in cohorts)


def in_months(size):
    frame = patients(size)
    data = cohort(frame.assign(time=(np.floor(frame["time"] * 12) + 0.5) / 12), resolution="month")
    return lambda: fh.fit(data, FORMULA).loglik


def with_hospitals(size):
    data = cohort(patients(size, clusters=200))
    return lambda: fh.fit(data, FORMULA, random="hospital").loglik


def selection():
    frame, random = patients(5000), np.random.default_rng(1)
    data = cohort(frame.assign(u=random.normal(size=5000), v=random.integers(2, size=5000)))
    return lambda: fh.select(data, f"{FORMULA} + u + v", exhaustive=False).loglik


def check(whole_ages=False, **options):
    frame = patients(10**6)
    model = fh.fit(cohort(frame.assign(agec=frame["agec"].round()) if whole_ages else frame), FORMULA, **options)

    def work():
        vars(fitted_of(model)).pop("own_check", None)  # A model remembers its check.
        return model.check().p_value

    return work


def study():
    options = {"models": ["PH", "AH", "AFT", "GH"], "dropout": 0.03, "workers": 2, "progress": False}
    fh.simulation_study("GH", 5000, replicates=21, **options)
    return lambda: fh.simulation_study("GH", 5000, replicates=1000, **options).fits["aic"].mean()


def explained(size=10**6, continuous_w=False, **options):
    frame = patients(size, continuous_w)
    if options:
        frame = frame.assign(w=text(["I", "II", "III", "IV"], 2 * frame["w"].to_numpy() + np.arange(size) % 2))
    fh.fit(cohort(frame[:20_000]), FORMULA, **options).explained_variation()
    model = fh.fit(cohort(frame), FORMULA, **options)
    return lambda: model.explained_variation().estimate


def life_years_lost():
    model = fh.fit(joined(registry(10**6)), "I(age - 70) + sex + stage", structure="AFT")
    model.life_years_lost([5], where="age == 50")
    return lambda: model.life_years_lost([5])["estimate"].item()


def colon(**options):
    data = cohort(pd.read_csv(shared("patients/colon_with_rates.csv")))
    return lambda: fh.fit(data, "age + sex + stage", **options).loglik


def breast(step):
    """A step of the whole analysis, after the fit that it needs."""
    data = whole_analysis.join(whole_analysis.read())

    def fitted():
        return fh.fit(data, whole_analysis.FORMULA, baseline="smooth")

    if step == "fit":
        return lambda: fitted().loglik
    model = fitted()
    if step == "hazard_ratio":
        return lambda: model.hazard_ratio(whole_analysis.TIMES, "dep", "5", "1")["estimate"].mean()

    def report():
        vars(fitted_of(model)).pop("own_check", None)
        with tempfile.TemporaryDirectory() as folder:
            fh.report(model, f"{folder}/report.html")
        return model.loglik

    return report


def imputation():
    data = imputation_colon.colon()

    def work():
        imputed = fh.impute(data, "age + sex + stage", missing={"stage": "Unknown"}, seed=1)
        return imputed.fit(baseline="smooth").net_survival([5])["estimate"].item()

    return work


def table(size, by, **options):
    data = joined(table_scale.patients(size))
    return lambda: fh.survival_table(data, [1, 5], by=by, **options)["estimate"].mean()


def pohar_perme(**options):
    frame = registry(10**6, **options)
    return lambda: fh.pohar_perme(joined(frame), [5])["estimate"].item()


def net_survival(size, times):
    model = fh.fit(cohort(patients(size)), FORMULA)
    model.check()  # The first measure would make it.
    return lambda: model.net_survival(np.linspace(5, 0, times, endpoint=False))["estimate"].max()


KNOTS = [0, 0.5, 1.2, 2.5, 5]
VARYING = fh.Spline(df=4, time_varying={"agec": 2, "w": 2})
WORKLOADS = {
    "pass": one_pass,
    "fit 1000000": partial(fit, 10**6),
    "fit 100000": partial(fit, 10**5),
    "fit 10000": partial(fit, 10**4),
    **{f"ten fits {size}": partial(small_fits, size) for size in (300, 1000, 2000)},
    "ten AH fits": partial(small_fits, 5000, structure="AH"),
    **{f"rounded fit {size}": partial(in_months, size) for size in (10**4, 10**5, 10**6)},
    "smooth fit": partial(fit, 10**4, baseline="smooth"),
    "log-hazard spline": partial(fit, 10**5, baseline=fh.Smooth(knots=KNOTS, time_scale="linear", penalised=False)),
    "penalised spline": partial(fit, 10**5, baseline=fh.Smooth(knots=KNOTS, time_scale="linear")),
    "piecewise fit": lambda: fit(10**5, baseline=fh.Piecewise([0.5, 1, 2, 3, 4])),
    "smooth fit of colon": partial(colon, baseline="smooth"),
    **{f"breast {step}": partial(breast, step) for step in ("fit", "hazard_ratio", "report")},
    "cure fit": partial(fit, 10**5, structure="PH", baseline="weibull", cure="nonmixture"),
    "corrected fit": partial(corrected_fit, 10**5),
    "random effect": partial(with_hospitals, 10**5),
    "selection": selection,
    "spline fit": partial(fit, 10**5, baseline=fh.Spline(df=4)),
    "check, GH": check,
    "check, smooth": partial(check, baseline="smooth"),
    "check, smooth, whole ages": partial(check, True, baseline="smooth"),
    "study": study,
    "RE_w": explained,
    "RE_w, two continuous": partial(explained, continuous_w=True),
    **{f"RE_w, spline {size}": partial(explained, size, baseline=VARYING) for size in (10**5, 10**6)},
    **{f"RE_w, smooth {size}": partial(explained, size, baseline="smooth") for size in (10**5, 10**6)},
    "life_years_lost": life_years_lost,
    "net survival, 100 times": partial(net_survival, 10**6, 100),
    "net survival, small": partial(net_survival, 5000, 2),
    "imputation": imputation,
    "table": partial(table, 10**6, table_scale.BY, standard="ICSS1"),
    "table with totals": partial(table, 20_000, table_scale.BY, standard="ICSS1", totals=True),
    "Pohar-Perme": pohar_perme,
    "Pohar-Perme, untied": partial(pohar_perme, whole_days=False),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", fh.FitWarning)
    work, times = WORKLOADS[sys.argv[1]](), []
    while sum(times[1:]) < 2 and sum(times) < 30:  # The first round may compile, unless it is a long one.
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    print(min(times), answer)
