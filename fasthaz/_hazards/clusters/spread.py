"""Outgoing: import these from `effect`."""

from fasthaz._hazards.clusters.effect import variance_at as variance_at
