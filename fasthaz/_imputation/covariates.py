"""P(k | other covariates): one multinomial logit for every kind of variable.

The log odds of class k are α_k + Σ_r s_kr·x'β_r. For unordered levels the scores s span all contrasts. For ordered ones
they are low powers of the levels' normal scores. A number's classes are narrow bands of its observed values, with two
powers: that is a normal regression whose mean and spread vary, but α lets it take any skew, heap or bound.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, helmert, solve_triangular
from scipy.special import ndtri

from fasthaz._errors import DataError
from fasthaz._imputation.variables import Codes, Variable
from fasthaz._parts import Array, Integers, Positions, batches
from fasthaz_kernels.patterns import shared_rows

_MOST_CLASSES, _MOST_PARAMETERS = 50, 2000
_ALPHA_PRECISION, _BETA_PRECISION = 1 / 10**2, 1 / 2.5**2  # Weak priors, for cells in which a class never occurs.


@dataclass(frozen=True)
class Predictor:
    """A variable's columns in the model of another. Close numbers share theirs, so that patterns repeat."""

    bands: Integers  # Of each value.
    columns: Array  # Of shape (columns, bands).

    @classmethod
    def of(cls, variable: Variable) -> "Predictor":
        bands, counts = variable.bands(0.05, 3.0), variable.counts + 1e-9
        shares = np.bincount(bands, counts) / counts.sum()
        if variable.unordered or not variable.is_number or len(shares) <= 4:
            return cls(bands, np.eye(len(shares)) - shares[:, None] if len(shares) > 2 else np.eye(len(shares))[1:])
        means = np.bincount(bands, counts * variable.numbers) / np.bincount(bands, counts)
        return cls(bands, _natural_spline(means, shares))


def _natural_spline(values: Array, shares: Array) -> Array:
    """Up to three columns that are uncorrelated, with mean 0 and variance 1."""
    at = np.searchsorted(np.cumsum(shares), [0.005, 0.05, 0.35, 0.65, 0.95, 0.995])
    low, high = values[at[[0, -1]]] if at[0] < at[-1] else values[[0, -1]]
    x = (np.clip(values, low, high) - low) / (high - low)
    knots = np.unique(x[at[1:-1]])
    cubes = [
        (np.maximum(x - knot, 0) ** 3 - np.maximum(x - knots[-1], 0) ** 3) / (knots[-1] - knot) for knot in knots[:-1]
    ]
    return _standardised(np.array([x, *(cube - cubes[-1] for cube in cubes[:-1])]), shares)


def _standardised(columns: Array, shares: Array) -> Array:
    columns = columns - (columns @ shares)[:, None]
    root = cholesky((columns * shares) @ columns.T + 1e-12 * np.eye(len(columns)), lower=True)
    return np.asarray(solve_triangular(root, columns, lower=True))


@dataclass(frozen=True)
class Patterns:
    """The distinct predictors of some patients."""

    of_patient: Positions
    x: Array  # Of shape (columns, patterns).


def pick(weights: Array, uniform: Array) -> Positions:
    """For each column, a row with chance in proportion to its weight."""
    totals = np.cumsum(weights, axis=0)
    return np.asarray((totals[:-1] <= uniform * totals[-1]).sum(axis=0))


