"""Impute by chained equations that are compatible with the hazard model (Bartlett and others, 2015).

Each round draws the hazard's parameters. Then, for each incomplete variable, it draws the parameters of that variable's
model given the other covariates, and each missing value with probability in proportion to P(k | other covariates) times
the patient's likelihood.
"""

import copy
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fasthaz._cohort.patients import Patients
from fasthaz._files.changes import Changes
from fasthaz._fitting.estimate import Estimate
from fasthaz._hazards import operations
from fasthaz._imputation.covariates import CovariateModel, Patterns, Predictor, draw_rows
from fasthaz._imputation.hazard_model import HazardModel
from fasthaz._imputation.incomplete import Incomplete
from fasthaz._imputation.outcomes import Outcomes
from fasthaz._imputation.variables import Codes, Variable
from fasthaz._parts import Array, Integers, Positions

Odds = dict[str, Array]  # For some variables, a factor for each level.
_ENTRY = "\0entry"  # No column has this name.
_METROPOLIS_STEPS = 3
_SWEEPS_UNDER_SHIFTED_ODDS = 4


def _patient_of_missing_row(data: Incomplete, variable: Variable) -> Positions:
    """Number the patients who lack the variable, and return the number of each of their rows."""
    return np.cumsum(data.patients.is_first[variable.missing]) - 1


def random_start(data: Incomplete, random: np.random.Generator) -> Codes:
    """Give each missing cell the value of a random patient in whom it was observed."""
    cells: Codes = {}
    for variable in data.drawn:
        patient = _patient_of_missing_row(data, variable)
        weights = variable.counts + 1e-12
        values = random.choice(len(weights), patient[-1] + 1, p=weights / weights.sum())
        constraint = data.constraints[variable.name]
        if constraint is not None:
            for pattern, allowed in enumerate(constraint.allowed):
                own = np.flatnonzero(constraint.pattern == pattern)
                values[own] = random.choice(len(weights), len(own), p=weights * allowed / (weights @ allowed))
        cells[variable.name] = values[patient]
    return cells


def extreme_start(data: Incomplete) -> Codes:
    """Give every missing cell of a variable one unlikely value: its rarest level, or a number's ninth decile."""
    cells: Codes = {}
    for variable in data.drawn:
        patient = _patient_of_missing_row(data, variable)
        unlikeliness = -variable.counts if variable.has_levels else -np.abs(variable.midranks - 0.9)
        constraint = data.constraints[variable.name]
        if constraint is None:
            cells[variable.name] = np.full(len(patient), unlikeliness.argmax())
        else:
            by_pattern = np.where(constraint.allowed, unlikeliness, -np.inf).argmax(axis=1)
            cells[variable.name] = by_pattern[constraint.pattern][patient]
    return cells


class _Equation:
    """The step that draws one variable. Its rows and patients are numbered among those that lack any value."""

    def __init__(
        self, data: Incomplete, variable: Variable, model: CovariateModel, incomplete: Patients, jumps: Sequence[float]
    ) -> None:
        is_missing = variable.missing[data.is_incomplete]
        self.variable = variable
        self.model = model
        self.rows = np.flatnonzero(is_missing)
        self._first_rows = np.flatnonzero(is_missing & incomplete.is_first)
        self._patients = np.flatnonzero(is_missing[incomplete.is_first])
        self._patient_of_row = _patient_of_missing_row(data, variable)
        self._outcomes = Outcomes(incomplete.take(self.rows), jumps)
        self._constraint = data.constraints[variable.name]
        self._derivations = [own for own in data.derivations if own.source == variable.name]

    def _codes_for(self, values: Integers) -> Codes:
        """Return the rows' codes of the variable, and of those derived from it, if the patients have these values."""
        by_row = values[self._patient_of_row]
        return {self.variable.name: by_row} | {own.name: own.table[by_row] for own in self._derivations}

    def draw(
        self, hazard: HazardModel, patterns: Patterns, codes: Codes, random: np.random.Generator, odds: Array | None
    ) -> None:
        """Replace the variable's missing values in `codes` by new draws."""
        size = len(self._patients)
        present = {name: own[self.rows] for name, own in codes.items()}

        def log_likelihoods(values: Integers) -> Array:
            by_row = self._outcomes.log_likelihoods(hazard, present | self._codes_for(values))
            return by_row if len(by_row) == size else np.bincount(self._patient_of_row, by_row).astype(float)

        prior = self.model.probabilities(patterns, self._patients) + 1e-300
        if self._constraint is not None:
            prior *= self._constraint.allowed_classes(self.model.classes)
        if self.variable.has_levels:
            logs = np.array([log_likelihoods(np.full(size, level)) for level in range(len(prior))])
            logs[prior == 0] = -np.inf
            posterior = prior * np.exp(logs - logs.max(axis=0))
            values = draw_rows(posterior if odds is None else posterior * odds[:, None], random)
        else:
            # These are Metropolis-Hastings steps. The covariate model proposes, so only the likelihoods decide.
            values = codes[self.variable.name][self._first_rows].astype(np.int64)
            current = log_likelihoods(values)
            for _ in range(_METROPOLIS_STEPS):
                proposals = self.model.draw_values(prior, random)
                proposed = log_likelihoods(proposals)
                is_accepted = proposed - current > -random.standard_exponential(size)
                if self._constraint is not None:
                    is_accepted &= self._constraint.allows(proposals)
                values = np.where(is_accepted, proposals, values)
                current = np.where(is_accepted, proposed, current)
        for name, new in self._codes_for(values).items():
            codes[name][self.rows] = new


