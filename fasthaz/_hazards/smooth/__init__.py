"""The smooth family: penalised splines for the log hazard."""
