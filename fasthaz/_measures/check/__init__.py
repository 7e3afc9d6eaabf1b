"""Whether a model fits: deaths from the disease against those that it expects. docs/methods.md has the formulas."""
