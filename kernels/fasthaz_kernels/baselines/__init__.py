"""Baseline distributions, one to a file. `standard.py` says what each must provide."""
