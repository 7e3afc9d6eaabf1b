"""One row's log-likelihood ℓ and its derivatives, as under "Its derivatives" in docs/methods.md.

    ℓ = δ·log(t·h_P + t·h_E) − H_E − (C − ΔH)        H_E = Λ(y, s)·e^c        t·h_E = k·λ(y, s)·e^c

Every model reaches ℓ through the linear predictors y, c, k and s, and a correction through m = log μ and b. The row's
weight is carried by δ, H_E and C. Each `by_` function returns ℓ's derivative by one predictor, then its second
derivatives by that predictor and each one up to it.
"""

from typing import NamedTuple

from fasthaz_kernels.elementary import log_one_plus
from fasthaz_kernels.lanes import Lanes, where
from fasthaz_kernels.tracing import traced


class Excess(NamedTuple):
    """The cumulative excess hazard H_E and its derivatives, then those of ψ = log λ."""

    H: Lanes
    H_y: Lanes
    H_s: Lanes
    H_ss: Lanes
    psi_y: Lanes
    psi_s: Lanes
    psi_yy: Lanes
    psi_ys: Lanes
    psi_ss: Lanes


class Death(NamedTuple):
    """A death, shared between the two hazards by w = h_E/(h_E + h_P). Nothing divides by k, which may be 0."""

    excess: Lanes  # δ·w
    other: Lanes  # δ·(1 − w)
    v: Lanes  # δ·w·(1 − w)
    excess_per_k: Lanes
    v_per_k: Lanes
    w_per_k: Lanes


class Population(NamedTuple):
    """The population hazard after a correction."""

    hazard: Lanes  # t·h_P
    C: Lanes  # Its integral.
    added: Lanes  # C − ΔH


class Frailty(NamedTuple):
    d: Lanes  # ΔH/(1 + b·ΔH), which is −∂log h_P/∂b
    C_b: Lanes
    C_bb: Lanes


@traced
def constant_correction(weight: Lanes, hazard: Lanes, cumhaz: Lanes, mu: Lanes) -> Population:
    """The hazard μ·h_P, and C = μ·ΔH."""
    integral = weight * mu * cumhaz
    return Population(mu * hazard, integral, integral - weight * cumhaz)


@traced
def frailty_correction(weight: Lanes, hazard: Lanes, cumhaz: Lanes, mu: Lanes, b: float) -> tuple[Population, Frailty]:
    """The hazard μ·h_P/(1 + b·ΔH), and C = (μ/b)·log(1 + b·ΔH), in a form that is sound as b → 0."""
    x = b * cumhaz
    damping = 1.0 / (1.0 + x)
    u, d = x * damping, cumhaz * damping
    # log(1 + x) = u + u²/2 + b³·r
    series = (((u * (1 / 7) + 1 / 6) * u + 1 / 5) * u + 1 / 4) * u + 1 / 3
    r = where(u < 0.005, d * d * d * series, (log_one_plus(x, 1.0 + x) - u - 0.5 * u * u) * (1 / (b * b * b)))
    slope, mass = -0.5 * d * d - b * r, weight * mu
    integral = mass * (d - b * slope)
    population = Population(mu * damping * hazard, integral, integral - weight * cumhaz)
    return population, Frailty(d, mass * slope, mass * (2.0 * r))


@traced
def hazard_shares(delta: Lanes, population: Lanes, k: Lanes, excess_per_k: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """t·h_P + t·h_E, then w/k and 1 − w. A survivor's hazard has no part in ℓ, and is taken as 1."""
    died = delta > 0.0
    excess_per_k = where(died, excess_per_k, 0.0)
    all_causes = where(died, population + k * excess_per_k, 1.0)
    inverse = 1.0 / all_causes
    return all_causes, excess_per_k * inverse, population * inverse


@traced
def shared_death(delta: Lanes, k: Lanes, w_per_k: Lanes, one_minus_w: Lanes) -> Death:
    excess_per_k = delta * w_per_k
    v_per_k = excess_per_k * one_minus_w
    return Death(k * excess_per_k, delta * one_minus_w, k * v_per_k, excess_per_k, v_per_k, w_per_k)


@traced
def value(delta_log_hazard: Lanes, e: Excess, population: Population) -> Lanes:
    """ℓ, from δ·log(t·h_P + t·h_E)."""
    return delta_log_hazard - e.H - population.added


@traced
def by_y(death: Death, e: Excess) -> tuple[Lanes, ...]:
    l_y = death.excess * e.psi_y - e.H_y
    l_yy = death.excess * e.psi_yy + (death.v * e.psi_y - e.H_y) * e.psi_y
    return l_y, l_yy


@traced
def by_c(death: Death, e: Excess) -> tuple[Lanes, ...]:
    l_c = death.excess - e.H
    l_yc = death.v * e.psi_y - e.H_y
    l_cc = death.v - e.H
    return l_c, l_yc, l_cc


@traced
def by_k(death: Death, e: Excess) -> tuple[Lanes, ...]:
    l_k = death.excess_per_k
    l_yk = death.v_per_k * e.psi_y
    l_ck = death.v_per_k
    l_kk = -death.excess_per_k * death.w_per_k
    return l_k, l_yk, l_ck, l_kk


@traced
def by_s(death: Death, e: Excess) -> tuple[Lanes, ...]:
    l_s = death.excess * e.psi_s - e.H_s
    l_ys = death.excess * e.psi_ys + (death.v * e.psi_y - e.H_y) * e.psi_s
    l_cs = death.v * e.psi_s - e.H_s
    l_ks = death.v_per_k * e.psi_s
    l_ss = death.excess * e.psi_ss + death.v * e.psi_s * e.psi_s - e.H_ss
    return l_s, l_ys, l_cs, l_ks, l_ss


@traced
def by_m(death: Death, e: Excess, population: Population) -> tuple[Lanes, ...]:
    l_m = death.other - population.C
    l_ym = -death.v * e.psi_y
    l_cm = -death.v
    l_km = -death.v_per_k
    l_sm = -death.v * e.psi_s
    l_mm = death.v - population.C
    return l_m, l_ym, l_cm, l_km, l_sm, l_mm


@traced
def by_b(death: Death, e: Excess, frailty: Frailty) -> tuple[Lanes, ...]:
    d = frailty.d
    l_b = -death.other * d - frailty.C_b
    l_yb = death.v * d * e.psi_y
    l_cb = death.v * d
    l_kb = death.v_per_k * d
    l_sb = death.v * d * e.psi_s
    l_mb = -death.v * d - frailty.C_b
    l_bb = (death.other + death.v) * d * d - frailty.C_bb
    return l_b, l_yb, l_cb, l_kb, l_sb, l_mb, l_bb
