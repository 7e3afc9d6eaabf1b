import numpy as np
import pytest
from support import cohort_of, fitted, simulated

import fasthaz as fh

NAMES = [f"f{k}" for k in range(18)]
TIMES = np.linspace(0.01, 5, 100_000)


@pytest.mark.parametrize(
    "formula",
    [
        *("poly(agec, 600)", "ns(agec, df=20000)", "bs(agec, degree=5000)", "cut(agec, 1e9)", "I(agec %in% 1:1e12)"),
        *(" * ".join(NAMES), f"({' + '.join(NAMES)})^1000000000"),
    ],
)
def test_oversized_formulas(formula):
    with pytest.raises(fh.DataError, match="limit"):
        fh.fit(cohort_of(simulated(200)), formula)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: fitted().net_survival([1], interval="simulation", draws=10**11),
        lambda: fitted().net_survival(range(10**10)),
        lambda: fitted().net_survival(TIMES, interval="simulation"),
        lambda: fitted().net_survival(TIMES, by="agec"),
        lambda: fitted().restricted_mean(TIMES),
        lambda: fitted().predict(simulated(), TIMES),
        lambda: fh.simulate("GH", 10**11),
        lambda: fh.simulation_study(replicates=10**10),
        lambda: fh.simulation_study(workers=10**5),
        lambda: fh.ew.random((10**6, 10**6), 1, 1, 1),
    ],
)
def test_oversized_requests(ask):
    with pytest.raises(fh.DataError, match="over the limit of"):
        ask()
