"""A family defined outside the package gets everything from its hazard, its cumulative hazard and a start."""

import numpy as np
import pytest
from scipy import optimize
from support import cohort_of, dated_cohort, registry, simulated

import fasthaz as fh
from fasthaz._hazards import registry as families
from fasthaz._hazards.family import Family
from fasthaz._hazards.parameters import Logarithm, Parameter


class Gompertz(Family):
    """log h = level + x'β + slope·t."""

    name, baselines = "gompertz", ("gompertz",)

    @classmethod
    def of(cls, specification, design, columns):
        own = [Parameter("baseline", "slope"), Parameter("baseline", "level")]
        used = columns.parts.get("level", [])
        family = cls("Gompertz", columns, own + [Parameter("level", columns.names[j]) for j in used], {"level": used})
        factors, centres = columns.to_natural(used)
        family.to_natural[1, 2:], family.to_natural[2:, 2:] = -centres, np.diag(factors)
        return family

    def start(self, crude_rate):
        return np.array([-0.1, np.log(crude_rate), *np.zeros(self.size - 2)])

    def logarithm(self, theta, x, of_time, by_slope):
        x = x[[0, *(j + 1 for j in self.used)]]
        return Logarithm(theta[1:] @ x + of_time, lambda: np.vstack([by_slope * x[0], x]))

    def hazard(self, theta, x, log_time):
        return self.logarithm(theta, x, theta[0] * np.exp(log_time), np.exp(log_time))

    def cumulative(self, theta, x, log_time):
        z = theta[0] * np.exp(log_time)
        return self.logarithm(theta, x, np.log(np.expm1(z) / theta[0]), (z / -np.expm1(-z) - 1) / theta[0])


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(families, "FAMILIES", [*families.FAMILIES, Gompertz])


def cumulative(p, frame, time):
    return np.exp(p[1] + p[2] * frame["agec"] + p[3] * frame["sex"]) * np.expm1(p[0] * time) / p[0]


def test_fit_measures_and_explained_variation(tmp_path):
    frame = simulated(1500).assign(entry=lambda d: d["time"] * (d.index % 5 == 0) / 2)
    model, new = fh.fit(cohort_of(frame, entry="entry"), "agec + sex", baseline="gompertz"), frame[:200]

    def deviance(p):
        hazard = np.exp(p[1] + p[2] * frame["agec"] + p[3] * frame["sex"] + p[0] * frame["time"])
        lived = cumulative(p, frame, frame["time"]) - cumulative(p, frame, frame["entry"])
        return -np.sum(frame["dead"] * np.log(frame["rate"] + hazard) - lived)

    plain, p = optimize.minimize(deviance, [-0.1, -1, 0, 0]), model.params.to_numpy()
    assert model.loglik == pytest.approx(-plain.fun, abs=1e-5)
    np.testing.assert_allclose(p, plain.x, atol=1e-4)
    survival = [np.exp(-cumulative(p, rows, 2.0)).mean() for rows in (new, new.assign(sex=1), new.assign(sex=0))]
    assert model.net_survival(2, data=new)["estimate"].item() == pytest.approx(survival[0])
    assert model.contrast(2, "sex", 1, 0, data=new)["estimate"].item() == pytest.approx(survival[1] - survival[2])
    hazard = np.exp(p[1] + p[2] * frame["agec"] + p[3] * frame["sex"] + p[0] * frame["time"])
    about = {"death_weights": hazard / (hazard + frame["rate"]), "entry": frame["entry"]}
    by_scores = fh.ranks_explained(frame["time"], frame["dead"], cumulative(p, frame, 1.0), **about)
    assert model.explained_variation().estimate == pytest.approx(by_scores.estimate)
    model.save(tmp_path / "model.json")
    assert fh.load(tmp_path / "model.json").predict(new, 1).equals(model.predict(new, 1))


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
def test_simulation_and_report(tmp_path):
    truth = {"slope": -0.4, "level": -1.0, "sex": 0.5}
    cohort = fh.simulate(truth, 3000, formula="sex", baseline="gompertz", seed=1)
    table = fh.fit(cohort, "sex", baseline="gompertz").summary()
    assert (np.abs(table["estimate"] - list(truth.values())) < 3 * table["std_error"]).all()
    fh.report(fh.fit(dated_cohort(registry()), "sex", baseline="gompertz"), tmp_path / "report.html")
    assert "Gompertz baseline" in (tmp_path / "report.html").read_text("utf-8")
