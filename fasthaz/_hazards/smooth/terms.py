"""A smooth model's parameters, each the coefficient of a feature times a function of time, and their penalties."""

from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from fasthaz._errors import DataError
from fasthaz._formula.design import Design
from fasthaz._formula.terms import written
from fasthaz._hazards.log_linear.predictor import Predictor
from fasthaz._hazards.parameters import Columns, Parameter, Penalties
from fasthaz._hazards.smooth.layout import MOST_PARAMETERS, Layout
from fasthaz._hazards.smooth.shapes import Shape
from fasthaz_kernels.smooth.basis import Basis, basis_with
from fasthaz_kernels.smooth.margins import Margins
from fasthaz_kernels.smooth.panels import CUBIC_POWERS

_VAGUE_PRECISION = 1 / 5**2  # It keeps a level with no excess deaths from running to −∞.
_LINE_ROUGHNESS = 0.2  # What a straight departure is charged, where the smoothest curve has 1.
# The straight part of an interaction is what a trend in a gap rests on, so it is never shrunk to nothing. The prior
# variances of its coefficients add up to at least this, as if there were at least so many of them.
_LEAST_INTERACTION_VARIANCE = 0.2**2
_FEWEST_SHARING = 4


class _Margin(NamedTuple):
    row: int
    label: str
    roughness: float  # It is 0 for a column of the formula.


class _Penalty(NamedTuple):
    parameters: list[int]
    diagonal: list[float]
    largest_weight: float = np.inf


