"""Model P(k | other covariates) by one multinomial logit, for every kind of variable.

The log odds of class k are α_k + Σ_r s_kr·x'β_r. For unordered levels the scores s span all contrasts. For ordered ones
they are low powers of the levels' normal scores. A number's classes are narrow bands of its observed values, with two
powers: that is a normal regression whose mean and variance vary, but α lets it take any skew, heap or bound.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, helmert, solve_triangular
from scipy.special import ndtri

from fasthaz._errors import DataError
from fasthaz._imputation.variables import Codes, Variable
from fasthaz._parts import Array, Integers, Positions, batches
from fasthaz_kernels.patterns import shared_rows

_MAX_CLASSES = 50
_MAX_COEFFICIENTS = 2000
_MAX_NEWTON_STEPS = 100
# Weak normal priors, for cells in which a class never occurs.
_ALPHA_PRECISION = 1 / 10**2
_BETA_PRECISION = 1 / 2.5**2


@dataclass(frozen=True)
class Predictor:
    """A variable's columns in the model of another. Close numbers share their columns, so that patterns repeat."""

    bands: Integers  # Of each value.
    columns: Array  # Of shape (columns, bands).

    @classmethod
    def of(cls, variable: Variable) -> "Predictor":
        """Code a factor, or a number with few values, by indicators, and any other number by a natural spline."""
        bands = variable.bands(width=0.05, max_score=3.0)
        counts = variable.counts + 1e-9
        shares = np.bincount(bands, counts) / counts.sum()
        if len(shares) <= 2:
            return cls(bands, np.eye(len(shares))[1:])
        if variable.is_factor or len(shares) <= 4:
            return cls(bands, np.eye(len(shares)) - shares[:, None])
        means = np.bincount(bands, counts * variable.numbers) / np.bincount(bands, counts)
        return cls(bands, _natural_spline(means, shares))


def _natural_spline(values: Array, shares: Array) -> Array:
    """Return up to three columns of a natural cubic spline. `shares` are the patients' shares at the `values`."""
    quantiles = np.searchsorted(np.cumsum(shares), [0.005, 0.05, 0.35, 0.65, 0.95, 0.995])
    low, high = values[quantiles[[0, -1]]] if quantiles[0] < quantiles[-1] else values[[0, -1]]
    x = (np.clip(values, low, high) - low) / (high - low)
    *knots, last_knot = np.unique(x[quantiles[1:-1]])
    cubes = [(np.maximum(x - knot, 0) ** 3 - np.maximum(x - last_knot, 0) ** 3) / (last_knot - knot) for knot in knots]
    return _orthonormal(np.array([x, *(cube - cubes[-1] for cube in cubes[:-1])]), shares)


def _orthonormal(columns: Array, shares: Array) -> Array:
    """Return columns with the same span that are uncorrelated, with mean 0 and variance 1."""
    centred = columns - (columns @ shares)[:, None]
    root = cholesky((centred * shares) @ centred.T + 1e-12 * np.eye(len(centred)), lower=True)
    return np.asarray(solve_triangular(root, centred, lower=True))


@dataclass(frozen=True)
class Patterns:
    """The distinct combinations of predictors among some patients."""

    of_patient: Positions
    x: Array  # Of shape (columns, patterns).


class _Summary(NamedTuple):
    """All that the likelihood needs to know of some patients."""

    x: Array  # Of shape (columns, patterns).
    sizes: Array  # The patients with each pattern.
    statistics: Array  # The sufficient statistics, one for each parameter.


def draw_rows(weights: Array, random: np.random.Generator) -> Positions:
    """Draw one row for each column, with probability in proportion to its weight."""
    totals = np.cumsum(weights, axis=0)
    targets = random.random(weights.shape[1]) * totals[-1]
    return np.asarray((totals[:-1] <= targets).sum(axis=0))


