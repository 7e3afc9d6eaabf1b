"""A smooth model's parameters, each the coefficient of a feature times a function of time, and their penalties."""

from itertools import product
from typing import NamedTuple

import numpy as np

from fasthaz._errors import DataError
from fasthaz._formula.design import Design
from fasthaz._formula.terms import written
from fasthaz._hazards.blas import one_blas_thread
from fasthaz._hazards.parameters import Columns, Parameter, Penalties
from fasthaz._hazards.smooth.basis import Basis
from fasthaz._hazards.smooth.layout import MOST_PARAMETERS, Layout
from fasthaz._hazards.smooth.shapes import Shape
from fasthaz._parts import Array

_VAGUE = 1 / 5**2  # The precision that keeps a level with no excess deaths from running to −∞.
_LINE = 0.2  # The roughness that a straight departure is charged, where the smoothest curve has 1.


class _Margin(NamedTuple):
    row: int
    label: str
    roughness: float


class Terms:
    """The margins are 1, the formula's mixed columns, the same held within their limits, and each term's curves."""

    def __init__(self, layout: Layout, design: Design, columns: Columns, penalised: bool, automatic: bool) -> None:
        self.layout, self.columns, self.level = layout, columns, columns.parts.get("level", [])
        named, count = design.columns_of("level"), len(self.level)
        self._terms, self.names = list(named), [written((term,)) for term in named]
        self._curves: list[tuple[int, Basis]] = []
        self._margins: list[list[_Margin]] = []
        self.places: list[list[int]] = []  # Of each term, among the formula's columns.
        row = 1 + 2 * count
        for name, own, knots in zip(self.names, named.values(), layout.knots, strict=True):
            first = sum(map(len, self.places))
            self.places.append(list(range(first, first + len(own))))
            labels = [name] if len(own) == 1 else [f"{name}[{k + 1}]" for k in range(len(own))]
            self._margins.append([_Margin(1 + count + first + k, label, 0.0) for k, label in enumerate(labels)])
            if knots:
                self._curves.append((first, basis := Basis(np.array(knots, float))))
                rough = basis.roughness[2:]
                self._margins[-1] += [_Margin(row + k, f"s{k + 2}({name})", one) for k, one in enumerate(rough)]
                row += len(rough)

        self.parameters: list[Parameter] = []
        self.groups: dict[tuple[str, str], list[int]] = {}  # The parameters of each line of the summary.
        self.owners: list[tuple[int, ...]] = []  # Of each parameter, the terms that it involves.
        self._features, self._cells, self._penalties = {(0, 0): 0}, list[tuple[int, int]](), list[dict[int, float]]()
        self._add_main_effects()
        for shape in sorted(layout.shapes, key=lambda shape: shape.times > 0):
            self._add_shape(shape)
        self.pairs, self.cells = np.array(list(self._features)), np.array(self._cells)
        chosen = np.zeros((len(self._penalties), len(self.parameters)))
        for k, penalty in enumerate(self._penalties):
            chosen[k, list(penalty)] = list(penalty.values())
        fixed = np.where(chosen.any(axis=0), 0.0, automatic * _VAGUE)
        fixed[0] /= 4
        self.penalties = Penalties(chosen, fixed) if penalised and (len(chosen) or automatic) else None

    def _add(self, parameter: Parameter, pair: tuple[int, int], function: int, owners: tuple[int, ...]) -> int:
        if len(self.parameters) == MOST_PARAMETERS:
            raise DataError(f"The smooth model has over {MOST_PARAMETERS:,} parameters, the limit. Name fewer terms.")
        self.parameters.append(parameter)
        self.owners.append(owners)
        self._cells.append((self._features.setdefault(pair, len(self._features)), function))
        return len(self.parameters) - 1

    def _penalise(self, at: list[int], sizes: list[float]) -> None:
        if any(sizes):
            self._penalties.append(dict(zip(at, sizes, strict=True)))

    def _add_main_effects(self) -> None:
        rough = self.layout.axis.basis.roughness
        at = [self._add(Parameter("baseline", f"s{k}(time)"), (0, 0), k, ()) for k in range(len(rough))]
        self.groups["baseline", "time"] = at
        self._penalise(at, list(rough))
        for k, own in enumerate(self.places):
            for j in own:
                self._add(Parameter("level", self.columns.names[self.level[j]]), (0, 1 + j), 0, (k,))
        for k, margins in enumerate(self._margins):
            if curves := [margin for margin in margins if margin.roughness]:
                at = [self._add(Parameter("nonlinear", one.label), (0, one.row), 0, (k,)) for one in curves]
                self.groups["nonlinear", self.names[k]] = at
                self._penalise(at, [one.roughness for one in curves])

    def _add_shape(self, shape: Shape) -> None:
        part, rough = "time_varying" if shape.times else "interaction", self.layout.axis.basis.roughness
        atoms = {atom for k in shape.terms for atom in self._terms[k]}
        is_written = len(shape.terms) > 1 and any(set(term) == atoms for term in self._terms)
        at, sizes = [], []
        for margins in product(*(self._margins[k][: len(self.places[k]) + shape.curves] for k in shape.terms)):
            if is_written and not any(one.roughness for one in margins):
                continue
            pair, label = (0, *(one.row for one in margins))[-2:], ":".join(one.label for one in margins)
            for k in range(1, shape.times + 1) if shape.times else [0]:
                parameter = Parameter(part, f"{label}:s{k}(time)" if k else label)
                at.append(self._add(parameter, (pair[0], pair[1]), k, shape.terms))
                sizes.append([*(one.roughness for one in margins), rough[k]])
        if not at:
            return
        self.groups[part, ":".join(self.names[k] for k in shape.terms)] = at
        self._penalise(at, list(np.maximum(np.array(sizes) / _LINE, 1).prod(axis=1)))

    @one_blas_thread()
    def margins(self, x: Array) -> Array:
        """Of shape (margins, rows), from the columns as a hazard takes them."""
        layout, level = self.layout, self.level
        values = x[[j + 1 for j in level]] * self.columns.scale[level, None] + self.columns.centre[level, None]
        held = np.clip(values, layout.limits[0, :, None], layout.limits[1, :, None])
        mixed = [layout.mixing.T @ (own - layout.means[:, None]) for own in (values, held)]
        return np.vstack([x[:1], *mixed, *(basis.curves(held[j]) for j, basis in self._curves)])

    def features(self, margins: Array) -> Array:
        return np.asarray(margins[self.pairs[:, 0]] * margins[self.pairs[:, 1]])

    def tables(self, thetas: Array) -> Array:
        """θ as a table by feature and function of time; or many, for many."""
        tables = np.zeros((*thetas.shape[:-1], len(self.pairs), len(self.layout.axis.knots)))
        tables[..., self.cells[:, 0], self.cells[:, 1]] = thetas
        return tables

    def by_parameter(self, features: Array, functions: Array) -> Array:
        """Each parameter's feature times its function, of shape (parameters, rows)."""
        result = features[self.cells[:, 0]]
        for row, k in zip(result, self.cells[:, 1], strict=True):
            row *= functions[k]
        return np.asarray(result)
