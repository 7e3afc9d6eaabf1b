"""These kernels find each death's net rank: the weight at risk with a lower hazard, less the weight with a higher.

Every method is exact. `fixed` serves an order of patients that never changes. An order that changes with time goes
through `windows` and `tree`, with the approximations of `moving` (the general hazard), `cure`, `spline` or `separable`.
"""
