"""Two linear maps of the formula's columns: to those that are penalised, and to the coefficients that are reported."""

from itertools import product

import numpy as np

from fasthaz._cohort.patients import Patients
from fasthaz._formula.design import Column, Design
from fasthaz._formula.terms import Atom, Term, variables_of
from fasthaz._parts import Array, Parts, weighted_sum


def mixing_matrix(design: Design, places: dict[Term, list[int]], covariance: Array, ranges: Array) -> Array:
    """Map the centred columns to columns that can be penalised alike. `places` numbers each term's columns.

    A factor's levels become exchangeable, so that the fit does not depend on the reference level. A term that shares a
    variable with earlier ones is made orthogonal to them, so that no origin matters either.
    """
    result = np.zeros_like(covariance)
    sds = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    sds = np.where(sds > 0, sds, 1.0)
    variables = {term: set(variables_of((term,))) for term in places}
    for position, (term, own) in enumerate(places.items()):
        related = [other for other in list(places)[:position] if variables[term] & variables[other]]
        earlier = [j for other in related for j in places[other]]
        if len(term) == 1 and term[0] in design.levels:
            levels = len(own) + 1
            contrasts = np.linalg.qr(np.eye(levels)[:, 1:] - 1 / levels)[0]
            result[np.ix_(own, own)] = contrasts[1:] - contrasts[0]
        elif len(own) == 1 and not earlier:
            # A rare indicator or a skewed variable has a small sd for its range.
            sd = sds[own[0]]
            result[own, own] = 1 / max(sd, min(ranges[own[0]] / 10, 10 * sd))
        else:
            both = [*earlier, *own]
            correlation = covariance[np.ix_(both, both)] / np.outer(sds[both], sds[both])
            root = np.linalg.cholesky(correlation + 1e-9 * np.eye(len(both)))  # Collinearity is refused later, by name.
            result[np.ix_(both, own)] = (np.linalg.inv(root).T / sds[both, None])[:, len(earlier) :]
    return result


def _change_in(product_column: dict[Atom, int], column: Column, siblings: list[Column], design: Design) -> int:
    """Find by how much the part of a product that is in `column`'s atoms rises, over the contrast that it stands for.

    `siblings` are all the columns of its term. The result is 1, 0, or −1 for a product with a reference level.
    """
    factors = [atom for atom, _ in column if atom in design.levels]
    contrasted = [atom for atom in factors if all((atom, 0) not in sibling for sibling in siblings)]
    if len(factors) == len(column) and not contrasted and all(product_column[atom] == 0 for atom in factors):
        return -1  # The term has a column for every cell but the first.
    change = 1
    for atom, k in column:
        if product_column[atom] != k:
            change *= -1 if atom in contrasted and product_column[atom] == 0 else 0
    return change


def _column_sums(patients: Patients, design: Design, columns: list[Column]) -> Array:
    sums = [weighted_sum(values, patients.weights) for values in design.build(patients.frame, columns)]
    return np.array([patients.frequency.sum(), *sums])


def averaging_matrix(design: Design, parts: Parts[Patients]) -> Array:
    """Map the formula's coefficients to average effects.

    In `dep * year`, the coefficient of dep is its effect in the year 0. Adding the interaction's coefficient times the
    mean year gives its effect averaged over the patients. Terms that are in no interaction stay as they are.
    """
    by_term = {term: [column for _, column in named] for term, named in design.columns_of("level").items()}
    columns = [(term, column) for term, own in by_term.items() for column in own]
    result = np.eye(len(columns))
    if all(len(term) == 1 for term in by_term):
        return result
    additions: list[tuple[int, int, int, Column]] = []
    for (i, (term, column)), (j, (larger_term, larger)) in product(enumerate(columns), repeat=2):
        if len(term) < len(larger_term) and set(term) < set(larger_term):
            change = _change_in(dict(larger), column, by_term[term], design)
            if change:
                additions.append((i, j, change, tuple(piece for piece in larger if piece[0] not in term)))
    others = list(dict.fromkeys(other for *_, other in additions))
    total, *sums = parts.total(_column_sums, design, others)
    means = dict(zip(others, np.array(sums) / total, strict=True))
    for i, j, change, other in additions:
        result[i, j] = change * means[other]
    return result
