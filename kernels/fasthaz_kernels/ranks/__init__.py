"""For each death, the weight at risk with a lower hazard less the weight with a higher: its net rank. All are exact.

`fixed` serves an order that never changes, `moving` the general hazard family, and `direct` any model.
"""
