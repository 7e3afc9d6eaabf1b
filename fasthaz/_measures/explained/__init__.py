"""Explained variation measures how well predicted hazards rank each death within its risk set.

`of_model` and `scores` each make a `Ranking` of the deaths, and `folds` makes one for each fold. `influence` finds
how each patient moves the estimate, and `result` adds it all up. docs/explained-variation.md has the formulas.
"""
