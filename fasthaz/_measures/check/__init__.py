"""The check of fit compares the deaths from the disease with those that a model expects.

`cells` divides follow-up by time and by covariate, and `sums` adds up each cell's deaths. `variance` tests the
differences, `errors` turns them into errors in survival, and `deficits` looks for groups with fewer deaths than the
life table expects. `run` puts those together as the `Check` of `result`. docs/checking.md has the formulas.
"""