class CovariateModel:
    def __init__(self, variable: Variable, predictors: dict[str, Predictor], codes: Codes, weights: Array) -> None:
        """`codes` and `weights` are of the patients who lack nothing, who are summed once."""
        self._variable, self._classes = variable, variable.bands(0.25, 2.5)
        self._predictors = {name: one for name, one in predictors.items() if name != variable.name}
        sizes = np.bincount(self._classes, variable.counts) + 0.5
        shares, count = sizes / sizes.sum(), len(sizes)
        normal, powers = ndtri(np.cumsum(shares) - shares / 2), 3 if variable.has_levels else 2
        if variable.unordered or count <= powers + 1:
            self._scores = helmert(count)
        else:
            self._scores = _standardised(normal ** np.arange(1, powers + 1)[:, None], shares)
        size = len(self._scores) * sum(len(one.columns) for one in self._predictors.values())
        if count > _MOST_CLASSES or size > _MOST_PARAMETERS:
            raise DataError(
                f"The model for {variable.name!r} has {count:,} levels and {size:,} coefficients, and the limits are "
                f"{_MOST_CLASSES} and {_MOST_PARAMETERS:,}. Merge levels, of it or of the other variables."
            )
        self._precision = np.repeat([_ALPHA_PRECISION, _BETA_PRECISION], [count, size])
        self._mode = self._drawn = np.append(np.log(shares) - np.log(shares).mean(), np.zeros(size))
        self._complete = self._summed(self.patterns(codes), codes, weights)

    def patterns(self, codes: Codes) -> Patterns:
        bands, size = (
            [one.bands[codes[name]] for name, one in self._predictors.items()],
            len(codes[self._variable.name]),
        )
        of_patient, firsts = shared_rows(bands, size)
        columns = (one.columns[:, own[firsts]] for one, own in zip(self._predictors.values(), bands, strict=True))
        return Patterns(of_patient, np.vstack([np.empty((0, len(firsts))), *columns]))

    def _summed(self, patterns: Patterns, codes: Codes, weights: Array) -> tuple[Array, Array, Array]:
        """Each pattern's columns and its patients, and the sufficient statistics."""
        classes, (of_patient, x) = self._classes[codes[self._variable.name]], (patterns.of_patient, patterns.x)
        by_score = [x @ np.bincount(of_patient, weights * score[classes], x.shape[1]) for score in self._scores]
        statistics = np.concatenate([np.bincount(classes, weights, self._scores.shape[1]), *by_score])
        return x, np.bincount(of_patient, weights, x.shape[1]).astype(float), statistics.astype(float)

    def _chances(self, theta: Array, x: Array) -> Array:
        """Of shape (classes, patterns)."""
        alpha, beta = np.split(theta, [self._scores.shape[1]])
        logits = alpha[:, None] + self._scores.T @ (beta.reshape(len(self._scores), len(x)) @ x)
        odds = np.exp(logits - logits.max(axis=0))
        return np.asarray(odds / odds.sum(axis=0))

    def _moments(self, x: Array, sizes: Array) -> tuple[Array, Array]:
        """The expected statistics, and the upper triangle of their variance, which is the information."""
        scores, chances = self._scores, self._chances(self._mode, x)
        expected, means, count = chances * sizes, scores @ chances, len(chances)
        information = np.zeros((len(self._mode), len(self._mode)))
        information[:count, :count] = np.diag(expected.sum(axis=1)) - expected @ chances.T
        places = [slice(count + r * len(x), count + (r + 1) * len(x)) for r in range(len(scores))]
        for r, place in enumerate(places):
            weighted = expected * (scores[r, :, None] - means[r])
            information[:count, place] = weighted @ x.T
            for s in range(r, len(scores)):
                information[place, places[s]] = (x * (scores[s] @ weighted)) @ x.T
        return np.append(expected.sum(axis=1), (means * sizes) @ x.T), information

    def draw_parameters(self, patterns: Patterns, codes: Codes, weights: Array, random: np.random.Generator) -> None:
        """From their posterior, given the other patients' present values. Newton's method starts from the last mode."""
        both = (self._complete, self._summed(patterns, codes, weights))
        for _ in range(100):
            score, information = both[0][2] + both[1][2] - self._precision * self._mode, np.diag(self._precision)
            for x, sizes, _ in both:
                for rows in batches(np.arange(len(sizes))):
                    expected, variance = self._moments(x[:, rows], sizes[rows])
                    score, information = score - expected, information + variance
            root = cholesky(information, check_finite=False)
            step = cho_solve((root, False), score, check_finite=False)
            self._mode = self._mode + step / max(1.0, longest := np.abs(step).max())
            if longest < 0.3:
                break
        self._drawn = self._mode + solve_triangular(root, random.standard_normal(len(step)), check_finite=False)

    def chances(self, patterns: Patterns, patients: Positions) -> Array:
        """Under the drawn parameters, of shape (classes, patients)."""
        return self._chances(self._drawn, patterns.x)[:, patterns.of_patient[patients]]

    def values(self, chances: Array, random: np.random.Generator) -> Positions:
        """For each patient a class, and then the value of one of the patients who were observed in it."""
        classes = pick(chances, random.random(size=len(chances.T)))
        below = np.append(0, np.cumsum(self._variable.counts))
        firsts = np.searchsorted(self._classes, np.arange(len(chances) + 1))
        low, high = firsts[classes], firsts[classes + 1]
        targets = below[low] + random.random(len(classes)) * (below[high] - below[low])
        return np.asarray(np.clip(np.searchsorted(below, targets, "right") - 1, low, high - 1))
