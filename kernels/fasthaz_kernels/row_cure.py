"""One row's log-likelihood under a cure model, and its derivatives, as under "Cure" in docs/methods.md.

H = Λ(y, s)·e^c is the cumulative hazard of the uncured, and η is the logit of the cure fraction π. Then

    H_E = G(H, η)        t·h_E = k·λ(y, s)·e^c·e^g        g = log ∂G/∂H
"""

from typing import NamedTuple

from fasthaz_kernels.elementary import exp, exp_and_complement, log, log_one_plus
from fasthaz_kernels.lanes import Lanes, at_least, at_most, broadcast
from fasthaz_kernels.tracing import traced

# Past this H only the cured are left. The likelihood is still finite, and H no longer moves it.
FAR_IN_THE_TAIL = 1e50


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
def _probabilities(H: Lanes, eta: Lanes) -> tuple[Lanes, ...]:
    """Return the odds of cure, 1 − π, π·(1 − π), e^(−H) and 1 − e^(−H)."""
    odds = exp(at_most(at_least(eta, -300.0), 300.0))
    uncured = 1.0 / (1.0 + odds)
    survival, failure = exp_and_complement(-H)
    return odds, uncured, odds * uncured * uncured, survival, failure


@traced
def mixture(H: Lanes, eta: Lanes) -> Link:
    """Return the link of S_E = π + (1 − π)·e^(−H)."""
    odds, uncured, variance, survival, failure = _probabilities(H, eta)
    factor = 1.0 / (odds + survival)
    uncured_if_alive = survival * factor
    cured_if_alive = odds * factor
    variance_if_alive = uncured_if_alive * cured_if_alive
    return Link(
        G=log((1.0 + odds) * factor),
        factor=factor,
        G_H=uncured_if_alive,
        G_e=-uncured * cured_if_alive * failure,
        G_HH=-variance_if_alive,
        G_He=-variance_if_alive,
        G_ee=variance - variance_if_alive,
        g_H=-cured_if_alive,
        g_e=-cured_if_alive,
        g_HH=-variance_if_alive,
        g_ee=-variance_if_alive,
    )


@traced
def nonmixture(H: Lanes, eta: Lanes) -> Link:
    """Return the link of S_E = π^(1 − e^(−H)), in which H_E rises to −log π."""
    odds, uncured, variance, survival, failure = _probabilities(H, eta)
    asymptote = log_one_plus(1.0 / odds, 1.0 + 1.0 / odds)
    G_H = asymptote * survival
    g_e = -uncured / asymptote
    return Link(
        G=asymptote * failure,
        factor=asymptote,
        G_H=G_H,
        G_e=-uncured * failure,
        G_HH=-G_H,
        G_He=-uncured * survival,
        G_ee=variance * failure,
        g_H=broadcast(-1.0),
        g_e=g_e,
        g_HH=broadcast(0.0),
        g_ee=variance / asymptote - g_e * g_e,
    )
