"""One row's log-likelihood under a cure model, and its derivatives, as under "Cure" in docs/methods.md.

H = Λ(y, s)·e^c is a general hazard model's cumulative hazard, and η is the logit of the cure fraction π. Then

    H_E = G(H, η)        t·h_E = k·λ(y, s)·e^c·e^g        g = log ∂G/∂H
"""

from typing import NamedTuple

from fasthaz_kernels.elementary import exp, exp_and_complement, log, log_one_plus
from fasthaz_kernels.lanes import Lanes, at_least, at_most, broadcast
from fasthaz_kernels.tracing import traced


class Link(NamedTuple):
    """G and g, with their derivatives. A suffix e stands for η."""

    G: Lanes
    factor: Lanes  # e^(g + H), which does not underflow.
    G_H: Lanes
    G_e: Lanes
    G_HH: Lanes
    G_He: Lanes
    G_ee: Lanes
    g_H: Lanes
    g_e: Lanes
    g_HH: Lanes  # In both models it is also g_He.
    g_ee: Lanes


@traced
def _shares(H: Lanes, eta: Lanes) -> tuple[Lanes, ...]:
    """The odds of cure, 1 − π, π·(1 − π), e^(−H) and 1 − e^(−H)."""
    odds = exp(at_most(at_least(eta, -300.0), 300.0))
    uncured = 1.0 / (1.0 + odds)
    return odds, uncured, odds * uncured * uncured, *exp_and_complement(-H)


@traced
def mixture(H: Lanes, eta: Lanes) -> Link:
    """S_E = π + (1 − π)·e^(−H). Of those alive, a share q is not cured."""
    odds, uncured, variance, survival, failure = _shares(H, eta)
    factor = 1.0 / (odds + survival)
    q, cured = survival * factor, odds * factor
    G, v = log((1.0 + odds) * factor), q * cured
    return Link(G, factor, q, -uncured * cured * failure, -v, -v, variance - v, -cured, -cured, -v, -v)


@traced
def nonmixture(H: Lanes, eta: Lanes) -> Link:
    """S_E = π^(1 − e^(−H)). The most that H_E reaches is −log π."""
    odds, uncured, variance, survival, failure = _shares(H, eta)
    most = log_one_plus(1.0 / odds, 1.0 + 1.0 / odds)
    G_H, g_e = most * survival, -uncured / most
    of_G = G_H, -uncured * failure, -G_H, -uncured * survival, variance * failure
    return Link(most * failure, most, *of_G, broadcast(-1.0), g_e, broadcast(0.0), variance / most - g_e * g_e)
