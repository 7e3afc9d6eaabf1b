"""The registry of baselines for the general hazard family."""

from dataclasses import dataclass

from fasthaz_kernels.baselines import ew, frechet, gamma, loglogistic, lognormal, pgw, weibull
from fasthaz_kernels.baselines.standard import Terms


@dataclass(frozen=True)
class Baseline:
    """A distribution with scale σ, power κ and shape α, of which it may lack the last two."""

    name: str
    title: str
    terms: Terms
    has_kappa: bool = True
    log_alpha_range: tuple[float, float] | None = None  # It is None where there is no α.
    ends: tuple[str, str] = ("", "")  # What it tends to at each end of that range.
    limit: str | None = None  # The baseline that it becomes as α → ∞, where the approach is too slow to follow.
    nests: tuple[str, ...] = ()
    scale_is_level: bool = False  # True where stretching time just multiplies the hazard, as for the Weibull.

    @property
    def parameter_names(self) -> list[str]:
        names = ["sigma", "kappa"] if self.has_kappa else ["sigma"]
        return [*names, "alpha"] if self.log_alpha_range else names


_ENTRIES = (
    Baseline(
        "ew",
        "Exponentiated Weibull",
        ew.terms,
        log_alpha_range=(-7.0, 300.0),
        ends=("a power law that ends at a finite time", "a Fréchet baseline"),
        limit="frechet",
        nests=("weibull",),
    ),
    Baseline("weibull", "Weibull", weibull.terms, scale_is_level=True),
    Baseline(
        "pgw",
        "power generalised Weibull",
        pgw.terms,
        log_alpha_range=(-9.0, 5.0),
        ends=("a hazard that grows exponentially", "a Weibull hazard that starts late"),
        nests=("weibull",),
    ),
    Baseline(
        "gengamma",
        "generalised gamma",
        gamma.terms,
        log_alpha_range=(-5.0, 8.0),
        ends=("a power law that ends at a finite time", "a log-normal baseline"),
        limit="lognormal",
        nests=("weibull", "gamma"),
    ),
    Baseline(
        "gamma",
        "gamma",
        gamma.terms,
        has_kappa=False,
        log_alpha_range=(-5.0, 8.0),
        ends=("death at once or never", "death at one fixed time"),
    ),
    Baseline("lognormal", "log-normal", lognormal.terms),
    Baseline("loglogistic", "log-logistic", loglogistic.terms),
    Baseline("frechet", "Fréchet", frechet.terms),
)
BASELINES = {baseline.name: baseline for baseline in _ENTRIES}