class SmoothTerms(Predictor):
    """The predictor of a smooth model.

    Its margins are the constant, the formula's mixed columns, the same with each column held within its bounds, and
    each term's curves.
    """

    def __init__(self, layout: Layout, design: Design, columns: Columns, penalised: bool, automatic: bool) -> None:
        self.layout = layout
        self.axis = layout.axis
        self.columns = columns
        self.used = columns.parts.get("level", [])
        self._terms = list(design.columns_of("level"))
        self.names = [written((term,)) for term in self._terms]
        self._list_margins([len(named) for named in design.columns_of("level").values()])
        self.margins = self._margins_of_x()

        self.parameters: list[Parameter] = []
        self.groups: dict[tuple[str, str], list[int]] = {}  # The parameters of each row of the summary.
        # By the names of two terms, the parameters of their interaction's straight part, and its least prior variance.
        self.straight_interactions: dict[tuple[str, ...], tuple[list[int], float]] = {}
        self._features = {(0, 0): 0}
        self._cells: list[tuple[int, int]] = []
        self._penalties: list[_Penalty] = []
        self._add_main_effects()
        for shape in sorted(layout.shapes, key=lambda shape: shape.times > 0):
            self._add_shape(shape)
        self.pairs = np.array(list(self._features))
        self.cells = np.array(self._cells)
        self.penalties = self._gather_penalties(automatic) if penalised and (self._penalties or automatic) else None

    def _list_margins(self, widths: list[int]) -> None:
        """List the margins from which each term's shapes are made, and the columns on which all margins depend."""
        count = len(self.used)
        mixes = self.layout.mixing.T != 0
        dependences = [np.zeros((1, count), bool), mixes, mixes]
        self._bases: list[tuple[int, Basis]] = []
        self._margins_by_term: list[list[_Margin]] = []
        self._places: list[range] = []  # Of each term, among the formula's columns.
        first = 0
        next_row = 1 + 2 * count
        for name, width, knots in zip(self.names, widths, self.layout.knots, strict=True):
            labels = [name] if width == 1 else [f"{name}[{k + 1}]" for k in range(width)]
            margins = [_Margin(1 + count + first + k, label, 0.0) for k, label in enumerate(labels)]
            if knots:
                basis = basis_with(tuple(knots))
                self._bases.append((first, basis))
                for k, roughness in enumerate(basis.roughness[2:].tolist(), start=2):
                    margins.append(_Margin(next_row, f"s{k}({name})", roughness))
                    dependences.append(np.arange(count)[None] == first)
                    next_row += 1
            self._margins_by_term.append(margins)
            self._places.append(range(first, first + width))
            first += width
        self.depends_on = np.vstack(dependences)

    def _add(self, parameter: Parameter, pair: tuple[int, int], function: int) -> int:
        """Add the coefficient of a pair of margins times a function of time. Return its place in θ."""
        if len(self.parameters) == MOST_PARAMETERS:
            raise DataError(f"The smooth model has over {MOST_PARAMETERS:,} parameters, the limit. Name fewer terms.")
        self.parameters.append(parameter)
        self._cells.append((self._features.setdefault(pair, len(self._features)), function))
        return len(self.parameters) - 1

    def _penalise(self, penalty: _Penalty) -> None:
        if any(penalty.diagonal):
            self._penalties.append(penalty)

    def _add_main_effects(self) -> None:
        """Add the spline of time, the formula's columns, and each term's curves."""
        roughness = self.layout.axis.basis.roughness
        baseline = [self._add(Parameter("baseline", f"s{k}(time)"), (0, 0), k) for k in range(len(roughness))]
        self.groups["baseline", "time"] = baseline
        self._penalise(_Penalty(baseline, list(roughness)))
        for place, j in enumerate(self.used):
            self._add(Parameter("level", self.columns.names[j]), (0, 1 + place), 0)
        for name, margins in zip(self.names, self._margins_by_term, strict=True):
            curves = [margin for margin in margins if margin.roughness]
            if curves:
                added = [self._add(Parameter("nonlinear", curve.label), (0, curve.row), 0) for curve in curves]
                self.groups["nonlinear", name] = added
                self._penalise(_Penalty(added, [curve.roughness for curve in curves]))

    def _add_shape(self, shape: Shape) -> None:
        """Add a tensor product, whose penalty is the product of its margins' roughnesses."""
        part = "time_varying" if shape.times else "interaction"
        functions = range(1, shape.times + 1) if shape.times else range(1)
        time_roughness = self.layout.axis.basis.roughness.tolist()
        atoms = {atom for k in shape.terms for atom in self._terms[k]}
        is_in_formula = len(shape.terms) > 1 and any(set(term) == atoms for term in self._terms)
        choices = [self._margins_by_term[k][: len(self._places[k]) + shape.curves] for k in shape.terms]

        straight: list[int] = []
        others: dict[int, float] = {}
        for margins in product(*choices):
            is_straight = not any(margin.roughness for margin in margins)
            if is_straight and is_in_formula:
                continue
            pair = (margins[0].row if len(margins) > 1 else 0, margins[-1].row)
            label = ":".join(margin.label for margin in margins)
            for k in functions:
                place = self._add(Parameter(part, f"{label}:s{k}(time)" if k else label), pair, k)
                if is_straight and not shape.times and not self.layout.is_older:
                    straight.append(place)
                else:
                    roughnesses = [*(margin.roughness for margin in margins), time_roughness[k]]
                    others[place] = prod(max(one / _LINE_ROUGHNESS, 1.0) for one in roughnesses)

        names = tuple(self.names[k] for k in shape.terms)
        if straight:
            least_variance = _LEAST_INTERACTION_VARIANCE / max(len(straight), _FEWEST_SHARING)
            self.straight_interactions[names] = (straight, least_variance)
            self._penalise(_Penalty(straight, [1.0] * len(straight), largest_weight=1 / least_variance))
        self._penalise(_Penalty(list(others), list(others.values())))
        if straight or others:
            self._group(part, names, sorted([*straight, *others]))

    def _group(self, part: str, names: tuple[str, ...], places: list[int]) -> None:
        """Give some parameters a row of the summary. A written interaction shares that of the pair of its terms."""
        key = (part, ":".join(names))
        if self.layout.is_older:
            self.groups[key] = places
        else:
            reversed_key = (part, ":".join(reversed(names)))
            self.groups.setdefault(reversed_key if reversed_key in self.groups else key, []).extend(places)

    def _gather_penalties(self, automatic: bool) -> Penalties:
        chosen = np.zeros((len(self._penalties), len(self.parameters)))
        for row, penalty in zip(chosen, self._penalties, strict=True):
            row[penalty.parameters] = penalty.diagonal
        fixed = np.where(chosen.any(axis=0), 0.0, _VAGUE_PRECISION if automatic else 0.0)
        fixed[0] /= 4  # The intercept is further from 0 than an effect is.
        return Penalties(chosen, fixed, np.array([penalty.largest_weight for penalty in self._penalties]))

    def _margins_of_x(self) -> Margins:
        """Write the margins, which the layout defines in the columns' own units, in terms of standardised columns."""
        layout = self.layout
        centre = self.columns.centre[self.used]
        scale = self.columns.scale[self.used]
        count = len(self.used)
        weights = np.zeros((1 + 2 * count, 2 + 2 * count))
        weights[:, 0] = [1.0, *np.tile((layout.bounds[0] - layout.means) @ layout.mixing, 2)]
        weights[1 : 1 + count, 1 : 1 + count] = weights[1 + count :, 2 + count :] = layout.mixing.T * scale
        bounds = np.column_stack([[0.0, 0.0], (layout.bounds - centre) / scale])

        curve_rows = [1 + j for j, basis in self._bases for _ in basis.knots[2:]]
        most_panels = 1 + max((len(basis.knots) for _, basis in self._bases), default=0)
        edges = np.full((len(curve_rows), most_panels), np.inf)
        cubics = np.zeros((*edges.shape, CUBIC_POWERS))
        for j, basis in self._bases:
            own = np.equal(curve_rows, 1 + j)
            own_edges, own_cubics = basis.curves_in_panels
            edges[own, : len(own_edges)] = (own_edges - layout.bounds[0, j]) / scale[j]
            cubics[own, : len(own_edges)] = own_cubics.transpose(2, 0, 1) * scale[j] ** np.arange(CUBIC_POWERS)
        rows = np.array([0, *(j + 1 for j in self.used)], np.int64)
        return Margins(rows, np.ascontiguousarray(bounds), weights, np.array(curve_rows, np.int64), edges, cubics)
