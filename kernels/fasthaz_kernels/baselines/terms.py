"""The ten terms that every baseline returns."""

from typing import NamedTuple

from fasthaz_kernels.lanes import Lanes

NEGLIGIBLE = 1e-17  # For an x below this, log(1 + x)/x and (e^x − 1)/x round to 1.


class BaselineTerms(NamedTuple):
    """These are a baseline's cumulative hazard Λ(y, s), its hazard λ = ∂Λ/∂y, and the derivatives of ψ = log λ.

    A subscript is a derivative. The four terms after `shift` are divided by e^shift, which the baseline chooses so
    that they neither underflow nor overflow in a tail.
    """

    shift: Lanes
    cumulative: Lanes  # Λ/e^shift
    hazard: Lanes  # λ/e^shift
    cumulative_s: Lanes  # Λ_s/e^shift
    cumulative_ss: Lanes  # Λ_ss/e^shift
    psi_y: Lanes
    psi_s: Lanes
    psi_yy: Lanes
    psi_ys: Lanes
    psi_ss: Lanes
