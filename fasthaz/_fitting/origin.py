"""What it costs a model without an intercept that a covariate's 0 lies outside its range."""

import numpy as np

from fasthaz._fitting.highest import Maximum, Samples
from fasthaz._fitting.search import Found, Search
from fasthaz._notes import Coefficient, Listing, Note

_COSTS_MUCH = 10.0  # In log-likelihood.


def origin_notes(samples: Samples, maximum: Maximum) -> list[Note]:
    """Fit the model again with those covariates centred, and warn if that is much better."""
    frame, specified = samples.frame, samples.frame.hazard
    least, greatest = frame.extremes.T
    outside = [j for j in specified.excess.used if least[j] > 0 or greatest[j] < 0]
    if not outside or frame.specification.with_intercept() is None:
        return []
    # A hazard that takes a column's mean to be 0 is the hazard of the centred column.
    means = frame.centre.copy()
    means[outside] = 0.0
    centred = frame.specification.hazard(frame.design, means, frame.scale).fixed

    guide = samples.guide(0)
    optima = Search(guide, frame.crude_rate).own_optima(centred)[0][:1]
    as_given = guide.optima(maximum.hazard, [maximum.point.theta])
    if (
        not optima
        or not as_given
        or optima[0].value < as_given[0].value + min(_COSTS_MUCH * guide.deaths / frame.deaths, 5)
    ):
        return []
    optima = samples.all[0].optima(centred, [optima[0].theta])
    optima = samples.carry(0, centred, Found(optima, is_clear=False)).optima
    if not optima or optima[0].value < maximum.point.value + _COSTS_MUCH:
        return []
    note = Note(
        "origin-costs-much",
        "Without an intercept this model depends on where each covariate is 0, and for {columns} that lies outside the "
        "data. Centring would raise the log-likelihood by {gain:,.0f}. Centre at a typical value, as in I(age - 70), "
        "or give intercept=True.",
        columns=Listing([Coefficient(repr(specified.columns.names[j])) for j in outside]),
        gain=float(np.round(optima[0].value - maximum.point.value)),
    )
    return [note]
