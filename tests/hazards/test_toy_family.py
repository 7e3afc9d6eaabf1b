"""A family defined outside the package gets everything from its hazard, its cumulative hazard and a start."""

import numpy as np
import pytest
from gompertz import Gompertz
from scipy import optimize
from support import cohort_of, dated_cohort, registry, simulated

import fasthaz as fh
from fasthaz._hazards import registry as families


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
    families.FAMILIES.remove(Gompertz)
    with pytest.raises(fh.DataError, match="family, 'gompertz', is unknown"):
        fh.load(tmp_path / "model.json")


@pytest.mark.filterwarnings("ignore::fasthaz.FitWarning")
def test_simulation_and_report(tmp_path):
    truth = {"slope": -0.4, "intercept": -1.0, "sex": 0.5}
    cohort = fh.simulate(truth, 3000, formula="sex", baseline="gompertz", seed=1)
    table = fh.fit(cohort, "sex", baseline="gompertz").summary()
    assert (np.abs(table["estimate"] - list(truth.values())) < 3 * table["std_error"]).all()
    fh.report(fh.fit(dated_cohort(registry()), "sex", baseline="gompertz"), tmp_path / "report.html")
    assert "Gompertz baseline" in (tmp_path / "report.html").read_text("utf-8")
