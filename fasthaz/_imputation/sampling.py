"""Run the chain: burn it in until it has mixed, and then keep imputations that are far enough apart."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fasthaz._errors import warn
from fasthaz._imputation.chain import Chain, Odds
from fasthaz._imputation.incomplete import Incomplete
from fasthaz._imputation.mixing import Coupling
from fasthaz._imputation.variables import Codes
from fasthaz._notes import Note
from fasthaz._progress import progress_bar

_WARM_UP = 4  # The rounds after which the imputed values say enough to plan the rest.
_LONGEST_BURN_IN = 100  # Unless a longer one is planned.
_MAX_CHOSEN_ROUNDS = 50
# The correlation of the slowest group's values from one imputation to the next.
_TARGET_CORRELATION = 0.15
_TOO_CORRELATED = 0.5
_TRACE_COLUMNS = ["round", "variable", "level", "value"]


@dataclass(frozen=True)
class Run:
    """What a chain leaves."""

    cells: list[Codes]  # The codes in the missing cells, for each imputation.
    trace: pd.DataFrame
    burn_in: int
    rounds: int  # From one imputation to the next.
    met_after: int | None  # The rounds until a second chain agreed with it, or None if that never happened.

    @classmethod
    def without_chain(cls, cells: Codes, draws: int) -> "Run":
        """Repeat the only possible imputation."""
        return cls([cells] * draws, pd.DataFrame(columns=[*_TRACE_COLUMNS, "kept"]), 0, 0, 0)


def _expected_autocorrelation(data: Incomplete, cells: Codes) -> float:
    """Predict how much of one round the next keeps. It is about the greatest share missing in any large group.

    The groups are those of each variable, of patients and of deaths.
    """
    greatest = 0.05
    for variable in data.predictors:
        codes = variable.codes.copy()
        codes[variable.missing] = cells.get(variable.name, 0)
        group = variable.groups[0][codes]
        for weights in (data.people, data.patients.frequency * data.patients.event):
            sizes = np.bincount(group, weights)
            is_large = sizes >= min(max(0.01 * sizes.sum(), 30), sizes.max())
            for incomplete in data.drawn:
                missing = np.bincount(group, weights * incomplete.missing)
                greatest = max(greatest, (missing[is_large] / sizes[is_large]).max())
    return min(greatest, 0.95)


def _rounds_to_forget(autocorrelation: float, remaining: float) -> int:
    """Count the rounds after which only the share `remaining` of a difference is left."""
    return math.ceil(math.log(remaining) / math.log(min(max(autocorrelation, 1e-3), 0.999)))


class _Sampler:
    def __init__(self, data: Incomplete, chain: Chain, random: np.random.Generator) -> None:
        self._data = data
        self._chain = chain
        self._random = random
        self.coupling = Coupling(data, chain)
        self.round = 0
        self.trace: list[tuple[int, str, str, float]] = []

    def advance(self, on_round: Callable[[int], None], coupled: bool = False) -> None:
        """Run one round, and record each level's share of the imputed values, or a number's mean."""
        (self.coupling if coupled else self._chain).advance(self._random)
        self.round += 1
        cells = self._chain.cells()
        for variable in self._data.drawn:
            people = self._data.people[variable.missing]
            shares = np.bincount(cells[variable.name], people, len(variable.values)) / max(people.sum(), 1e-300)
            if variable.has_levels:
                means = dict(zip(variable.groups[1], shares, strict=True))
            else:
                means = {"mean": shares @ variable.numbers}
            self.trace += [(self.round, variable.name, level, float(mean)) for level, mean in means.items()]
        on_round(1)

    def burn_in(self, rounds: int | None, on_round: Callable[[int], None]) -> tuple[int, float]:
        """Run until the start is forgotten. Return the rounds to leave between imputations, and the autocorrelation."""
        for _ in range(_WARM_UP):
            self.advance(on_round, coupled=True)
        autocorrelation = _expected_autocorrelation(self._data, self._chain.cells())
        spacing = rounds or max(_rounds_to_forget(autocorrelation, _TARGET_CORRELATION), 2)
        # The start is about as many standard errors away as the square root of the number of patients.
        start_error = max(self._data.people.sum(), 1.0) ** 0.5
        planned = max(_rounds_to_forget(autocorrelation, 1 / start_error), 2 * spacing, 2 * _WARM_UP)
        while self.round < planned:
            if self.round in (_WARM_UP, planned - 1):
                self._chain.choose_smoothness()
            self.advance(on_round, coupled=True)
        if self.coupling.has_met:
            return spacing, autocorrelation

        # The chain is slower than the shares missing suggest, as when two incomplete variables are closely related.
        while not self.coupling.has_met and self.round < _LONGEST_BURN_IN:
            self.advance(on_round, coupled=True)
        autocorrelation = max(autocorrelation, self.coupling.autocorrelation())
        if self.coupling.has_met and rounds is None:
            spacing = max(spacing, min(_rounds_to_forget(autocorrelation, _TARGET_CORRELATION), _MAX_CHOSEN_ROUNDS))
        return spacing, autocorrelation


def _warn_of_poor_mixing(coupling: Coupling, burn_in: int, rounds: int, autocorrelation: float) -> None:
    if not coupling.has_met:
        warn(
            Note(
                "not_mixed",
                "The imputations of {name!r} have not mixed. After {burn_in} rounds, two chains with different starts "
                "still differ by {gap:.1f} standard errors, so results depend on the seed and their limits are too "
                "narrow. Take out any variable that nearly determines {name!r} and is missing along with it, and look "
                "in missingness() for a group in which {name!r} is hardly ever recorded. A longer chain may help: try "
                "rounds={longer}.",
                name=coupling.gaps[-1].variable,
                burn_in=burn_in,
                gap=coupling.gaps[-1].standard_errors,
                longer=min(2 * burn_in, 1000),
            )
        )
    elif autocorrelation**rounds > _TOO_CORRELATED:
        warn(
            Note(
                "imputations_correlated",
                "The chain mixes slowly: with rounds={rounds}, one imputation has a correlation of about "
                "{correlation:.2f} with the next, so the limits may be too narrow. Give rounds={needed}.",
                rounds=rounds,
                correlation=autocorrelation**rounds,
                needed=min(_rounds_to_forget(autocorrelation, _TARGET_CORRELATION), 1000),
            )
        )


def run_chain(
    data: Incomplete,
    chain: Chain,
    draws: int,
    rounds: int | None,
    odds: Odds,
    random: np.random.Generator,
    progress: bool,
) -> Run:
    """Draw the imputations, and warn if the chain has not mixed. `rounds` and `odds` are those of `impute`."""
    random_for_shifts = random.spawn(1)[0]
    sampler = _Sampler(data, chain, random)
    with progress_bar("Burning in the chain", None, progress) as on_round:
        rounds, autocorrelation = sampler.burn_in(rounds, on_round)
    burn_in = sampler.round
    _warn_of_poor_mixing(sampler.coupling, burn_in, rounds, autocorrelation)

    imputations = []
    with progress_bar("Imputing", draws * rounds, progress) as on_round:
        for _ in range(draws):
            for _ in range(rounds):
                sampler.advance(on_round)
            cells = chain.shifted_cells(odds, random_for_shifts) if odds else chain.cells()
            imputations.append(data.with_derived(cells))

    trace = pd.DataFrame(sampler.trace, columns=_TRACE_COLUMNS)
    trace["kept"] = (trace["round"] > burn_in) & ((trace["round"] - burn_in) % rounds == 0)
    met_after = len(sampler.coupling.gaps) if sampler.coupling.has_met else None
    return Run(imputations, trace, burn_in, rounds, met_after)
