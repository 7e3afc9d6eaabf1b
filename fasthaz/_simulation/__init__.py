"""Simulated cohorts, and studies that fit many of them."""
