"""A random effect on the log excess hazard, for any family."""
