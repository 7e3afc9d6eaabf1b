"""Each oversized request must be refused within a second, under a 4 GB cap on memory. For Linux."""

import resource
import signal
import sys
import time

import numpy as np

import fasthaz as fh


def requests():
    frame = fh.simulate("PH", 15_000, seed=1).data
    random = np.random.default_rng(0)
    names = [f"f{k}" for k in range(18)]
    frame = frame.assign(id=frame.index, **{name: random.choice(["a", "b"], len(frame)) for name in names})
    cohort = fh.Cohort(frame, time="time", event="dead")
    model = fh.fit(cohort, "agec + sex", structure="PH", baseline="weibull")
    many, drawn = np.linspace(0.01, 5, 700_000), {"interval": "simulation"}
    formulas = [
        *("poly(age, 600)", "ns(age, df=20000)", "bs(age, df=20000)", "bs(age, degree=5000)", "cut(age, 1000000000)"),
        *("ns(age, knots=1:5000)", "I(age %in% 1:1e12)", "ns(age, 100) * bs(agec, 100)", "C(id)", "I(age * 9^9^9^9)"),
        *(" * ".join(names), f"({' + '.join(names)})^18", f"({' + '.join(names)})^1000000000", "age + " * 100_000),
    ]
    return {formula[-50:]: lambda formula=formula: fh.fit(cohort, formula) for formula in formulas} | {
        "Spline(600)": lambda: fh.fit(cohort, baseline=fh.Spline(600)),
        "draws=10**11": lambda: model.net_survival([1], draws=10**11, **drawn),
        "a prediction of 10**10 cells": lambda: model.predict(frame, many),
        "10**10 times": lambda: model.net_survival(range(10**10)),
        "times x draws": lambda: model.net_survival(many, **drawn),
        "times x groups": lambda: model.net_survival(many, by="id"),
        "times x groups x draws": lambda: model.net_survival([1, 2, 3, 4, 5], by="id", **drawn),
        "a hazard ratio's times x groups": lambda: model.hazard_ratio(many, "sex", 1, 0, by="id"),
        "a restricted mean's times": lambda: model.restricted_mean(many[::10]),
        "simulate(size=10**11)": lambda: fh.simulate("GH", 10**11),
        "a study's size": lambda: fh.simulation_study("GH", 10**11),
        "replicates=10**10": lambda: fh.simulation_study(replicates=10**10),
        "workers=10**5": lambda: fh.simulation_study(workers=10**5),
        "ew.random(10**11)": lambda: fh.ew.random(10**11, 1, 1, 1),
        "ew.random((10**6, 10**6))": lambda: fh.ew.random((10**6, 10**6), 1, 1, 1),
    }


def give_up(*_):
    raise TimeoutError


def main():
    resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
    signal.signal(signal.SIGPROF, give_up)
    failures = 0
    for name, request in requests().items():
        start, outcome = time.process_time(), "NOT REFUSED"
        signal.setitimer(signal.ITIMER_PROF, 3)
        try:
            request()
        except fh.DataError as error:
            outcome = f"refused: {str(error)[:90]}"
        except (MemoryError, TimeoutError) as error:
            outcome = f"NOT REFUSED: {type(error).__name__}"
        signal.setitimer(signal.ITIMER_PROF, 0)
        seconds = time.process_time() - start
        failures += seconds > 1 or not outcome.startswith("refused")
        print(f"{name:<52}{seconds:6.3f} CPU s  {outcome}", flush=True)
    return failures


if __name__ == "__main__":
    sys.exit(main())
