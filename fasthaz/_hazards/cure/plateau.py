"""When the height at which net survival levels off says nothing about cure."""

NOBODY = 1e-4  # A cure fraction this small is at its boundary.


def is_still_falling(alive: float, cured: float) -> bool:
    """Whether over 5% of the uncured, and over 1% of everyone, have yet to die of the disease."""
    return alive - cured > max(0.05 * (1 - cured), 0.01)
