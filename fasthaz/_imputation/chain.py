"""Chained equations that are compatible with the hazard model (Bartlett and others, 2015).

Each round draws the hazard's parameters; then, for each incomplete variable, those of its model given the other
covariates, and each missing value with chance in proportion to P(k | other covariates) × the patient's likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._files.cells import Changes
from fasthaz._fitting.estimate import Estimate
from fasthaz._imputation.covariates import CovariateModel, Patterns, Predictor, pick
from fasthaz._imputation.incomplete import Incomplete
from fasthaz._imputation.outcomes import HazardModel, Outcomes
from fasthaz._imputation.variables import Codes, Variable
from fasthaz._parts import Array, Mask, Positions

Odds = dict[str, Array]  # By variable, a factor for each level.
_ENTRY = "\0entry"  # No column's name.
_PROPOSALS = 3
_WARM_UP = 4
_FORGOTTEN = 0.15  # The most that the slowest group's values may be correlated from one imputation to the next.


def filled_at_random(data: Incomplete, random: np.random.Generator) -> Codes:
    """Where the chain starts: each missing cell has the value of some patient in whom it was observed."""
    cells = {}
    for variable in data.lacking:
        owners = np.cumsum(data.patients.is_first[variable.missing]) - 1
        chances = (variable.counts + 1e-12) / (variable.counts + 1e-12).sum()
        cells[variable.name] = random.choice(len(chances), owners[-1] + 1, p=chances)[owners]
    return cells


class _Equation:
    """One incomplete variable. Its rows and patients are counted among those who lack any value."""

    def __init__(self, variable: Variable, model: CovariateModel, patients: Patients, missing: Mask) -> None:
        self.variable, self.model, self.rows = variable, model, np.flatnonzero(missing)
        self._patients, self._outcomes = np.flatnonzero(missing[patients.is_first]), Outcomes(patients.take(self.rows))
        is_first = patients.is_first[self.rows]
        self._owners, self.firsts = np.cumsum(is_first) - 1, self.rows[is_first]

    def impute(
        self, hazard: HazardModel, patterns: Patterns, codes: Codes, random: np.random.Generator, odds: Odds
    ) -> None:
        name, size, chances = self.variable.name, len(self._patients), self.model.chances(patterns, self._patients)
        others = {variable: own[self.rows] for variable, own in codes.items()}

        def log_likelihoods(values: Positions) -> Array:
            by_row = self._outcomes.log_likelihoods(hazard, others | {name: values[self._owners]})
            return by_row if len(by_row) == size else np.bincount(self._owners, by_row).astype(float)

        if self.variable.has_levels:
            logs = np.array([log_likelihoods(np.full(size, k)) for k in range(len(chances))])
            weights = (chances + 1e-300) * np.exp(logs - logs.max(axis=0))
            values = pick(weights * odds[name][:, None] if name in odds else weights, random.random(size))
        else:  # Metropolis and Hastings' steps. The covariate model proposes, so only the likelihoods decide.
            values = codes[name][self.firsts].astype(np.int64)
            present = log_likelihoods(values)
            for _ in range(_PROPOSALS):
                proposed = self.model.values(chances, random)
                taken = (theirs := log_likelihoods(proposed)) - present > -random.standard_exponential(size)
                values, present = np.where(taken, proposed, values), np.where(taken, theirs, present)
        codes[name][self.rows] = values[self._owners]


@dataclass(frozen=True)
class Run:
    cells: list[Codes]  # Of each imputation.
    trace: pd.DataFrame
    burn_in: int
    rounds: int  # From one imputation to the next.


class Chain:
    def __init__(self, data: Incomplete, estimate: Estimate, start: Codes, random: np.random.Generator) -> None:
        bare, is_open, self._data, self._random = data.patients.bare(), data.is_open, data, random
        factors = {atom[0] for atom in estimate.design.levels}
        variables = [replace(v, unordered=True) if _is_factor(v, factors) else v for v in data.variables]
        complete, self._patients = bare.take(~is_open), bare.take(is_open)
        self._hazard = HazardModel(estimate, variables, complete, data.codes(~is_open))
        self._firsts = np.flatnonzero(self._patients.is_first)
        self._weights, self._codes = self._patients.frequency[self._firsts], data.codes(is_open)
        # Those who enter late have survived until then, which says something of their covariates.
        entry = (
            [Variable.of(pd.Series(np.sqrt(bare.start), name=_ENTRY), data.people, None, Changes())]
            if bare.start.any()
            else []
        )
        self._codes |= {one.name: one.codes[is_open] for one in entry}
        predictors, known = {one.name: Predictor.of(one) for one in variables + entry}, ~is_open & bare.is_first
        summed = {one.name: one.codes[known] for one in variables + entry}, bare.frequency[known]
        self._equations = [
            _Equation(one, CovariateModel(one, predictors, *summed), self._patients, one.missing[is_open])
            for one in variables
            if one.name in start
        ]
        for equation in self._equations:
            self._codes[equation.variable.name][equation.rows] = start[equation.variable.name]
        self._traced: list[tuple[int, str, str, float]] = []
        self._round = 0

    def _by_patient(self, codes: Codes) -> Codes:
        return {name: own[self._firsts] for name, own in codes.items()}

    def _advance(self) -> None:
        self._round += 1
        self._hazard.draw_parameters(self._patients, self._codes, self._random)
        for equation in self._equations:
            variable, by_patient = equation.variable, self._by_patient(self._codes)
            patterns = equation.model.patterns(by_patient)
            equation.model.draw_parameters(patterns, by_patient, self._weights, self._random)
            equation.impute(self._hazard, patterns, self._codes, self._random, {})
            values, weights = self._codes[variable.name][equation.firsts], self._patients.frequency[equation.firsts]
            shares = np.bincount(values, weights, len(variable.values)) / max(weights.sum(), 1e-300)
            means = (
                zip(variable.groups[1], shares, strict=True)
                if variable.has_levels
                else [("mean", shares @ variable.numbers)]
            )
            self._traced += [(self._round, variable.name, level, float(value)) for level, value in means]

    def _cells(self, odds: Odds, random: np.random.Generator) -> Codes:
        """Shifted odds never reach the chain. Its models would learn from them, and shift the next round further."""
        codes = {name: own.copy() for name, own in self._codes.items()} if odds else self._codes
        for equation in self._equations * (0 if not odds else 1 if len(self._equations) == 1 else _WARM_UP):
            equation.impute(self._hazard, equation.model.patterns(self._by_patient(codes)), codes, random, odds)
        return {one.variable.name: codes[one.variable.name][one.rows] for one in self._equations}

    def _memory(self) -> float:
        """How much of one round the next keeps: about the greatest share missing, of a group's patients or deaths."""
        data, worst = self._data, 0.05
        for variable in data.variables:
            codes = variable.codes.copy()
            codes[data.is_open] = self._codes[variable.name]
            groups = variable.groups[0][codes]
            for weights in (data.people, data.patients.frequency * data.patients.event):
                sizes = np.bincount(groups, weights)
                large = sizes >= min(max(0.01 * sizes.sum(), 30), sizes.max())
                for one in data.lacking:
                    worst = max(worst, (np.bincount(groups, weights * one.missing)[large] / sizes[large]).max())
        return min(worst, 0.95)

    def run(self, draws: int, rounds: int | None, odds: Odds, advance: Callable[[int], None]) -> Run:
        """`advance` hears of the burn-in as one step, and then of each imputation."""
        shifts, cells = self._random.spawn(1)[0], []
        for _ in range(_WARM_UP):
            self._advance()
        memory = math.log(self._memory())
        rounds = rounds or max(math.ceil(math.log(_FORGOTTEN) / memory), 2)
        # The start is as many standard errors away as the root of the number of patients.
        burn_in = max(math.ceil(-0.5 * math.log(max(self._data.people.sum(), 1.0)) / memory), 2 * rounds, 2 * _WARM_UP)
        while self._round < burn_in:
            if self._round in (_WARM_UP, burn_in - 1):
                self._hazard.choose_smoothness(self._patients, self._codes)
            self._advance()
        advance(1)
        for _ in range(draws):
            for _ in range(rounds):
                self._advance()
            cells.append(self._cells(odds, shifts))
            advance(1)
        trace = pd.DataFrame(self._traced, columns=["round", "variable", "level", "value"])
        kept = (trace["round"] > burn_in) & ((trace["round"] - burn_in) % rounds == 0)
        return Run(cells, trace.assign(kept=kept), burn_in, rounds)


def _is_factor(variable: Variable, factors: set[str]) -> bool:
    """Whether it holds numbers that the formula takes as mere codes."""
    calls = (
        f"{call}({name}" for call in ("C", "factor", "as.factor") for name in (variable.name, f"`{variable.name}`")
    )
    starts = tuple(call + end for call in calls for end in ",)")
    return variable.is_number and any(text.startswith(starts) for text in factors)
