"""For each death, the weight at risk with a lower hazard less the weight with a higher: its net rank. All are exact.

`fixed` serves an order that never changes. One that does goes through `windows` and `tree`, from the expansions of
`moving` (the general hazard), `spline` or `separable`.
"""
