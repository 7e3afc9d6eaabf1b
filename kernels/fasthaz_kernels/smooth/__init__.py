"""Kernels for a log hazard that is a cubic in each panel of time, with coefficients linear in a patient's features.

They serve smooth models, and piecewise-constant ones, whose cubics are constants.
"""
