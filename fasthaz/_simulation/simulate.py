"""`simulate`: draw a cohort whose true causes of death are known."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypedDict, Unpack

import numpy as np

from fasthaz._cohort.cohort import Cohort
from fasthaz._fitting.given_values import GivenValues
from fasthaz._hazards.registry import Baseline
from fasthaz._life_tables.table import LifeTable
from fasthaz._measures.fitted import Data
from fasthaz._simulation.design import make_generator
from fasthaz._simulation.generator import checked_size
from fasthaz._simulation.truth import GivenMismatch


class TruthOptions(TypedDict, total=False):
    """These are the arguments of `fit` that describe given parameters, then those of `Cohort` that join a table."""

    formula: str
    structure: str | None
    baseline: Baseline
    time_formula: str | None
    tied_formula: str | None
    intercept: bool
    cure: str | None
    cure_formula: str | None
    random: str | None
    age: str | None
    birth: str | None
    diagnosis: str | None
    date_format: str | None
    age_is: str
    match: Mapping[str, str] | None
    recode: Mapping[str, Mapping[Any, object]] | None


class DesignOptions(TruthOptions, total=False):
    """These are all the options of `simulate` that a study passes on."""

    data: Data
    life_table: LifeTable | None
    mismatch: GivenMismatch | None
    max_time: float
    dropout: float
    resolution: str | float | None


def simulate(
    source: str | GivenValues = "GH",
    size: int | None = None,
    *,
    data: Data = None,
    life_table: LifeTable | None = None,
    mismatch: GivenMismatch | None = None,
    max_time: float = 5.0,
    dropout: float = 0.0,
    resolution: str | float | None = None,
    seed: int | np.random.Generator | None = None,
    **options: Unpack[TruthOptions],
) -> Cohort:
    """Simulate a cohort that is followed from diagnosis, and whose true causes of death are known.

    Parameters
    ----------
    source : str, Model or parameters
        A scenario ("GH", "PH", "AH", "AFT", "HH", or "CH" for crossing hazards); a fitted model; or parameters like
        a model's `params`, with `fit`'s `formula`, `structure` and so on among the `options`.
    size : int, optional
        The number of patients. By default it is 5,000, or the rows of `data` as they are.
    data : Cohort, DataFrame or path, optional
        The patients to draw covariates from. By default they are a model's own, or follow the papers' design.
    life_table : LifeTable, optional
        The source of other-cause deaths. By default it is the cohort's, or the US table under the papers' design. A
        frame is joined to it by its columns `age` and `year`, or by `Cohort`'s arguments among the `options`.
    mismatch : float, tuple or str, optional
        A factor on each patient's other-cause hazard: a number, ("gamma", mean, scale), ("lognormal", mean, sd), or
        the papers' "moderate", "severe" or "wide". By default it follows a model's correction.
    max_time : float
        The years after which everyone is censored.
    dropout : float
        The yearly rate of loss to follow-up.
    resolution : str or float, optional
        The unit to which times are rounded, such as "month" or a number of years. A death is recorded at the middle
        of its unit, follow-up ends only at the end of one, and the cohort has this `resolution`.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same cohort.
    **options
        With given parameters, the arguments of `fit` that describe their model: `formula`, `structure`, `baseline`,
        `time_formula`, `tied_formula`, `intercept`, `cure`, `cure_formula` and `random`. With a frame as `data`, the
        arguments of `Cohort` that join it to the life table: `age`, `birth`, `diagnosis`, `date_format`, `age_is`,
        `match` and `recode`.

    Returns
    -------
    Cohort
        Its `data` has `time`, `dead`, the true `cause`, and `disease_death` as 0/1.

    Examples
    --------
    >>> cohort = fh.simulate("GH", 500, resolution="year", seed=1)
    >>> sorted(set(cohort.time.tolist()))
    [0.5, 1.5, 2.5, 3.5, 4.5, 5.0]
    """
    size = checked_size(size)
    generator = make_generator(source, data, life_table, mismatch, max_time, dropout, resolution, **options)
    return generator.draw(size, np.random.default_rng(seed))