class CovariateModel:
    """The model of one incomplete variable, with the present draw of its parameters."""

    def __init__(self, variable: Variable, predictors: dict[str, Predictor], codes: Codes, weights: Array) -> None:
        """`codes` and `weights` are those of the patients who lack nothing, who are summed only once."""
        self._variable = variable
        self._predictors = {name: one for name, one in predictors.items() if name != variable.name}
        self.classes = variable.bands(width=0.25, max_score=2.5)  # Of each value.
        sizes = np.bincount(self.classes, variable.counts) + 0.5
        shares = sizes / sizes.sum()
        class_count = len(sizes)
        powers = 3 if variable.has_levels else 2
        if variable.unordered or class_count <= powers + 1:
            self._scores = helmert(class_count)
        else:
            normal_scores = ndtri(np.cumsum(shares) - shares / 2)
            self._scores = _orthonormal(normal_scores ** np.arange(1, powers + 1)[:, None], shares)
        beta_count = len(self._scores) * sum(len(one.columns) for one in self._predictors.values())
        if class_count > _MAX_CLASSES or beta_count > _MAX_COEFFICIENTS:
            raise DataError(
                f"The model for {variable.name!r} has {class_count:,} levels and {beta_count:,} coefficients, and the "
                f"limits are {_MAX_CLASSES} and {_MAX_COEFFICIENTS:,}. Merge levels, of it or of the other variables."
            )
        self._precision = np.repeat([_ALPHA_PRECISION, _BETA_PRECISION], [class_count, beta_count])
        self._mode = np.append(np.log(shares) - np.log(shares).mean(), np.zeros(beta_count))
        self._drawn = self._mode
        self._complete = self._summary(self.patterns(codes), codes, weights)

    def patterns(self, codes: Codes) -> Patterns:
        """Find the distinct predictors among the patients with these codes."""
        bands = [one.bands[codes[name]] for name, one in self._predictors.items()]
        of_patient, firsts = shared_rows(bands, len(codes[self._variable.name]))
        columns = [one.columns[:, own[firsts]] for one, own in zip(self._predictors.values(), bands, strict=True)]
        return Patterns(of_patient, np.vstack([np.empty((0, len(firsts))), *columns]))

    def _summary(self, patterns: Patterns, codes: Codes, weights: Array) -> _Summary:
        classes = self.classes[codes[self._variable.name]]

        def by_pattern(values: Array) -> Array:
            return np.bincount(patterns.of_patient, values, patterns.x.shape[1]).astype(float)

        for_alpha = np.bincount(classes, weights, self._scores.shape[1])
        for_beta = [patterns.x @ by_pattern(weights * score[classes]) for score in self._scores]
        return _Summary(patterns.x, by_pattern(weights), np.concatenate([for_alpha, *for_beta]).astype(float))

    def _probabilities(self, theta: Array, x: Array) -> Array:
        """Return each class's probability, with shape (classes, patterns)."""
        alpha, beta = np.split(theta, [self._scores.shape[1]])
        logits = alpha[:, None] + self._scores.T @ (beta.reshape(len(self._scores), len(x)) @ x)
        odds = np.exp(logits - logits.max(axis=0))
        return np.asarray(odds / odds.sum(axis=0))

    def _moments(self, x: Array, sizes: Array) -> tuple[Array, Array]:
        """Return the statistics' expectation at the mode, and the upper triangle of their variance, the information."""
        scores = self._scores
        probabilities = self._probabilities(self._mode, x)
        expected = probabilities * sizes
        mean_scores = scores @ probabilities
        alphas = slice(len(probabilities))
        betas = [slice(alphas.stop + r * len(x), alphas.stop + (r + 1) * len(x)) for r in range(len(scores))]
        information = np.zeros((len(self._mode), len(self._mode)))
        information[alphas, alphas] = np.diag(expected.sum(axis=1)) - expected @ probabilities.T
        for r in range(len(scores)):
            deviations = expected * (scores[r, :, None] - mean_scores[r])
            information[alphas, betas[r]] = deviations @ x.T
            for s in range(r, len(scores)):
                information[betas[r], betas[s]] = (x * (scores[s] @ deviations)) @ x.T
        return np.append(expected.sum(axis=1), (mean_scores * sizes) @ x.T), information

    def draw_parameters(self, patterns: Patterns, codes: Codes, weights: Array, random: np.random.Generator) -> None:
        """Draw from the normal approximation to the posterior, given the incomplete patients' present values.

        Newton's method starts from the last mode, so one step is usually enough.
        """
        summaries = (self._complete, self._summary(patterns, codes, weights))
        for _ in range(_MAX_NEWTON_STEPS):
            score = summaries[0].statistics + summaries[1].statistics - self._precision * self._mode
            information = np.diag(self._precision)
            for summary in summaries:
                for some in batches(np.arange(len(summary.sizes))):
                    expected, variance = self._moments(summary.x[:, some], summary.sizes[some])
                    score -= expected
                    information += variance
            root = cholesky(information, check_finite=False)
            step = cho_solve((root, False), score, check_finite=False)
            longest = np.abs(step).max()
            self._mode = self._mode + step / max(1.0, longest)
            if longest < 0.3:
                break
        self._drawn = self._mode + solve_triangular(root, random.standard_normal(len(step)), check_finite=False)

    def probabilities(self, patterns: Patterns, patients: Positions) -> Array:
        """Return each class's probability under the drawn parameters, with shape (classes, patients)."""
        return self._probabilities(self._drawn, patterns.x)[:, patterns.of_patient[patients]]

    def draw_values(self, probabilities: Array, random: np.random.Generator) -> Positions:
        """Draw for each patient a class, and then the value of one of the patients who were observed in it."""
        classes = draw_rows(probabilities, random)
        patients_below = np.append(0, np.cumsum(self._variable.counts))
        firsts = np.searchsorted(self.classes, np.arange(len(probabilities) + 1))
        low = firsts[classes]
        high = firsts[classes + 1]
        targets = patients_below[low] + random.random(len(classes)) * (patients_below[high] - patients_below[low])
        return np.asarray(np.clip(np.searchsorted(patients_below, targets, "right") - 1, low, high - 1))
