"""Draw the parameters of the hazard model that imputes, and evaluate it at any covariates."""

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from fasthaz._cohort.patients import Patients, Values
from fasthaz._files.columns import find_column
from fasthaz._fitting.estimate import Estimate
from fasthaz._fitting.penalties import choose_penalties, maximum_given, penalised, positive
from fasthaz._formula.design import Design
from fasthaz._formula.terms import Atom, variables_of
from fasthaz._hazards import operations
from fasthaz._hazards.likelihood import Function, likelihood_of
from fasthaz._hazards.parameters import Point
from fasthaz._imputation.variables import Codes, Variable
from fasthaz._parts import Array, Parts, Positions, batches
from fasthaz_kernels.patterns import shared_rows

# The penalties are this fraction of those that predict best. Pooling averages noise away but not bias, and each round
# shrinks the effects anew.
_PENALTY_FRACTION = 0.1


class _DesignFromCodes:
    """Builds a design's columns from codes. A function of one variable is computed once for each of its values."""

    def __init__(self, design: Design, variables: list[Variable]) -> None:
        self._design = design
        self._variables = variables
        self._columns = list(design.columns().values())
        self._lookups: dict[Atom, tuple[str, Array]] = {}
        self._of_several: list[Atom] = []
        names = pd.DataFrame(columns=[variable.name for variable in variables])
        for atom in dict.fromkeys(atom for column in self._columns for atom, _ in column):
            used_names = {find_column(names, name, "The formula") for name in variables_of(((atom,),))}
            used = [variable for variable in variables if variable.name in used_names]
            if len(used) == 1:
                frame = pd.DataFrame({used[0].name: used[0].values.array})
                self._lookups[atom] = used[0].name, design.pieces(frame, [atom])[atom]
            else:
                self._of_several.append(atom)

    def values(self, codes: Codes) -> Values:
        """Return the design's columns for the rows with these codes."""
        pieces = {atom: lookup[codes[name]] for atom, (name, lookup) in self._lookups.items()}
        if self._of_several:
            frame = pd.DataFrame({one.name: one.column(codes[one.name]) for one in self._variables}, copy=False)
            pieces |= self._design.pieces(frame, self._of_several)
        return self._design.assemble(pieces, self._columns)


def _no_patients(theta: Array) -> Point:
    return Point(theta, 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta))))


def _sum_of(first: Function, second: Function) -> Function:
    def at(theta: Array) -> Point:
        one = first(theta)
        other = second(theta)
        return Point(theta, one.value + other.value, one.score + other.score, one.hessian + other.hessian)

    return at


class HazardModel:
    """The excess hazard model, with the present draw of its parameters."""

    def __init__(self, estimate: Estimate, variables: list[Variable], complete: Patients, codes: Codes) -> None:
        """The estimate gives the knots and a starting point. The `complete` rows, with `codes`, are prepared once."""
        self._estimate = estimate
        self._variables = variables
        self._hazard = estimate.hazard
        self._design = _DesignFromCodes(estimate.design, variables)
        self._mode = estimate.theta
        self._drawn = estimate.theta
        self._complete = self._log_likelihood(complete, codes) if len(complete) else _no_patients
        self._last_pass: Point | None = None  # Over the complete rows.
        self._smoothing = None if estimate.shrinkage is None else estimate.shrinkage.smoothing
        self.precision = estimate.precision  # The diagonal of the penalty.

    def _log_likelihood(self, patients: Patients, codes: Codes) -> Function:
        designed = Parts((patients, self._design.values(codes)))
        return likelihood_of(self._hazard, designed).function(self._hazard)

    def _complete_approximately(self, theta: Array) -> Point:
        """Evaluate the complete rows' log-likelihood. Near the last pass over them, its quadratic expansion will do."""
        last = self._last_pass
        if last is not None:
            move = theta - last.theta
            change_in_score = last.hessian @ move
            if abs(move @ change_in_score) < len(theta) / 2 and np.abs(move).max() < 0.3:
                gain = float(move @ (last.score + change_in_score / 2))
                return Point(theta, last.value + gain, last.score + change_in_score, last.hessian)
        self._last_pass = self._complete(theta)
        return self._last_pass

    def choose_smoothness(self, patients: Patients, codes: Codes) -> None:
        """Choose any penalties again. The first were chosen on random values, whose effects look too simple."""
        hazard = self._hazard
        penalties = operations.penalties(hazard.excess)
        if self._smoothing is None or penalties is None:
            return
        function = _sum_of(self._log_likelihood(patients, codes), self._complete)
        best = choose_penalties(function, penalties, self._mode, hazard.lower, hazard.upper, self._smoothing, 4)
        self._smoothing = best.smoothing
        self._mode = best.point.theta
        self.precision = penalties.precision(_PENALTY_FRACTION * best.smoothing)

    def _update_mode(self, incomplete: Function) -> tuple[Array, bool]:
        """Move to the posterior's mode. Return the information there, and whether one Newton step was enough."""
        hazard = self._hazard
        if self._smoothing is not None:  # Penalties keep the log-likelihood nearly quadratic.
            point = penalised(_sum_of(incomplete, self._complete_approximately), self.precision)(self._mode)
            _, step, failed = lapack.dposv(-point.hessian, point.score)
            if not failed and np.abs(step).max() < 0.5:
                self._mode = np.clip(self._mode + step, hazard.lower, hazard.upper)
                return -point.hessian, True
        function = _sum_of(incomplete, self._complete)
        point = maximum_given(function, self.precision, self._mode, hazard.lower, hazard.upper)
        self._mode = point.theta
        return -point.hessian, False

    def draw_parameters(self, patients: Patients, codes: Codes, random: np.random.Generator) -> None:
        """Draw from the normal approximation to the posterior, given the incomplete rows' present values."""
        hazard = self._hazard
        information, is_nearly_quadratic = self._update_mode(self._log_likelihood(patients, codes))
        is_free = (self._mode > hazard.lower) & (self._mode < hazard.upper)
        information = information[is_free][:, is_free]
        root, failed = lapack.dpotrf(information)
        if failed or not is_nearly_quadratic:
            penalty = np.diag(self.precision[is_free])
            root = lapack.dpotrf(positive(information - penalty) + penalty)[0]
        move = np.zeros(hazard.size)
        move[is_free] = lapack.dtrtrs(root, random.standard_normal(hazard.size)[is_free])[0]
        drawn = np.clip(self._mode + move, hazard.lower, hazard.upper)
        follow_up = (self._estimate.first_entry, self._estimate.last_time)
        with np.errstate(all="ignore"):
            drawn = operations.drawn(hazard.excess, self._mode, drawn[None], follow_up)[0]
        self._drawn = drawn if np.isfinite(drawn).all() else self._mode

    def patterns(self, codes: Codes) -> tuple[Positions, Array]:
        """Return each row's pattern of covariates, and the patterns' columns as the hazard takes them."""
        columns = [codes[variable.name] for variable in self._variables]
        of_row, firsts = shared_rows(columns, len(columns[0]))
        values = self._design.values({name: own[firsts] for name, own in codes.items()})
        return of_row, self._hazard.columns.x(values, np.arange(len(firsts)))

    def evaluate(self, x: Array, patterns: Positions, times: Array, cumulative: bool) -> Array:
        """Return the drawn excess hazard, or its integral, for each of these patterns at its own time."""
        curve = self._hazard.excess.cumulative if cumulative else self._hazard.excess.hazard
        result = np.empty(len(times))
        for rows in batches(np.arange(len(times))) if len(times) else []:
            result[rows] = curve(self._drawn, x[:, patterns[rows]], np.log(times[rows])).unlogged
        return result
