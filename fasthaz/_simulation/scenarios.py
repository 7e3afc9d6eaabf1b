"""The papers' simulation designs.

GH and PH have the first paper's values. Those of AH, AFT, HH and CH are ours: the paper gives its own
only in an appendix.
"""

from typing import Any

import numpy as np
import pandas as pd

_UNIMODAL = {"sigma": 1.75, "kappa": 0.6, "alpha": 2.5}


def _effects(agec: float, sex: float, w: float) -> dict[str, float]:
    return {"agec": agec, "sex": sex, "w": w}


def _scenario(structure: str, baseline: dict[str, float], **parts: dict[str, float]) -> dict[str, Any]:
    """Return the true parameters, with the arguments of `fit` that describe them."""
    formulas = {"formula": " + ".join(parts.get("level") or parts["time"])}
    if structure == "HH":
        formulas["time_formula"] = " + ".join(parts["time"])
    return {"params": {"baseline": baseline, **parts}, "structure": structure, **formulas}


SCENARIOS = {
    "GH": _scenario("GH", _UNIMODAL, time=_effects(0.1, 0.1, 0.1), level=_effects(0.05, 0.2, 0.25)),
    "PH": _scenario("PH", _UNIMODAL | {"kappa": 0.5}, level=_effects(0.035, 0.2, 0.3)),
    "AH": _scenario("AH", {"sigma": 0.1, "kappa": 0.35, "alpha": 6.0}, time=_effects(-0.05, -0.4, -0.6)),
    "AFT": _scenario("AFT", _UNIMODAL, time=_effects(0.04, 0.2, 0.3)),
    "HH": _scenario("HH", _UNIMODAL, time={"agec": 0.1}, level=_effects(0.05, 0.2, 0.25)),
    # Crossing hazards: w raises the hazard early and lowers it late, and the survival curves cross too.
    "CH": _scenario("HH", _UNIMODAL, time={"w": 2.0}, level={"agec": 0.05, "sex": 0.2}),
}
MISMATCHES = {"moderate": ("gamma", 1.2, 0.02), "severe": ("gamma", 1.875, 0.075), "wide": ("gamma", 6.5, 10.0)}
PAPERS_JOIN_OPTIONS = {"age": "age", "diagnosis": "year", "recode": {"sex": {0: "female", 1: "male"}}}


def papers_patients(size: int, random: np.random.Generator) -> pd.DataFrame:
    """Draw the covariates of the papers' design.

    Age is uniform within 30-65, 65-75 or 75-85. Sex (1 is male) and w are fair coins. All are diagnosed in 2010.
    """
    band = random.choice(3, size, p=[0.25, 0.35, 0.4])
    age = random.uniform(np.array([30, 65, 75])[band], np.array([65, 75, 85])[band])
    sex, w = random.integers(2, size=(2, size))
    return pd.DataFrame({"age": age, "agec": age - 70, "sex": sex, "w": w, "year": 2010.0})