class Chain:
    """One Markov chain, whose state is the missing values and the parameters of every model."""

    def __init__(self, data: Incomplete, patients: Patients, estimate: Estimate, start: Codes) -> None:
        """`patients` are the data's own, with any resolution of times that the `estimate` was fitted with."""
        is_incomplete = data.is_incomplete
        self._data = data
        self._patients = patients.take(is_incomplete)
        self._first_rows = np.flatnonzero(self._patients.is_first)
        self._weights = self._patients.frequency[self._first_rows]
        self._hazard = HazardModel(estimate, data.variables, patients.take(~is_incomplete), data.codes(~is_incomplete))
        self._codes = data.codes(is_incomplete)

        variables = list(data.predictors)
        if patients.start.any():  # Those who enter late have survived until then, which says something of them.
            entry = Variable.of(pd.Series(np.sqrt(patients.start), name=_ENTRY), data.people, None, Changes())
            self._codes[_ENTRY] = entry.codes[is_incomplete]
            variables.append(entry)
        predictors = {variable.name: Predictor.of(variable) for variable in variables}
        is_complete = ~is_incomplete & patients.is_first
        complete_codes = {variable.name: variable.codes[is_complete] for variable in variables}
        jumps = operations.jumps(estimate.excess)
        self._equations = []
        for variable in data.drawn:
            model = CovariateModel(variable, predictors, complete_codes, patients.frequency[is_complete])
            self._equations.append(_Equation(data, variable, model, self._patients, jumps))
        self._fill(start)

    def _fill(self, cells: Codes) -> None:
        for name, values in self._data.with_derived(cells).items():
            self._codes[name][self._data.variable(name).missing[self._data.is_incomplete]] = values

    def restarted(self, start: Codes) -> "Chain":
        """Return a second chain that begins at other values. It shares whatever no round changes."""
        other = copy.copy(self)
        other._hazard = copy.copy(self._hazard)
        other._codes = {name: own.copy() for name, own in self._codes.items()}
        other._equations = [copy.copy(equation) for equation in self._equations]
        for equation in other._equations:
            equation.model = copy.copy(equation.model)
        other._fill(start)
        return other

    def _by_patient(self, codes: Codes) -> Codes:
        return {name: own[self._first_rows] for name, own in codes.items()}

    def advance(self, random: np.random.Generator) -> None:
        """Run one round."""
        self._hazard.draw_parameters(self._patients, self._codes, random)
        for equation in self._equations:
            by_patient = self._by_patient(self._codes)
            patterns = equation.model.patterns(by_patient)
            equation.model.draw_parameters(patterns, by_patient, self._weights, random)
            equation.draw(self._hazard, patterns, self._codes, random, None)

    def choose_smoothness(self) -> None:
        """Choose the hazard's penalties again, from the present values."""
        self._hazard.choose_smoothness(self._patients, self._codes)

    def take_smoothness_from(self, other: "Chain") -> None:
        """Use the other chain's penalties, so that both have the same stationary distribution."""
        self._hazard.precision = other._hazard.precision

    def _missing_cells(self, codes: Codes) -> Codes:
        return {equation.variable.name: codes[equation.variable.name][equation.rows] for equation in self._equations}

    def cells(self) -> Codes:
        """Return the present codes in the missing cells of the variables that are drawn."""
        return self._missing_cells(self._codes)

    def shifted_cells(self, odds: Odds, random: np.random.Generator) -> Codes:
        """Draw the missing cells again with their odds multiplied, and leave the chain as it is.

        The chain's models would learn from shifted values, and shift the next round further.
        """
        codes = {name: own.copy() for name, own in self._codes.items()}
        for _ in range(1 if len(self._equations) == 1 else _SWEEPS_UNDER_SHIFTED_ODDS):
            for equation in self._equations:
                patterns = equation.model.patterns(self._by_patient(codes))
                equation.draw(self._hazard, patterns, codes, random, odds.get(equation.variable.name))
        return self._missing_cells(codes)
